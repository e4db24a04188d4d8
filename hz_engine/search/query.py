"""The question that the search answers: does some run of these steps meet a target?"""

from dataclasses import dataclass, field
from typing import TypeAlias

from hz_engine.arrays import Bools, Floats, Sparse
from hz_engine.polyhedron import Polyhedron
from hz_engine.search.circuit import Circuit


@dataclass(frozen=True, eq=False)
class Lifted:
    """A set with no known faces: {G y + c : A y = b, lower ≤ y ≤ upper, y[integer] whole}.

    The search sees only `hull`, which holds the set. The MILP sees the set itself.
    """

    G: Sparse
    c: Floats
    A: Sparse
    b: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    hull: Polyhedron


Region: TypeAlias = Polyhedron | Lifted


def hull(region: Region) -> Polyhedron:
    return region if isinstance(region, Polyhedron) else region.hull


@dataclass(frozen=True, eq=False)
class Step:
    """Append a point of `noise` to the state, apply `circuit`, and go on only inside `require`."""

    circuit: Circuit = field(default_factory=Circuit)
    noise: Region | None = None
    require: Polyhedron | None = None


@dataclass(frozen=True, eq=False)
class Target:
    """A set to look for. A run that only touches a `strict` one has not met it."""

    region: Region
    strict: bool = False


@dataclass(frozen=True, eq=False)
class Query:
    """Runs start in `source`, which is bounded. `targets[t]` is tested after `steps[t]`.

    A witness may miss its sets by `tolerance`.
    """

    source: Region
    steps: tuple[Step, ...]
    targets: tuple[tuple[Target, ...], ...]
    tolerance: float


@dataclass(frozen=True, eq=False)
class Witness:
    """A run that meets a target after `steps[step]`. `noises` has an entry for each step to it."""

    start: Floats
    noises: tuple[Floats | None, ...]
    step: int
