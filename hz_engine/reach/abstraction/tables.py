"""Records that are held as one array for each field, with a row for each record."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np


@dataclass(eq=False)
class Columns:
    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, chosen: Any) -> Self:
        if isinstance(chosen, np.ndarray):
            rows = np.flatnonzero(chosen) if chosen.dtype == np.bool_ else chosen
            return type(self)(*(each.take(rows, axis=0) for each in vars(self).values()))
        return type(self)(*(each[chosen] for each in vars(self).values()))

    def __setitem__(self, chosen: Any, rows: Self) -> None:
        for ours, theirs in zip(vars(self).values(), vars(rows).values(), strict=True):
            ours[chosen] = theirs

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)))

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in vars(self).values())
