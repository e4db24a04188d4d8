"""Queries answered by searching a set's programs, which is far faster than solving its MILP."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hz_engine import polyhedron
from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError, UndecidedError
from hz_engine.milp import BackendLike
from hz_engine.program import compiling
from hz_engine.program.circuit import Circuit
from hz_engine.program.steps import Lifted, Program, hull
from hz_engine.search import branch_and_bound
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.search.branching import enumeration, walk
from hz_engine.search.branching.cells import Cells
from hz_engine.search.points.falsification import Attack
from hz_engine.search.query import Query, Target
from hz_engine.sets.form import Form
from hz_engine.tolerances import REPLAY, ROUNDING, SEPARATION

#: With more directions than this, aiming beyond the best runs so far costs more than it saves.
MAX_AIMED_DIRECTIONS = 32


@dataclass(frozen=True, eq=False)
class _Plan:
    """A program as a query. The set's point is `output` of the state after step `emit`."""

    query: Query
    emit: int
    output: Circuit
    dim: int

    @classmethod
    def of(cls, program: Program, dim: int) -> "_Plan":
        chain, source = list(program.steps), hull(program.source)
        if (last := chain[-1].require) is None:
            widths = [s.circuit.stages[-1].b.size for s in chain if s.circuit.stages]
            target = Target.anywhere(widths[-1] if widths else source.dim)
        else:
            target, chain[-1] = Target(last), replace(chain[-1], require=None)
        targets = ((),) * (len(chain) - 1) + ((target,),)
        return cls(Query(source, tuple(chain), targets, REPLAY), program.emit, program.output, dim)

    def cells(self, deadline: Deadline, slack: float = 0.0) -> Iterator[Cells]:
        """Yield the set's pieces, as cells that carry their points first."""
        # Deep at once, so that the first pieces come before the whole tree has been walked.
        record, broad = (self.emit, self.output), walk.BATCH
        for found, _ in enumeration.hits(
            self.query, deadline, slack=slack, record=record, broad=broad
        ):
            yield from (hit.cells for hit in found)


def plain_programs(form: Form) -> tuple[Program, ...] | None:
    """Return the set's programs, if they hold only polyhedra and dense matrices."""
    found = []
    for program in compiling.programs(form.description):
        regions = [program.source, *(step.noise for step in program.steps)]
        circuits = {program.output, *(step.circuit for step in program.steps)}
        dense = all(isinstance(stage.W, np.ndarray) for each in circuits for stage in each.stages)
        if not dense or any(isinstance(region, Lifted) for region in regions):
            return None
        found.append(program)
    return tuple(found)


def find_point(form: Form, backend: BackendLike, deadline: Deadline) -> Floats | None:
    """Return a point of a set that has plain programs, or None if it is proved empty."""
    doubt = None
    for plan in _plans(form):
        query = plan.query
        if (witness := branch_and_bound.glance(query, deadline)) is None:
            outcome = branch_and_bound.decide(query, backend, deadline)
            if outcome.timed_out:
                raise TimeLimitError(branch_and_bound.TIME_UP)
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
    return plain_programs(form) is not None and all(
        walk.walkable(plan.query) for plan in _plans(form)
    )


def disjoint(form: Form) -> bool:
    """Say whether the pieces of a walkable set are known to overlap only on their boundaries."""
    if (programs := plain_programs(form)) is None or len(programs) > 1:
        return False
    for each in programs:
        circuits = [*(step.circuit for step in each.steps[: each.emit + 1]), each.output]
        stages = [stage for circuit in circuits for stage in circuit.stages]
        if any(stage.bends for stage in stages) or form.dim < hull(each.source).dim:
            return False
    return True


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
        for program in plain_programs(form) or ():
            box = hull(program.source)
            each = Enclosure.of_boxes(box.lower[None], box.upper[None], enumeration.GENERATORS)
            for step in program.steps[: program.emit + 1]:
                each.follow(step)
            for stage in program.output.stages:
                each.apply(stage)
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
    return (_Plan.of(program, form.dim) for program in compiling.programs(form.description))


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
        for stage in reversed(plan.output.stages):
            direction, value = direction @ stage.W, value - direction @ stage.b
        targets.append(Target(polyhedron.halfspaces(-direction[None], -value[None])))
    return replace(plan, query=replace(query, targets=(*query.targets[:-1], tuple(targets)))), known


def _best(points: Floats, directions: Floats) -> Floats:
    return points[(points @ directions.T).argmax(axis=0)] if len(points) else points
