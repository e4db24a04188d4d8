"""A problem's sets over the state of its augmented loop."""

from typing import overload

from hz_engine.errors import InputError
from hz_engine.model.approximation import pieces
from hz_engine.model.augmentation import StateLayout, added_at_start
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.problem import PROPERTIES, Problem
from hz_engine.model.regions import Shape
from hz_engine.model.starts import CurvedStarts, Initial
from hz_engine.model.sublevel_set import SublevelSet
from hz_engine.model.variants import nothing, varied
from hz_engine.numerics import polyhedron
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope


def augmented(problem: Problem) -> Problem:
    """Return the same question about a plain loop, or the problem itself if it has one."""
    if (system := problem.system)._is_plain:
        return problem
    flows = problem.between_samples and not StateLayout.of(system).flows
    plain = system._augment(StateLayout.of(system, flows=True)) if flows else system._augmented
    starts = {name: getattr(problem, name) for name in ("initial", "domain")}
    given = {name: problem._members(name) for name in PROPERTIES}
    return varied(
        problem,
        system=plain,
        _outsides={},
        **{name: started(system, Z) for name, Z in starts.items() if Z is not None},
        **{name: _lifted(each, name, system, plain.dim) for name, each in given.items() if each},
    )


@overload
def started(system: ClosedLoop, starts: HybridZonotope) -> HybridZonotope: ...
@overload
def started(system: ClosedLoop, starts: Initial) -> Initial: ...
def started(system: ClosedLoop, starts: Initial) -> Initial:
    """Return the augmented states at step 0. The set may have the parameters already."""
    if isinstance(starts, HybridZonotope):
        return beside(starts, added_at_start(system), system.dim)
    hull = started(system, starts.hull)
    g, condition = (each.of_first(hull.dim) for each in (starts._function, starts.condition))
    return CurvedStarts(g, hull, condition)


def beside(Z: HybridZonotope, added: Polyhedron, states: int) -> HybridZonotope:
    """Give a set those coordinates of a box of the added states that it lacks."""
    lower, upper = added.lower[Z.dim - states :], added.upper[Z.dim - states :]
    return Z.cartesian_product(HybridZonotope.from_box(lower, upper)) if lower.size else Z


def _lifted(
    members: tuple[Shape, ...], name: str, system: ClosedLoop, dim: int
) -> tuple[Shape, ...]:
    """A hybrid zonotope cannot have free coordinates. It is left for `Approximation` to pad."""
    curved = [each for each in members if isinstance(each, SublevelSet)]
    plain = list(pieces.split([each for each in members if not isinstance(each, SublevelSet)]))
    faced = [polyhedron.padded(each, dim) for each in plain if isinstance(each, Polyhedron)]
    if len(faced) == len(plain):
        return (*faced, *(SublevelSet(it._function.of_first(dim)) for it in curved)) or (
            nothing(dim),
        )
    if dim > system.dim and (curved or any(each.dim > system.dim for each in members)):
        raise InputError(
            f"`{name}` joins a set without given faces and one that is curved or uses a parameter;"
            " in a loop with a delay, memory or parameters, give the first by its inequalities"
        )
    return members
