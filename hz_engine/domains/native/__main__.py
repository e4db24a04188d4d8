"""Build the machine code, and `store` it or `print` it in hexadecimal.

A second argument names a file to remove at the end. The status is 2 if the code cannot be stored.
"""

import os
import sys
import threading
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from hz_engine import files
from hz_engine.errors import InputError
from hz_engine.processes import GO_ON

#: Held while the code is stored, which is brief and not to be cut short.
_storing = threading.Lock()


def _end(status: int, last_line: str = "") -> NoReturn:
    try:
        _storing.acquire(timeout=3)
        files.abandon()
        for flag in sys.argv[2:]:
            Path(flag).unlink(missing_ok=True)
        sys.stdout.write(f"\n{last_line}\n")
        sys.stdout.flush()
    finally:
        os._exit(status)


def _end_with_parent() -> None:
    with suppress(OSError):
        if os.read(0, 1) == GO_ON:
            return
    _end(1)


def _main(task: str) -> NoReturn:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.umask(os.umask(0o022) | 0o022)
    try:
        from hz_engine.domains.native import building, machine_code

        module = building.compiled_module()
        if task == "print":
            _end(0, machine_code.target_machine().emit_object(module).hex())
        try:
            with _storing:
                machine_code.store(module)
        except (OSError, InputError) as error:
            _end(2, str(error))
    except BaseException:
        _end(1, traceback.format_exc())
    _end(0)


if __name__ == "__main__":
    _main(sys.argv[1])
