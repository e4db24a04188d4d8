"""Queries answered by searching a set's recipes, which is far faster than solving its MILP."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hz_engine import polyhedron
from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError, UndecidedError
from hz_engine.milp import BackendLike
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.circuit import Circuit
from hz_engine.program.steps import Step, hull
from hz_engine.search import decision, enumeration, walk
from hz_engine.search.attack import Attack
from hz_engine.search.bounds import Enclosure
from hz_engine.search.cells import Cells
from hz_engine.search.query import Query, Target
from hz_engine.search.separation import follow
from hz_engine.sets.form import Form
from hz_engine.sets.recipes import Recipe, steps
from hz_engine.tolerances import REPLAY, ROUNDING, SEPARATION

#: With more directions than this, aiming beyond the best runs so far costs more than it saves.
MAX_AIMED_DIRECTIONS = 32


@dataclass(frozen=True, eq=False)
class _Plan:
    """A recipe as a query. The set's point is `output` of the state after step `emit`."""

    query: Query
    emit: int
    output: Circuit
    dim: int

    @classmethod
    def of(cls, recipe: Recipe, dim: int) -> "_Plan":
        chain = [Step(), *reversed(list(steps(recipe.head)))]
        emit = len(chain) - 1
        chain += steps(recipe.tail)
        source = _narrowed(recipe.source, chain)
        if (last := chain[-1].require) is None:
            widths = [s.circuit.stages[-1].b.size for s in chain if s.circuit.stages]
            target = Target.anywhere(widths[-1] if widths else source.dim)
        else:
            target, chain[-1] = Target(last), replace(chain[-1], require=None)
        targets = ((),) * (len(chain) - 1) + ((target,),)
        output = Circuit(() if recipe.output is None else (recipe.output,))
        return cls(Query(source, tuple(chain), targets, REPLAY), emit, output, dim)

    def cells(self, deadline: Deadline, slack: float = 0.0) -> Iterator[Cells]:
        """Yield the set's pieces, as cells that carry their points first."""
        # Deep at once, so that the first pieces come before the whole tree has been walked.
        record, broad = (self.emit, self.output), walk.BATCH
        for found, _ in enumeration.hits(
            self.query, deadline, slack=slack, record=record, broad=broad
        ):
            yield from (hit.cells for hit in found)


def find_point(form: Form, backend: BackendLike, deadline: Deadline) -> Floats | None:
    """Return a point of a set that has recipes, or None if it is proved empty."""
    doubt = None
    for plan in _plans(form):
        query = plan.query
        if (witness := decision.glance(query, deadline)) is None:
            outcome = decision.decide(query, backend, deadline)
            if outcome.timed_out:
                raise TimeLimitError(decision.TIME_UP)
            if outcome.doubt is not None and walk.walkable(query):
                # No run replays from a sliver too thin for float64, but it is in the set.
                for cells in plan.cells(deadline):
                    return np.asarray(cells.means(cells.data[:, : form.dim])[0])
            witness, doubt = outcome.witness, doubt or outcome.doubt
        if witness is not None:
            return plan.output(witness.states(query)[plan.emit])
    if doubt is not None:
        raise UndecidedError(doubt)
    return None


def walkable(form: Form) -> bool:
    """Say whether the pieces can be found by the walk: few input dimensions, and no noise."""
    return form.recipes is not None and all(walk.walkable(plan.query) for plan in _plans(form))


def disjoint(form: Form) -> bool:
    """Say whether the pieces of a walkable set are known to overlap only on their boundaries."""
    if form.recipes is None or len(form.recipes) > 1:
        return False
    return all(
        each.head is None and (each.output is None or each.output.b.size >= each.source.dim)
        for each in form.recipes
    )


def vertex_pieces(form: Form, deadline: Deadline) -> Iterator[Floats]:
    """Yield the vertices of each piece of a walkable set, degenerate ones included."""
    for plan in _plans(form):
        for cells in plan.cells(deadline):
            yield from enumeration.point_arrays(cells, slice(form.dim))


