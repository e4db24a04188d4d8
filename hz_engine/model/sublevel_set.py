"""Sets given by inequalities between formulas."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.passes.sublevel import sublevel_polyhedra
from hz_engine.numerics import arrays, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron


@dataclass(frozen=True, eq=False, repr=False)
class SublevelSet:
    """The set {x : g(x) ≤ 0 in every entry}. Make one with `ClosedLoop.where`."""

    #: g: each inequality's lesser side minus its greater.
    _function: Function
    #: The text of the last few inequalities, where they were given as text.
    _written: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def dim(self) -> int:
        """The dimension of the space that it lies in."""
        return self._function.n_inputs

    @cached_property
    def _straight(self) -> Polyhedron | None:
        """Its affine inequalities, if it has any."""
        rows = np.flatnonzero(self._function.is_affine).tolist()
        found = sublevel_polyhedra(self._function.take(rows)) if rows else None
        return found[0] if found else None

    def slack(self, points: ArrayLike) -> Floats:
        """Return the least slack of the inequalities at a point, or at each row of a batch.

        It is negative outside the set, and NaN where a formula is undefined.
        """
        return np.asarray(-self._function(points).max(axis=-1, initial=-np.inf))

    def contains(self, point: ArrayLike, tolerance: float = 0.0) -> bool:
        """Say whether the point breaks no inequality by more than `tolerance`."""
        return bool(self.slack(arrays.vector(point, "point", self.dim)) >= -tolerance)

    def __repr__(self) -> str:
        return f"SublevelSet(dim={self.dim}, inequalities={self._function.n_outputs})"


def excesses(member: Polyhedron | SublevelSet) -> Function:
    """Return g such that the set is g ≤ 0, with each inequality at the scale that it was given."""
    if isinstance(member, SublevelSet):
        return member._function
    above, below, eye = member.upper < np.inf, member.lower > -np.inf, np.eye(member.dim)
    offsets = np.concatenate([-member.upper[above], member.lower[below], -member.h])
    return Function.from_affine(np.concatenate([eye[above], -eye[below], member.H]), offsets)


def sublevel_set(
    g: Function, within: Polyhedron | None = None, *, source: object = None
) -> Polyhedron | SublevelSet:
    """Return the points of a polyhedron with g ≤ 0, as a polyhedron if g is affine.

    `source` is what the user gave for g.
    """
    within = None if within is None else polyhedron.padded(within, g.n_inputs)
    if all(g.is_affine) and (found := sublevel_polyhedra(g)):
        (plain,) = found
        return plain if within is None else polyhedron.meet(within, plain)
    if within is not None:
        builder = Builder(g.n_inputs, limit=None)
        both = (builder.call(each, builder.inputs) for each in (excesses(within), g))
        g = builder.function([k for outputs in both for k in outputs])
    given = source if isinstance(source, list | tuple | np.ndarray) else [source]
    return SublevelSet(g, _written=tuple(each for each in given if isinstance(each, str)))
