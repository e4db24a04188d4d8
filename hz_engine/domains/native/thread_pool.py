"""Threads that share one round's work, on the cores of worker processes that have no nodes.

Only machine code frees the GIL for long enough to gain from them.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")

_POOL: ContextVar[tuple[ThreadPoolExecutor, Callable[[], int]] | None] = ContextVar(
    "thread_pool", default=None
)


@contextmanager
def hired(most: int, spare: Callable[[], int]) -> Iterator[None]:
    """Within this block, `each` may use as many further threads as `spare` says at the time."""
    if not most:
        yield
        return
    with ThreadPoolExecutor(most, "hz-threads") as threads:
        token = _POOL.set((threads, spare))
        try:
            yield
        finally:
            _POOL.reset(token)


def size() -> int:
    """Return how many threads `each` would use now, with the calling one."""
    return 1 if (thread_pool := _POOL.get()) is None else 1 + thread_pool[1]()


def each(work: Callable[[_Piece], _Result], pieces: Sequence[_Piece]) -> list[_Result]:
    """Return the work's results in order. Nothing is still running afterwards."""
    if (thread_pool := _POOL.get()) is None or (helpers := min(size(), len(pieces)) - 1) < 1:
        return [work(piece) for piece in pieces]
    results: dict[int, _Result] = {}
    waiting = list(enumerate(pieces))

    def go() -> None:
        while True:
            try:
                k, piece = waiting.pop()
            except IndexError:
                return
            results[k] = work(piece)

    futures = [thread_pool[0].submit(go) for _ in range(helpers)]
    try:
        go()
    finally:
        waiting.clear()
        wait(begun := [future for future in futures if not future.cancel()])
    for future in begun:
        future.result()
    return [results[k] for k in range(len(pieces))]
