"""The parts of a program: the regions that its factors range over, and its steps."""

from dataclasses import dataclass, field, replace
from typing import TypeAlias, cast

import numpy as np

from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Bools, Floats, Sparse
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import ROUNDING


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
    """Return a plain polyhedron that holds the region."""
    return cast(Polyhedron, getattr(region, "hull", None) or region)


@dataclass(frozen=True, eq=False)
class Step:
    """Append a point of `noise` to the state, apply `circuit`, and go on only inside `require`."""

    circuit: Circuit = field(default_factory=Circuit)
    noise: Region | None = None
    require: Polyhedron | None = None
    #: How far each coordinate may then be from the circuit's value. Only a relaxation has one.
    remainder: Floats | None = None

    def with_remainder_as_noise(self) -> "Step":
        """Return the same step with further noise, which is added at the end."""
        if self.remainder is None:
            return self
        n, box = self.remainder.size, polyhedron.box(-self.remainder, self.remainder)
        stages = [each.between(0, n) for each in self.circuit.stages]
        added = Stage.affine(np.hstack([np.eye(n), np.eye(n)]), np.zeros(n))
        noise = box if self.noise is None else polyhedron.times(hull(self.noise), box)
        return Step(Circuit.chain([*stages, added]), noise, self.require)

    def with_remainder_as_rounding(self) -> "Step":
        """Return a step whose enclosures hold the remainder, as an error of the last bias."""
        if self.remainder is None:
            return self
        *stages, last = self.circuit.folded
        assert not last.bends
        terms = last.magnitudes[0], last.magnitudes[1] + 2 * self.remainder / ROUNDING
        return Step(Circuit.chain([*stages, replace(last, terms=terms)]), self.noise, self.require)


@dataclass(frozen=True, eq=False)
class Program:
    """The set of `output`(state after `steps[emit]`), over the runs that get through all steps.

    Runs start in `source`, which is bounded. `output` is affine.
    """

    source: Region
    steps: tuple[Step, ...]
    emit: int
    output: Circuit