def extreme_points(
    form: Form, directions: Floats, deadline: Deadline
) -> tuple[Floats, Floats] | None:
    """Return a walkable set's support values, padded outward, and points that attain them."""
    # A set that is not empty only within the tolerance must not be empty here either.
    for slack in (0.0, SEPARATION):
        best = np.empty((0, form.dim))
        for plan in _plans(form):
            plan, known = _aimed(plan, directions)
            best = _best(np.concatenate([best, known]), directions)
            for cells in plan.cells(deadline, slack):
                best = _best(np.concatenate([best, cells.data[:, : form.dim]]), directions)
        if len(best):
            pad = ROUNDING * np.abs(directions) @ np.abs(best).max(axis=0)
            return np.einsum("ij,ij->i", best, directions) + pad, best
    return None


def enclosure(form: Form) -> Enclosure:
    """Enclose any set, with no solver."""
    found = []
    with np.errstate(all="ignore"):
        for recipe in form.recipes or ():
            box = recipe.source
            each = Enclosure.of_boxes(box.lower[None], box.upper[None], enumeration.GENERATORS)
            for step in reversed(list(steps(recipe.head))):
                follow(each, step)
            if recipe.output is not None:
                each.apply(recipe.output)
            found.append(each)
        if len(found) == 1:
            return found[0]
        if found:
            boxes = np.array([each.box() for each in found])
            lower, upper = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
        else:
            centre, radius = form.image.c[None], form.image.radius()
            radius = radius + ROUNDING * (radius + np.abs(centre))
            lower, upper = centre - radius, centre + radius
    return Enclosure.of_boxes(lower, upper, enumeration.GENERATORS)


def _plans(form: Form) -> Iterator[_Plan]:
    assert form.recipes is not None
    for recipe in form.recipes:
        plan = _Plan.of(recipe, form.dim)
        source = hull(plan.query.source)
        if (source.lower <= source.upper).all():
            yield plan


def _narrowed(source: Polyhedron, chain: list[Step]) -> Polyhedron:
    """Apply to the source the bounds that steps put on plain copies of its coordinates."""
    lower, upper = source.lower.copy(), source.upper.copy()
    copies = np.arange(source.dim)
    for step in chain:
        if step.noise is not None:
            copies = np.append(copies, np.full(hull(step.noise).dim, -1))
        for stage in step.circuit.stages:
            plain = (np.count_nonzero(stage.W, axis=1) == 1) & (stage.W.sum(axis=1) == 1)
            plain &= (stage.b == 0) & (stage.lower == -np.inf) & (stage.upper == np.inf)
            copies = np.where(plain, copies[stage.W.argmax(axis=1)], -1)
        if not (known := copies >= 0).any():
            break
        if step.require is not None:
            # The step still has the last word, so this errs outward by the same tolerance.
            slack = SEPARATION * np.maximum(source.upper, -source.lower)[copies[known]]
            np.maximum.at(lower, copies[known], step.require.lower[known] - slack)
            np.minimum.at(upper, copies[known], step.require.upper[known] + slack)
    return Polyhedron(lower, upper, source.H, source.h)


def _aimed(plan: _Plan, directions: Floats) -> tuple[_Plan, Floats]:
    """Where every run counts, simulate some, and ask only for the cells that go beyond them."""
    query = plan.query
    free = plan.emit == query.last and all(step.require is None for step in query.steps)
    source, (target,) = hull(query.source), query.targets[-1]
    free = free and not source.h.size and not polyhedron.faces(hull(target.region))[1].size
    if not free or plan.emit == 0 or len(directions) > MAX_AIMED_DIRECTIONS:
        return plan, np.empty((0, plan.dim))
    states = Attack(query).spread(1024)
    for step in query.steps:
        states = step.circuit(states)
    known = plan.output(states)
    targets = []
    for direction, value in zip(directions, (known @ directions.T).max(axis=0), strict=True):
        beyond = polyhedron.halfspaces(-direction[None], -value[None])
        for stage in plan.output.stages:
            beyond = polyhedron.preimage(beyond, stage.W, stage.b)
        targets.append(Target(beyond))
    return replace(plan, query=replace(query, targets=(*query.targets[:-1], tuple(targets)))), known


def _best(points: Floats, directions: Floats) -> Floats:
    return points[(points @ directions.T).argmax(axis=0)] if len(points) else points
