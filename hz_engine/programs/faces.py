"""The faces of a described set, where they follow from those of its operands.

Whatever is computed here errs outward.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hz_engine.graphs.ops.affine import dense
from hz_engine.numerics import outward, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import description as d

# Past these sizes a set is better left as it was described.
MAX_PARTS = 1024
MAX_ENTRIES = 1 << 20
MAX_INVERTED = 32
#: Inverting a map that is conditioned worse would move faces by more than rounding.
MAX_CONDITION = 1e3
#: An operation that adds faces or coordinates costs 1, and an inversion, whose errors compound, 32.
MAX_COST = 256


@dataclass(frozen=True, eq=False, slots=True)
class Faced:
    """A union of polyhedra. If `plain`, its faces are the user's, or bounds moved by rounding."""

    parts: tuple[Polyhedron, ...]
    plain: bool = True
    cost: int = 0
    #: Whether no arithmetic went into it.
    unrounded: bool = False


def faced(node: d.Description, operands: Sequence[Faced | None]) -> Faced | None:
    """Return a node's faces, given those of its operands."""
    found = _derived(node, operands)
    copies = isinstance(node, d.Polytope | d.Union | d.Product)
    copies = copies or (isinstance(node, d.Cut | d.Intersection) and node.R is None)
    if found is not None and copies and all(each and each.unrounded for each in operands):
        return Faced(found.parts, found.plain, found.cost, unrounded=True)
    return found


def _derived(node: d.Description, operands: Sequence[Faced | None]) -> Faced | None:
    known = [each for each in operands if each is not None]
    if not isinstance(node, d.Union) and any(not each.parts for each in known):
        return Faced(())
    if len(known) < len(operands):
        return None
    match node:
        case d.Polytope():
            return _result([node.polyhedron], known)
        case d.Hull() if node.outer is not None:
            return Faced((node.outer,), not node.outer.h.size)
        case d.Union() if sum(len(each.parts) for each in known) <= max(MAX_PARTS, len(known)):
            return _result([P for each in known for P in each.parts], known)
        case d.Mapped():
            return _mapped(known[0], node.M, node.v)
        case d.Cut():
            return _met(known[0], Faced((node.polyhedron,)), node.R)
        case d.Intersection():
            return _met(known[0], known[1], node.R)
        case d.Product() if (pairs := _pairs(known[0], known[1], node.dim)) is not None:
            return _result([polyhedron.times(P, Q) for P, Q in pairs], known, cost=1)
        case d.Sum() if (pairs := _pairs(known[0], known[1], node.dim)) is not None:
            sums = [_sum(P, Q) for P, Q in pairs]
            return _result(sums, known, plain=not any(P and P.h.size for P in sums))
    return None


def _result(
    parts: Iterable[Polyhedron | None], known: Sequence[Faced], *, plain: bool = True, cost: int = 0
) -> Faced | None:
    cost += max((each.cost for each in known), default=0)
    kept = []
    for P in parts:
        if P is None or cost > MAX_COST:
            return None
        if not (P.lower > P.upper).any():
            kept.append(P)
    return Faced(tuple(kept), plain and all(each.plain for each in known), cost)


def _pairs(first: Faced, second: Faced, dim: int) -> list[tuple[Polyhedron, Polyhedron]] | None:
    counts = len(first.parts), len(second.parts)
    if counts[0] * counts[1] > max(MAX_PARTS, *counts):
        return None
    pairs = [(P, Q) for P in first.parts for Q in second.parts]
    return None if any((P.h.size + Q.h.size) * dim > MAX_ENTRIES for P, Q in pairs) else pairs


def _met(first: Faced, second: Faced, R: Matrix | None) -> Faced | None:
    if (pairs := _pairs(first, second, first.parts[0].dim)) is None:
        return None
    plain = R is None or not any(Q.h.size for Q in second.parts)
    if R is not None:
        if R.shape[0] * R.shape[1] > MAX_ENTRIES:
            return None
        pairs = [(P, polyhedron.preimage(Q, dense(R), extent=_extent(P))) for P, Q in pairs]
    grows = any(Q.h.size for _, Q in pairs)
    parts = [polyhedron.meet(P, Q) for P, Q in pairs]
    return _result(parts, [first, second], plain=plain, cost=int(grows))


