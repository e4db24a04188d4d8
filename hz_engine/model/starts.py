"""The bounded sets that runs start in."""

import logging
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeAlias

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.ops.kinks import MAX, MIN
from hz_engine.model.approximation import pieces
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.regions import Part, Shape, Shapes, bounded, checked, if_bounded, shapes
from hz_engine.model.sublevel_set import SublevelSet, excesses
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.boxes import sampled
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.reach.curved_source import CurvedSource
from hz_engine.reach.piecewise.ranges import box_of
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.queries import programs

logger = logging.getLogger(__name__)

#: A curved set is sampled by rejection, from up to so many times as many points of its hull.
DRAWS = 50


@dataclass(frozen=True, eq=False, repr=False)
class CurvedStarts(SublevelSet):
    """The points of `hull` at which no output of `condition` is positive."""

    hull: HybridZonotope
    condition: Function

    @property
    def source(self) -> CurvedSource:
        """The same condition, in a box around the hull."""
        return CurvedSource.of(box_of(programs.enclosure(unwrap(self.hull))), self.condition)

    def sample(self, n: int, *, seed: int = 0) -> Floats:
        """Return points of the set. Where it is too thin for them, they are moved onto its edge."""
        source, found = self.source, np.empty((0, self.dim))
        for k in range(DRAWS + 1):
            points = self.hull.sample(max(n, 100), seed=seed + 7919 * k)
            if k == DRAWS:
                points = source.pulled_in(points)
                points = points[[self.hull.contains(each, tolerance=1e-9) for each in points]]
            if len(found := np.vstack([found, points[source.strays(points) <= 0]])) >= n:
                break
        if not len(found):
            raise InputError("no point was found that meets the inequalities of `initial`")
        return found[np.arange(n) % len(found)]


Initial: TypeAlias = HybridZonotope | CurvedStarts


def hull_of(initial: Initial) -> HybridZonotope:
    return initial.hull if isinstance(initial, CurvedStarts) else initial


def bounded_domain(system: ClosedLoop, value: Shapes) -> HybridZonotope:
    members = checked(value, "domain", system.dim, len(system.parameters))
    if any(each.dim > system.dim for each in members):
        raise InputError("domain uses a parameter; expected a set of states alone")
    return bounded(members, "domain", system.dim)


def starts_of(system: ClosedLoop, value: Shapes) -> Initial:
    """Return an initial set. If it uses a parameter, it has a coordinate for each of those too."""
    members = shapes(value, "initial", system.dim, len(system.parameters))
    if len(members) == 1 and isinstance(members[0], CurvedStarts):
        return members[0]
    dim, curved = max(each.dim for each in members), list[SublevelSet]()
    hulls: list[Part] = []
    for member in members:
        part = _hull(member) if isinstance(member, SublevelSet) else member
        hulls.append(_with_parameters(system, part) if dim > system.dim else part)
        if isinstance(member, SublevelSet):
            curved.append(member)
            if isinstance(if_bounded(hulls[-1]), Polyhedron):
                raise InputError(
                    "initial has a nonlinear inequality, and its linear ones do not bound it; give"
                    " it `lower` and `upper` too"
                )
    hull = bounded(hulls, "initial", dim)
    if not curved:
        return hull
    g = curved[0]._function if len(members) == 1 else _in_any(members, dim)
    starts = CurvedStarts(g, hull, g.take(np.flatnonzero(np.logical_not(g.is_affine)).tolist()))
    source = starts.source
    points = sampled(source.lower, source.upper, 256, np.random.default_rng(0), centre=True)
    if source.strays(source.pulled_in(points)).min() > 0:
        logger.warning("no start was found that meets the inequalities of `initial`: is it empty?")
    return starts


def _hull(member: SublevelSet) -> Part:
    if isinstance(member, CurvedStarts):
        return member.hull
    free = np.full(member.dim, np.inf)
    return member._straight or polyhedron.box(-free, free)


def _in_any(members: tuple[Shape, ...], dim: int) -> Function:
    """Return the least of the members' greatest excesses."""
    builder, worst = Builder(dim, limit=None), []
    for member in members:
        for each in [member] if isinstance(member, SublevelSet) else pieces.split(member):
            if isinstance(each, HybridZonotope):
                raise InputError(
                    "initial joins a curved set and one without given faces; give the second by its"
                    " inequalities"
                )
            rows = builder.call(excesses(each), builder.inputs[: each.dim])
            worst.append(reduce(partial(builder.apply, MAX), rows))
    return builder.function([reduce(partial(builder.apply, MIN), worst)])


def _with_parameters(system: ClosedLoop, member: Part) -> Part:
    lower, upper = np.transpose([*system.parameters.values()])
    free = np.full(system.dim, np.inf)
    allowed = polyhedron.box(np.append(-free, lower), np.append(free, upper))
    if isinstance(member, Polyhedron):
        return polyhedron.meet(polyhedron.padded(member, allowed.dim), allowed)
    if member.dim == system.dim:
        return member.cartesian_product(HybridZonotope.from_box(lower, upper))
    return member & allowed
