"""What a certificate proves: that no run of a piecewise-linear loop enters a target."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]

#: The most polyhedra that the outside of a union, or a formula, may come to.
MOST_POLYHEDRA = 10_000
#: The most numbers in one array.
MOST_NUMBERS = 100_000_000


class UnreadableError(Exception):
    """A file is damaged, or holds something that the checker does not know."""


class RejectedError(Exception):
    """The certificate does not prove the claim."""


class Affine(NamedTuple):
    """`bias` plus a matrix times each of some earlier values. A flat matrix is a diagonal."""

    terms: Sequence[tuple[Floats, int]]
    bias: Floats


class Clip(NamedTuple):
    """An earlier value, clipped. A ReLU has the limits 0 and inf."""

    source: int
    lower: Floats
    upper: Floats


class Bounded(NamedTuple):
    """The points of a finite box that are within the faces.

    Here and everywhere, a face is a row (c, a) that stands for c + a · x ≤ 0.
    """

    lower: Floats
    upper: Floats
    faces: Floats


class Target(NamedTuple):
    """A closed polyhedron that no state may be in, from step `first` to step `last`."""

    faces: Floats
    first: int
    last: float


@dataclass(frozen=True)
class Claim:
    """No run from `start` enters a target, whatever point of `noise` it gets at each step."""

    #: Value 0 is the state, value 1 the noise, and value k + 2 what operation k gives. The last
    #: is the next state.
    operations: Sequence[Affine | Clip]
    noise: Bounded
    start: Bounded
    targets: Sequence[Target]
    #: If there is one, the first state is this matrix times a point of `start`.
    mixture: Floats | None = None

    @property
    def n_states(self) -> int:
        return len(self.start.lower if self.mixture is None else self.mixture)

    @property
    def last(self) -> float:
        return max((target.last for target in self.targets), default=0)


def append(operations: list[Affine | Clip], operation: Affine | Clip) -> int:
    """Add an operation to a step, and return the number of its value."""
    operations.append(operation)
    return len(operations) + 1


def box_faces(lower: Floats, upper: Floats) -> Floats:
    unit = np.eye(len(lower))
    faces = np.vstack([np.column_stack([lower, -unit]), np.column_stack([-upper, unit])])
    return np.asarray(faces[faces[:, 0] != -np.inf])


def outside(union: Sequence[Floats], within: Floats | None = None) -> list[Floats]:
    """Return closed polyhedra that hold every point which is in no member of the union.

    Such a point is strictly beyond one face of each member. A choice of faces is left out if two of
    them have opposite normals and no room between them, or if one keeps out all of `within`.
    """
    choices: list[list[Floats]] = [[]]
    for member in union:
        beyond = [-face for face in member if face[1:].any() or face[0] > 0]
        if within is not None:
            beyond = [face for face in beyond if not _excludes(face, within)]
        if len(choices) * len(beyond) > MOST_POLYHEDRA:
            raise UnreadableError(f"the outside of a union has over {MOST_POLYHEDRA} parts")
        choices = [[*c, face] for c in choices for face in beyond if not _excludes(face, c)]
    return [np.array(choice) for choice in choices]


def _excludes(strict: Floats, others: Floats | Sequence[Floats]) -> bool:
    return any(np.array_equal(strict[1:], -face[1:]) and strict[0] >= -face[0] for face in others)