def _sum(P: Polyhedron, Q: Polyhedron) -> Polyhedron | None:
    if not P.h.size and not Q.h.size:
        lower, upper = outward.sum_down(P.lower, Q.lower), outward.sum_up(P.upper, Q.upper)
        return _finite(polyhedron.box(lower, upper))
    for moved, point in ((P, Q), (Q, P)):
        if not point.h.size and (point.lower == point.upper).all():
            return _shifted(moved, point.lower)
    return None


def _mapped(known: Faced, M: Matrix | None, v: Floats) -> Faced | None:
    parts: list[Polyhedron | None] = list(known.parts)
    plain, cost = not v.any() or not any(P.h.size for P in known.parts), 0
    if M is not None:
        parts = [_rescaled(P, M) for P in known.parts]
        if None in parts:
            parts, plain, cost = [_inverted(P, M) for P in known.parts], False, 32
    return _result([P and _shifted(P, v) for P in parts], [known], plain=plain, cost=cost)


@np.errstate(all="ignore")
def _shifted(P: Polyhedron, v: Floats) -> Polyhedron | None:
    if not v.any():
        return _finite(P)
    h = P.h
    if h.size:
        h = outward.sum_up(h, outward.dot_up(P.H, v))
    return _finite(Polyhedron(outward.sum_down(P.lower, v), outward.sum_up(P.upper, v), P.H, h))


def _rescaled(P: Polyhedron, M: Matrix) -> Polyhedron | None:
    """Map by scaling and choosing coordinates, if that leaves the normals exact."""
    rows, columns = M.nonzero()
    if any(np.bincount(each).max(initial=0) > 1 for each in (rows, columns)):
        return None
    scales, chosen = np.asarray(M @ np.ones(P.dim)), np.zeros(M.shape[0], np.intp)
    chosen[rows] = columns
    H = P.H[:, chosen]
    if H.size:
        if not columns.size == P.dim == scales.size or not outward.divides(H, scales).all():
            return None
        H = H / scales
    ends = np.array([P.lower[chosen], P.upper[chosen]])
    lower, upper = outward.product_down(scales, ends), outward.product_up(scales, ends)
    return Polyhedron(lower.min(axis=0), upper.max(axis=0), H, P.h)


@np.errstate(all="ignore")
def _inverted(P: Polyhedron, M: Matrix) -> Polyhedron | None:
    """Map each face by the inverse, and move it out by what the computed normal misses."""
    if M.shape[0] != P.dim or P.dim > MAX_INVERTED:
        return None
    M, n, extent = dense(M), P.dim, _extent(P)
    scales = np.abs(M).max(axis=1, keepdims=True)
    if not scales.all() or not np.linalg.cond(M / scales) < MAX_CONDITION:
        return None
    H, h = np.concatenate([np.eye(n), -np.eye(n), P.H]), np.concatenate([P.upper, -P.lower, P.h])
    normals = H @ np.linalg.inv(M / scales) / scales.T
    missed = np.abs(normals @ M - H) + outward.dot_error(np.abs(normals) @ np.abs(M), n)
    ends = M[None] * np.array([P.lower, P.upper])[:, None]
    error = outward.dot_error(np.abs(M) @ extent, n)
    box = polyhedron.box(ends.min(axis=0).sum(axis=1) - error, ends.max(axis=0).sum(axis=1) + error)
    return polyhedron.meet(box, polyhedron.halfspaces(normals, outward.sum_up(h, missed @ extent)))


def _finite(P: Polyhedron) -> Polyhedron | None:
    return P if all(np.isfinite(each).all() for each in (P.lower, P.upper, P.h)) else None


def _extent(P: Polyhedron) -> Floats:
    return np.maximum(P.upper, -P.lower)
