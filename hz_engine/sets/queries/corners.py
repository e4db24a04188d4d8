"""The vertices of a set's pieces, kept once they are known. A support value is then one product."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs import description as d

#: The most coordinates that are kept for one set, and the most dimensions of a box that is listed.
MAX_ENTRIES, MAX_BOX = 1 << 17, 4


class Corners(NamedTuple):
    """The points of one piece after another, and how far each coordinate may be off."""

    points: Floats
    errors: Floats
    counts: Ints


#: What was found for a set, which never changes. None says that it takes a search.
_known: WeakKeyDictionary[d.Description, Corners | None] = WeakKeyDictionary()


def of(node: d.Description) -> Corners | None:
    """Return the corners if they were found before, or if the set was given by them."""
    if node not in _known:
        _known[node] = _given(node)
    return _known[node]


def remember(node: d.Description, found: Sequence[tuple[Floats, Floats, Ints]]) -> None:
    """Keep batches that together hold all pieces, unless they are too many."""
    if 0 < sum(each[0].size for each in found) <= MAX_ENTRIES:
        _known[node] = Corners(*map(np.concatenate, zip(*found, strict=True)))


def _given(root: d.Description) -> Corners | None:
    """Gather the points of a union of hulls and boxes."""
    todo, seen, clouds = [root], {root}, []
    while todo:
        match todo.pop():
            case d.Union(members=members):
                todo += [each for each in members if each not in seen]
                seen.update(members)
            case d.Hull(points=points):
                clouds.append(points)
            case d.Polytope(polyhedron=P) if (
                P.dim <= MAX_BOX and not P.h.size and (P.lower <= P.upper).all()
            ):
                clouds.append(
                    np.array(list(product(*zip(P.lower.tolist(), P.upper.tolist(), strict=True))))
                )
            case _:
                return None
    if not clouds:
        return None
    points = np.concatenate(clouds)
    return Corners(points, ROUNDING * np.abs(points), np.array([len(each) for each in clouds]))
