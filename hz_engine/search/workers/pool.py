"""Other processes or machines, started only once there is enough work for them."""

import logging
import multiprocessing
import os
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Self

from hz_engine import arrays

logger = logging.getLogger(__name__)


class Workers:
    """The caller's executor, or a pool of `count − 1` processes beside the calling one."""

    def __init__(self, count: int = 1, executor: Executor | None = None) -> None:
        count = arrays.whole(count, "workers", 1)
        if executor is not None:
            arrays.check_type(executor, Executor, "executor")
        self.size = count - 1 if executor is None else count
        self._executor = executor
        self._owned = executor is None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._owned and self._executor is not None:
            self._executor.shutdown(wait=False, cancel_futures=True)

    @property
    def executor(self) -> Executor:
        if self._executor is None:
            logger.info("starting %d worker processes", self.size)
            # A fork is not safe beside the threads of a solver or of the caller.
            context = multiprocessing.get_context("spawn")
            self._executor = ProcessPoolExecutor(self.size, context, _one_thread)
        return self._executor


def _one_thread() -> None:
    """The processes already fill the cores, and BLAS threads would fight them."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
