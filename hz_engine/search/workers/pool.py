"""Other processes or machines, started only once there is enough work for them."""

import logging
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Self

from hz_engine import processes
from hz_engine.numerics import arrays

if TYPE_CHECKING:
    from hz_engine.search.workers.local import LocalExecutor

logger = logging.getLogger(__name__)


class Workers:
    """The caller's executor, or a pool of `count − 1` processes beside the calling one.

    A pool of our own has a cancel flag, at which its tasks hand back what they have. Its processes
    end with the `with` block.
    """

    def __init__(self, count: int = 1, executor: Executor | None = None) -> None:
        count = arrays.whole(count, "workers", 1)
        if executor is not None:
            arrays.check_type(executor, Executor, "executor")
        elif count > 1 and processes.python() is None:
            logger.warning("no workers are started: %s", processes.NO_PYTHON)
            count = 1
        self.size = count - 1 if executor is None else count
        #: Whether the workers are ours, so that threads may use their cores while they are idle.
        self.local = executor is None
        self._executor = executor
        self._own: LocalExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._own is not None:
            self._own.shutdown()

    @property
    def executor(self) -> Executor:
        if self._executor is None:
            from hz_engine.search.workers.local import LocalExecutor

            logger.info("starting %d worker processes", self.size)
            self._executor = self._own = LocalExecutor(self.size)
        return self._executor

    @property
    def rings(self) -> int | None:
        """What a task is to give to `cancelled`."""
        return None if self._own is None else self._own.rings

    def ring(self) -> None:
        if self._own is not None:
            self._own.ring()
