"""A sequence that computes its items only as far as they are asked for."""

import threading
from collections.abc import Iterator, Sequence
from typing import TypeVar, overload

from hz_engine.errors import UndecidedError

Item = TypeVar("Item")


class LazySequence(Sequence[Item]):
    """The items of an iterator, kept as they come. `len` and negative indices run it out."""

    def __init__(self, source: Iterator[Item]) -> None:
        self._source: Iterator[Item] | None = source
        self._items: list[Item] = []
        self._failure: Exception | None = None
        self._lock = threading.Lock()

    def __iter__(self) -> Iterator[Item]:
        index = 0
        while self._has(index):
            yield self._items[index]
            index += 1

    def __len__(self) -> int:
        while self._has(len(self._items)):
            pass
        return len(self._items)

    def __bool__(self) -> bool:
        return self._has(0)

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> list[Item]: ...
    def __getitem__(self, index: int | slice) -> Item | list[Item]:
        if isinstance(index, slice):
            forward = (index.start or 0) >= 0 and (index.step or 1) > 0
            last = index.stop - 1 if forward and index.stop is not None and index.stop >= 0 else -2
        else:
            last = index if index >= 0 else -2
        self._has(len(self) if last == -2 else last)
        return self._items[index]

    def __repr__(self) -> str:
        done = "" if self._source is None else " so far"
        return f"<{type(self).__name__}: {len(self._items)}{done}>"

    def _has(self, index: int) -> bool:
        with self._lock:
            while len(self._items) <= index and self._source is not None:
                # A generator that has raised looks finished, which would pass a part for the whole.
                if self._failure is not None:
                    raise self._failure
                try:
                    self._items.append(next(self._source))
                except StopIteration:
                    self._source = None
                except Exception as error:
                    self._failure = error
                    raise
                except BaseException:
                    self._failure = UndecidedError("the enumeration was interrupted; start again")
                    raise
            return index < len(self._items)
