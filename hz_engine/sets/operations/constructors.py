"""Forms from matrices, vertices and faces."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hz_engine import blocks, outward, polyhedron
from hz_engine.arrays import Floats, Sparse
from hz_engine.blocks import Block, Grid
from hz_engine.deadline import Deadline
from hz_engine.errors import InputError
from hz_engine.milp import BackendLike, MILPProblem, Status
from hz_engine.polyhedron import Polyhedron
from hz_engine.program import description as d
from hz_engine.sets.form import Factors, Form, Image
from hz_engine.sets.geometry import hulls
from hz_engine.sets.operations import identities
from hz_engine.sets.queries import problems
from hz_engine.tolerances import LP_BOUND

#: Up to this dimension, finding the faces of a hull costs about as much as storing its points.
_MAX_FACED_DIMENSION = 3


class Matrices(NamedTuple):
    """The six matrices of a set, in the order of its constructor."""

    Gc: Sparse
    Gb: Sparse
    c: Floats
    Ac: Sparse
    Ab: Sparse
    b: Floats


def matrices(Z: Form) -> Matrices:
    """Assemble a form."""
    b = blocks.vector(Z.factors.b)
    Gc, Gb, Ac, Ab = map(blocks.assemble, (Z.image.Gc, Z.image.Gb, Z.factors.Ac, Z.factors.Ab))
    return Matrices(Gc, Gb, Z.image.c, Ac, Ab, b)


def from_matrices(given: Matrices) -> Form:
    """Return the form, which is described as the image of a box if it is a plain zonotope."""
    Gc, Gb, c, Ac, Ab, b = given
    image = Image(blocks.leaf(Gc), blocks.leaf(Gb), c)
    form = Form.bare(image, Factors(blocks.leaf(Ac), blocks.leaf(Ab), blocks.column(b)))
    if form.n_binary or form.n_constraints:
        return form
    if not form.n_continuous:
        return replace(form, description=d.Polytope(polyhedron.box(c, c)))
    ones = np.ones(form.n_continuous)
    cube = d.Polytope(polyhedron.box(-ones, ones))
    return replace(form, description=d.Mapped(cube, blocks.assemble(image.Gc), c))


def from_zero_one(given: Matrices) -> Form:
    """Return the form of a set whose factors run from 0 to 1."""
    Gc, Gb, c, Ac, Ab, b = given
    c, b = c + (Gc.sum(axis=1) + Gb.sum(axis=1)) / 2, b - (Ac.sum(axis=1) + Ab.sum(axis=1)) / 2
    return from_matrices(Matrices(Gc / 2, Gb / 2, c, Ac / 2, Ab / 2, b))


def to_zero_one(Z: Form) -> Matrices:
    Gc, Gb, c, Ac, Ab, b = matrices(Z)
    c, b = c - Gc.sum(axis=1) - Gb.sum(axis=1), b + Ac.sum(axis=1) + Ab.sum(axis=1)
    return Matrices(2 * Gc, 2 * Gb, c, 2 * Ac, 2 * Ab, b)


def from_vertices(points: Floats) -> Form:
    """Return the convex hull of the rows, as their combinations with weights (ξ + 1) / 2."""
    count, dim = points.shape
    if not count:
        return identities.empty(dim)
    mean = points.mean(axis=0)
    image = Image(blocks.leaf((points - mean).T / 2), Grid((dim, 0)), mean)
    total: Block = blocks.Leaf(np.ones((1, count)))
    factors = Factors(total, Grid((1, 0)), blocks.column(np.array([2.0 - count])))
    return Form(image, factors, d.Hull(points, _around(points)))


def _around(points: Floats) -> Polyhedron | None:
    """Return the faces of the hull, moved out by their rounding, if they are cheap to find."""
    bounds = polyhedron.box(points.min(axis=0), points.max(axis=0))
    # A coordinate that never changes is known exactly, and stays out of all arithmetic.
    moving = bounds.lower < bounds.upper
    if moving.sum() < 2:
        return bounds
    if moving.sum() > _MAX_FACED_DIMENSION:
        return None
    normals = hulls.hull_faces(points[:, moving], hulls.axis_grain(points[:, moving]))[0]
    H = np.zeros((len(normals), bounds.dim))
    H[:, moving] = normals
    H = H[np.count_nonzero(H, axis=1) > 1]
    heights = points @ H.T + outward.dot_error(np.abs(points) @ np.abs(H.T), bounds.dim)
    return replace(bounds, H=H, h=heights.max(axis=0))


def from_polyhedron(P: Polyhedron, backend: BackendLike, deadline: Deadline) -> Form:
    """Return a bounded polyhedron as a box that is cut by its other faces."""
    if (P.lower > P.upper).any():
        return identities.empty(P.dim)
    corners = {-1.0: P.lower.copy(), 1.0: P.upper.copy()}
    missing = [(s, i) for s, corner in corners.items() for i in np.flatnonzero(np.isinf(corner))]
    if missing:
        with MILPProblem(P.H, -np.inf, P.h, P.lower, P.upper).load(backend) as session:
            for sign, i in missing:
                axis = sign * (np.arange(P.dim) == i)
                result = session.solve(axis, maximize=True, time_limit=deadline.remaining)
                if result.status is Status.UNBOUNDED:
                    side = "upper" if sign > 0 else "lower"
                    raise InputError(
                        f"the polyhedron has no {side} bound on coordinate {i}; expected a "
                        "bounded one (a set can be intersected with any: Z & polyhedron)"
                    )
                if problems.solution(result) is None:
                    return identities.empty(P.dim)
                corners[sign][i] = sign * result.bound
        # The box only has to hold the set, and the faces then cut it exactly.
        pad = LP_BOUND * np.abs(corners[1.0] - corners[-1.0])
        for sign, i in missing:
            corners[sign][i] += sign * pad[i]
    lower, upper = corners[-1.0], corners[1.0]
    box = identities.box(np.minimum(lower, upper), np.maximum(lower, upper))
    free = np.full(P.dim, np.inf)
    return identities.cut(box, Polyhedron(-free, free, P.H, P.h))
