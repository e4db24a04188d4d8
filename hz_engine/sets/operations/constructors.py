"""Forms from matrices, vertices and faces."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import InputError
from hz_engine.geometry import hulls
from hz_engine.geometry.exact.convex import least_box
from hz_engine.milp import BackendLike, MILPProblem, Status
from hz_engine.numerics import blocks, outward, polyhedron
from hz_engine.numerics.arrays import Floats, Sparse
from hz_engine.numerics.blocks import Block, BlockSum
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import LP_BOUND, ROUNDING
from hz_engine.programs import description as d
from hz_engine.sets.form import Factors, Form, Image
from hz_engine.sets.operations import identities
from hz_engine.sets.queries import problems

#: Up to this dimension, finding the faces of a hull costs about as much as storing its points.
_MAX_FACED_DIMENSION = 3
#: Faces are found with no deadline, so only if their number times the points' is within this.
_MAX_HEIGHTS = 50_000_000
#: So many points are always within it.
_SAMPLE = 5000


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
    image, factors = Z.image, Z.factors
    Gc, Gb = blocks.assemble(image.Gc), blocks.assemble(image.Gb)
    Ac, Ab = factors.matrix(factors.Ac), factors.matrix(factors.Ab)
    return Matrices(Gc, Gb, image.c, Ac, Ab, factors.right_side())


def from_matrices(given: Matrices) -> Form:
    """Return the form, which is described as the image of a box if it is a plain zonotope."""
    Gc, Gb, c, Ac, Ab, b = given
    image = Image.given(blocks.leaf(Gc), blocks.leaf(Gb), c)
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


def from_vertices(points: Floats, error: Floats | None = None) -> Form:
    """Return the convex hull of the rows, as their combinations with weights (ξ + 1) / 2.

    Points that were computed come with their `error` in each coordinate.
    """
    count, dim = points.shape
    if not count:
        return identities.empty(dim)
    bounds = polyhedron.box(points.min(axis=0), points.max(axis=0))
    if np.abs(points).max() > np.finfo(np.float64).max / (4 * count):
        raise InputError("the points are so large that their sums overflow float64")
    # The mean of equal numbers may round to another, and a flat hull must stay where it is.
    mean = points.mean(axis=0).clip(bounds.lower, bounds.upper)
    spokes = (points - mean).T / 2
    # The spokes do not quite sum to 0, and far from the origin they miss by much.
    c, terms = mean + spokes.sum(axis=1), np.maximum(bounds.upper, -bounds.lower)
    image = Image.of(blocks.Leaf(spokes), BlockSum((dim, 0)), c, terms + np.abs(spokes).sum(axis=1))
    total: Block = blocks.Leaf(np.ones((1, count)))
    factors = Factors(total, BlockSum((1, 0)), blocks.column(np.array([2.0 - count])))
    return Form(image, factors, d.Hull(points, partial(_around, points, bounds), error))


def _around(points: Floats, bounds: Polyhedron) -> Polyhedron | None:
    """Return the faces of the hull within its bounds, if they are cheap to find.

    Any normal makes a valid face, so long as its offset is rounded up from the points themselves.
    """
    # A coordinate that never changes is known exactly, and stays out of all arithmetic.
    moving = bounds.lower < bounds.upper
    if moving.sum() < 2:
        return bounds
    if moving.sum() > _MAX_FACED_DIMENSION:
        return None
    points = points[:, moving]
    if _too_many_heights(points):
        return None
    normals = hulls.hull_faces(points, hulls.axis_grain(points))[0]
    normals = np.concatenate([normals, hulls.rim(points)])
    normals /= np.abs(normals).max(axis=1, keepdims=True)
    # A face such as x + y ≤ 1 comes out as itself, so that it coincides with the user's own.
    plain = (normals * 1024).round() / 1024
    sizes = np.ptp(points, axis=0)
    near = np.abs(normals - plain) @ sizes <= 8 * outward.EPSILON * (np.abs(normals) @ sizes)
    normals[near] = plain[near] + 0.0
    normals = np.unique(normals[np.count_nonzero(normals, axis=1) > 1], axis=0)
    error = outward.dot_error(np.abs(normals) @ np.abs(points).max(axis=0), points.shape[1])
    H, h = np.zeros((len(normals), bounds.dim)), np.full(len(normals), -np.inf)
    H[:, moving] = normals
    for first in range(0, len(normals), size := 1 + hulls.HEIGHTS // len(points)):
        heights = normals[first : first + size] @ points.T
        least = heights.max(axis=1) - 2 * error[first : first + size]
        faces, highest = (heights >= least[:, None]).nonzero()
        np.maximum.at(h, first + faces, outward.dot_up(normals[first + faces], points[highest]))
    return replace(bounds, H=H, h=h)


def _too_many_heights(points: Floats) -> bool:
    """Say whether it would take long to measure each point against each face. Samples tell."""
    size = _SAMPLE
    while len(points) > _SAMPLE:
        chosen = np.random.default_rng(0).choice(len(points), min(size, len(points)), replace=False)
        corners = len(hulls.hull_vertices(points[chosen], hulls.axis_grain(points)))
        if (points.shape[1] - 1) * corners * len(points) > _MAX_HEIGHTS:
            return True
        if size >= len(points):
            break
        size *= 8
    return False


def from_polyhedron(P: Polyhedron, backend: BackendLike, deadline: Deadline) -> Form:
    """Return a bounded polyhedron as a box that is cut by its other faces."""
    if (P.lower > P.upper).any():
        return identities.empty(P.dim)
    corners = {-1.0: P.lower.copy(), 1.0: P.upper.copy()}
    missing = [(s, i) for s, corner in corners.items() for i in np.flatnonzero(np.isinf(corner))]
    if missing:
        if (exact := least_box(P, deadline)) is None:
            sides = _sides_by_solver(P, missing, backend, deadline)
        else:
            sides = [exact.upper[i] if sign > 0 else -exact.lower[i] for sign, i in missing]
        for (sign, i), side in zip(missing, sides, strict=False):
            if side == -np.inf:
                return identities.empty(P.dim)
            if side == np.inf:
                raise InputError(
                    f"the polyhedron has no {'upper' if sign > 0 else 'lower'} bound on coordinate"
                    f" {i}; expected a bounded one (a set can be intersected with any: Z &"
                    " polyhedron)"
                )
            corners[sign][i] = sign * side
        # The box only has to hold the set, and the faces then cut it exactly.
        pad = LP_BOUND * np.abs(corners[1.0] - corners[-1.0])
        pad += ROUNDING * np.abs(list(corners.values())).max(axis=0)
        for sign, i in missing:
            corners[sign][i] += sign * pad[i]
    lower, upper = corners[-1.0], corners[1.0]
    box = identities.box(np.minimum(lower, upper), np.maximum(lower, upper))
    free = np.full(P.dim, np.inf)
    return identities.cut(box, Polyhedron(-free, free, P.H, P.h))


def _sides_by_solver(
    P: Polyhedron, wanted: Sequence[tuple[float, np.intp]], backend: BackendLike, deadline: Deadline
) -> list[float]:
    """Return the greatest sign · xᵢ of each pair, up to the first that is inf, or −inf for none."""
    found: list[float] = []
    with MILPProblem(P.H, -np.inf, P.h, P.lower, P.upper).load(backend) as session:
        for sign, i in wanted:
            axis = sign * (np.arange(P.dim) == i)
            result = session.solve(axis, maximize=True, time_limit=deadline.remaining)
            if result.status is Status.UNBOUNDED:
                return [*found, np.inf]
            if problems.solution(result) is None:
                return [*found, -np.inf]
            found.append(result.bound)
    return found
