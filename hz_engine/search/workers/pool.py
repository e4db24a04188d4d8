"""Other processes or machines, started only once there is enough work for them."""

import gc
import logging
import multiprocessing
import os
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any, Self

from hz_engine import arrays

logger = logging.getLogger(__name__)

#: In a process of a pool of our own: how often its bell has been rung.
_rings: Any = None


class Workers:
    """The caller's executor, or a pool of `count − 1` processes beside the calling one.

    A pool of our own has a bell, which tells its tasks to hand back what they have.
    """

    def __init__(self, count: int = 1, executor: Executor | None = None) -> None:
        count = arrays.whole(count, "workers", 1)
        if executor is not None:
            arrays.check_type(executor, Executor, "executor")
        self.size = count - 1 if executor is None else count
        #: Whether the workers are ours, so that threads may use their cores while they are idle.
        self.local = executor is None
        self._executor = executor
        self._rings: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.local and self._executor is not None:
            self._executor.shutdown(wait=False, cancel_futures=True)

    @property
    def executor(self) -> Executor:
        if self._executor is None:
            logger.info("starting %d worker processes", self.size)
            # A fork is not safe beside the threads of a solver or of the caller.
            context = multiprocessing.get_context("spawn")
            self._rings = context.RawValue("i")
            self._executor = ProcessPoolExecutor(self.size, context, _prepare, (self._rings,))
        return self._executor

    @property
    def rings(self) -> int | None:
        """What a task is to give to `rung`."""
        return None if self._rings is None else int(self._rings.value)

    def ring(self) -> None:
        if self._rings is not None:
            self._rings.value += 1


def rung(rings: int | None) -> bool:
    """In a task, say whether the bell has been rung since it was sent."""
    return rings is not None and _rings is not None and _rings.value != rings


def _prepare(rings: Any) -> None:
    global _rings
    _rings = rings
    # Nodes hold no cycles, and looking for some walks through every module.
    gc.set_threshold(100_000)
    # The processes already fill the cores, and BLAS threads would fight them.
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
