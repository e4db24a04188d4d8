"""Keeping the memory of a search's temporary arrays, so that the next ones cost no page faults.

glibc hands freed memory at the top of its heap back to the system, and maps large blocks anew each
time. That takes up to a quarter of a search.
"""

import gc
from contextlib import suppress
from typing import Final

#: glibc keeps freed blocks up to the largest that it has mapped, if that is below 32 MiB.
_SIZE: Final = 31 << 20
#: Blocks of this size always come from the heap.
_BLOCK: Final = 120 << 10
#: The effort from which a search gains more from its room than making that costs.
_WORTHWHILE: Final = 0.005

_tuned = False


def tune_process() -> None:
    """Change how the whole process manages memory, which only a process of our own may do."""
    global _tuned
    _tuned = True
    # Nodes hold no cycles, and looking for some walks through every module.
    # The imports alone make some 100,000 objects, so a short command stays well below this.
    gc.set_threshold(300_000)
    with suppress(MemoryError):
        bytes(_SIZE)  # It is never touched, so it costs nothing.


class Room:
    """Free room in the heap, below a block that holds the top up for as long as this object lives.

    Such room is used first and is not handed back. No setting changes, so this may be done in
    another's program.
    """

    def __init__(self) -> None:
        self._wanted = not _tuned
        self._top: object = None

    def keep(self, effort: float = _WORTHWHILE) -> None:
        """Make the room, unless the effort so far is given and is too little."""
        if self._wanted and effort >= _WORTHWHILE:
            import numpy as np

            self._wanted = False
            with suppress(MemoryError):
                blocks = [np.empty(_BLOCK, np.uint8) for _ in range(_SIZE // _BLOCK)]
                self._top = max(blocks, key=lambda block: block.ctypes.data)
