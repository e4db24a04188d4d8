"""The parts of a program: the regions that its factors range over, and its steps."""

from dataclasses import dataclass, field
from typing import TypeAlias

from hz_engine.graphs.circuit import Circuit
from hz_engine.numerics.arrays import Bools, Floats, Sparse
from hz_engine.numerics.polyhedron import Polyhedron


@dataclass(frozen=True, eq=False)
class Lifted:
    """A set with no known faces: {G y + c : A y = b, lower ≤ y ≤ upper, y[integer] whole}.

    The search sees only `hull`, which holds the set. The MILP sees the set itself.
    Rounding may have moved each row of A y = b by `slack`, and each coordinate by `blur`.
    """

    G: Sparse
    c: Floats
    A: Sparse
    b: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    hull: Polyhedron
    slack: Floats | float = 0.0
    blur: Floats | float = 0.0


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
class Program:
    """The set of `output`(state after `steps[emit]`), over the runs that get through all steps.

    Runs start in `source`, which is bounded. `output` is affine.
    """

    source: Region
    steps: tuple[Step, ...]
    emit: int
    output: Circuit
