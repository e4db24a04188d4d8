"""From a description with no networks in it to a disjunctive program."""

import numpy as np

from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import TIE
from hz_engine.programs import compiling
from hz_engine.programs import description as d
from hz_engine.search.quadratic.disjunctive import AffineValues, Disjunctive, DisjunctiveBuilder

#: Past so many operations, or dense entries in one of them, the sparse matrices serve better.
MAX_OPERATIONS, MAX_ENTRIES = 5000, 4_000_000
_LINEAR = d.Mapped | d.Sum | d.Product | d.Cut | d.Intersection


@np.errstate(all="ignore")
def lowered(root: d.Description) -> Disjunctive | None:
    """Return the set as a disjunctive program, or None if its six matrices serve better."""
    builder, done = DisjunctiveBuilder(), list[AffineValues]()
    todo = [(root, False)]
    for _ in range(2 * MAX_OPERATIONS):
        if not todo:
            return builder.finished(done.pop())
        node, ready = todo.pop()
        if node.dim**2 > MAX_ENTRIES:
            return None
        if isinstance(node, d.Intersection) and isinstance(node.other, d.Polytope):
            node = d.Cut(node.of, node.other.polyhedron, node.R)
        if isinstance(node, _LINEAR) and not ready:
            todo += [(node, True), *((each, False) for each in reversed(node.operands))]
            continue
        values = _combined(builder, node, done) if ready else _leaf(builder, node)
        if values is None or values.M.size > MAX_ENTRIES:
            return None
        # Bounds on errors compound along a chain of maps, as in interval arithmetic.
        if not values.error.max() <= TIE * (values.radius + np.abs(values.v)).max():
            return None
        done.append(values)
    return None


def _leaf(builder: DisjunctiveBuilder, node: d.Description) -> AffineValues | None:
    match node:
        case d.Polytope() if _is_solid(node.polyhedron):
            return builder.polytope(node.polyhedron)
        case d.Hull():
            return builder.hull(node.points) if node.outer is None else builder.polytope(node.outer)
        case d.Union() if (parts := compiling.polyhedra(node)) and all(map(_is_solid, parts)):
            return builder.union(parts)
        case d.Union() | d.Opaque():
            Z = (node.whole if isinstance(node, d.Union) else node).lifted
            return builder.lifted(Z) if node.dim * Z.lower.size <= MAX_ENTRIES else None
    return None


def _combined(
    builder: DisjunctiveBuilder, node: d.Description, done: list[AffineValues]
) -> AffineValues:
    last = done.pop()
    match node:
        case d.Mapped():
            return last.mapped(node.M, node.v)
        case d.Cut():
            builder.confine(last.mapped(node.R), node.polyhedron)
            return last
        case d.Intersection():
            builder.require(done[-1].mapped(node.R).plus(last, -1.0), 0.0, 0.0)
            return done.pop()
    return done.pop().plus(last) if isinstance(node, d.Sum) else done.pop().above(last)


def _is_solid(P: Polyhedron) -> bool:
    """Say whether its box is bounded and not empty."""
    widths = P.upper - P.lower
    return bool(0 <= widths.min() <= widths.max() < np.inf)
