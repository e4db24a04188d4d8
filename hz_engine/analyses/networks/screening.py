"""Ruling out many of a property's input boxes at once, each of which a search would take alone."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.graphs.ops.affine import Affine
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull

#: Fewer boxes than this are left to the search, whose first bounds are tighter.
MANY = 8
#: A batch holds about this many numbers for each stage, and keeps so many generators.
NUMBERS, GENERATORS = 1 << 20, 64


def still_open(queries: Sequence[Query], deadline: Deadline) -> list[Query]:
    """Return the queries of one step that one pass of bounds does not rule out, in their order."""
    alike: dict[object, list[int]] = defaultdict(list)
    for k, query in deadline.watched(enumerate(queries if len(queries) >= MANY else ())):
        if query.targets[0]:
            normals, _, starts, _ = query.targets[0].stacked
            alike[query.steps[0], normals.tobytes(), starts.tobytes()].append(k)
    missed = np.zeros(len(queries), np.bool_)
    for places in (each for each in alike.values() if len(each) >= MANY):
        first = queries[places[0]]
        size = max(1, NUMBERS // (first.width * (hull(first.source).dim + GENERATORS)))
        for start in deadline.watched(range(0, len(places), size)):
            batch = places[start : start + size]
            missed[batch] = _miss([queries[k] for k in batch])
    return [query for query, gone in zip(queries, missed, strict=True) if not gone]


@np.errstate(all="ignore")
def _miss(queries: Sequence[Query]) -> Bools:
    """Say which miss all their targets. They differ in their sources and offsets alone."""
    boxes = [hull(each.source) for each in queries]
    lower, upper = np.array([P.lower for P in boxes]), np.array([P.upper for P in boxes])
    enclosure = Enclosure.of_boxes(lower, upper, GENERATORS)
    enclosure.follow(queries[0].steps[0])
    normals, _, starts, _ = queries[0].targets[0].stacked
    least, _ = enclosure.bound(Affine(normals, np.zeros(len(normals))))
    offsets: Floats = np.array([each.targets[0].stacked.offsets for each in queries])
    return np.asarray(np.logical_or.reduceat(least > offsets, starts, axis=1).all(axis=1))
