"""A node of a subdomain tree. Its arrays are never changed, so nodes may share them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hz_engine.numerics.arrays import Bools, Floats


class Subdomain(NamedTuple):
    """The runs to one target of a step whose values are within these bounds; see `Subdomains`."""

    step: int
    target: int
    lower: Floats
    upper: Floats
    constrained: Bools
    bound: float
    depth: int = 0
    #: How much of the latest bound is there for rounding.
    padding: float = 0.0
    #: The best slope of each value so far, then its multiplier; and the weights of the faces.
    duals: NDArray[np.float32] | None = None
    weights: Floats | None = None
    #: Of the last narrowing: whether it used duality, its effort, the gap to the level before it,
    #: and the splits since.
    thorough: bool = False
    cost: float = 0.0
    gap: float = math.inf
    splits: int = 0
    #: The share of the relaxation's looseness that is due to each coordinate of the source.
    branching_score: Floats | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Thousands travel between workers, and bytes pickle many times faster than arrays."""
        values = list(self)
        for k, _ in _ARRAYS:
            array: Any = values[k]
            values[k] = None if array is None else array.tobytes()
        return _unpickled, (values,)


_KINDS = {
    "lower": "f8",
    "upper": "f8",
    "constrained": "?",
    "duals": "f4",
    "weights": "f8",
    "branching_score": "f8",
}
_ARRAYS = [(Subdomain._fields.index(name), np.dtype(kind)) for name, kind in _KINDS.items()]


def _unpickled(values: list[Any]) -> Subdomain:
    for k, kind in _ARRAYS:
        if values[k] is not None:
            values[k] = np.frombuffer(values[k], kind)
    return Subdomain._make(values)
