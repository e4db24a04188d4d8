"""All the cells whose runs meet a query's targets, and boxes around all its runs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.errors import UndecidedError
from hz_engine.program.circuit import Circuit
from hz_engine.program.steps import hull
from hz_engine.search.bounding.enclosure import Enclosure
from hz_engine.search.branching.cells import Cells
from hz_engine.search.branching.walk import BROAD, Hit, Walk, root, walkable
from hz_engine.search.query import Query, Target
from hz_engine.tolerances import SEPARATION

#: `envelopes` walks for as long as a step has no more vertices than this.
ENVELOPE_VERTICES = 2000
#: Generators that an envelope keeps from step to step.
GENERATORS = 64


def hits(
    query: Query,
    deadline: Deadline,
    *,
    slack: float = 0.0,
    record: tuple[int, Circuit] | None = None,
    broad: int = BROAD,
) -> Iterator[tuple[list[Hit], int]]:
    """Yield each round's hits, with the first step that can still have more.

    The cells of a hit carry the start, or what `record` says (see `Walk`), and then the state.
    """
    source = hull(query.source)
    start, kept = root(source, query.scale, widen=slack > 0), source.dim
    if record is not None:
        kept = _width(query, record)
        start = start.carrying(
            np.hstack([np.zeros((len(start.data), kept)), start.data[:, source.dim :]])
        )
    walk = Walk(query, kept, slack, broad, record)
    walk.add(0, start)
    while walk.frontier:
        deadline.check()
        found = walk.round(deadline)
        if walk.overflow is not None:
            raise UndecidedError("the states grow past what float64 can hold")
        yield found, min(walk.frontier, default=len(query.steps))


def point_arrays(cells: Cells, columns: slice) -> list[Floats]:
    """Return these columns of each cell's vertices."""
    points = np.ascontiguousarray(cells.data[:, columns])
    ends = cells.counts.cumsum().tolist()
    return [points[first:last] for first, last in zip([0, *ends], ends, strict=False)]


def envelopes(query: Query, deadline: Deadline) -> Iterator[Enclosure]:
    """Yield an enclosure of the states after each step. The steps must keep the dimension.

    Bounds alone can grow without end, so they start afresh from the exact box while that is cheap.
    """
    source = hull(query.source)
    enclosure = Enclosure.of_boxes(source.lower[None], source.upper[None], GENERATORS)
    exact = _boxes(query, deadline) if walkable(query) else iter(())
    for step in query.steps:
        deadline.check()
        with np.errstate(all="ignore"):
            enclosure.follow(step)
            enclosure.reduce()
            lower, upper = enclosure.box()
            box = next(exact, None)
            if box is not None and not (upper - lower <= 1.5 * (box[1] - box[0])).all():
                enclosure = Enclosure.of_boxes(box[0][None], box[1][None], GENERATORS)
        yield enclosure.copy()


def _boxes(query: Query, deadline: Deadline) -> Iterator[tuple[Floats, Floats]]:
    dim = hull(query.source).dim
    everywhere = replace(query, targets=((Target.anywhere(dim),),) * len(query.steps))
    states: list[Floats] = []
    step = 0
    for rounds, (found, pending) in enumerate(hits(everywhere, deadline, slack=SEPARATION)):
        states += [hit.cells.data[:, dim:] for hit in found]
        # Many rounds for one step mean that it has many cells too.
        if sum(map(len, states)) > ENVELOPE_VERTICES or rounds > 4 * (step + 2):
            return
        if pending > step and states:
            points = np.concatenate(states)
            margin = SEPARATION * (np.abs(points).max(axis=0) + query.scale)
            yield points.min(axis=0) - margin, points.max(axis=0) + margin
            states, step = [], step + 1


def _width(query: Query, record: tuple[int, Circuit]) -> int:
    circuits = [step.circuit for step in query.steps[: record[0] + 1]] + [record[1]]
    widths = [circuit.stages[-1].b.size for circuit in circuits if circuit.stages]
    return widths[-1] if widths else hull(query.source).dim
