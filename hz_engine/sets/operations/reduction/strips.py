"""A convex set of few generators around another: a box, cut by strips l ≤ normal · x ≤ u.

A strip costs one generator and one constraint. Any normals give an outer set, since the offsets
are bounds on support values; the choice of them only decides how tight it is.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hz_engine.errors import InputError
from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import BlockSum, Leaf
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import FORMED, ROUNDING, VERTEX
from hz_engine.programs import description as d
from hz_engine.sets.form import Factors, Form, Image
from hz_engine.sets.operations import identities

#: A direction is flat if the spokes' squares along it are below this share of their sum.
_FLAT = 1e-12
#: The weight of directions that no factor suggests, beside the best one that a factor does.
_SPARE = 0.1
#: Up to this condition number, `ROUNDING` covers the errors of an inverse.
_MAX_CONDITION = 100.0


@dataclass(frozen=True, eq=False)
class Body:
    """A set, as far as it is needed to enclose it."""

    #: Bounds on the support values of rows, −inf for an empty set, and points of it or NaN.
    supports: Callable[[Floats], tuple[Floats, Floats]]
    #: Columns that span the set as the generators of an ellipsoid would. A guess will do.
    spokes: Floats
    #: Whether the bounds are the support values, but for rounding.
    tight: bool

    @classmethod
    def around(cls, points: Floats, error: Floats) -> "Body":
        """Return the hull of points that may be off by `error` in each coordinate."""

        def supports(directions: Floats) -> tuple[Floats, Floats]:
            heights = directions @ points.T
            return heights.max(axis=1) + np.abs(directions) @ error, points[heights.argmax(axis=1)]

        return cls(supports, (points - points.mean(axis=0)).T, tight=True)

    @classmethod
    def hull(cls, bodies: Sequence["Body"], boxes: Sequence[Floats]) -> "Body":
        """Return the hull of bodies that have points, given the two corners of each one's box."""

        def supports(directions: Floats) -> tuple[Floats, Floats]:
            bounds, points = map(
                np.array, zip(*(b.supports(directions) for b in bodies), strict=True)
            )
            return bounds.max(axis=0), points[bounds.argmax(axis=0), np.arange(len(directions))]

        centres = np.mean(boxes, axis=1)
        spokes = np.hstack([(centres - centres.mean(axis=0)).T, *(each.spokes for each in bodies)])
        return cls(supports, spokes, all(each.tight for each in bodies))

    def mapped(self, M: Floats, error: Floats) -> "Body":
        """Return the image, with room for this error in each of its coordinates."""

        def supports(directions: Floats) -> tuple[Floats, Floats]:
            bounds, points = self.supports(directions @ M)
            return bounds + np.abs(directions) @ error, points @ M.T

        return Body(supports, M @ self.spokes, tight=False)


def enclosure(body: Body, size: int) -> Form:
    """Return a convex set with at most `size` generators that holds the body."""
    n = len(body.spokes)
    return _upright(body, size) if size >= 2 * n else _turned(body, size)


def bases(spokes: Floats, magnitudes: Floats) -> list[tuple[Floats, Floats]]:
    """Return bases, as columns, with their inverses: of the spokes' axes, and of near faces."""
    # The floor keeps the rounding of a nearly constant coordinate out of the others.
    scale = np.maximum(np.abs(spokes).max(axis=1, initial=1e-150), 1e-4 * magnitudes)[:, None]
    scaled, n = spokes / scale, len(spokes)
    turn = np.linalg.svd(scaled, full_matrices=scaled.shape[1] < n)[0]
    found = [(scale * turn, (turn / scale).T)]
    faces = _normals(scaled, n, boxed=False)
    if len(faces) == n and np.linalg.cond(faces) < _MAX_CONDITION:
        found.append((scale * np.linalg.inv(faces), faces / scale.T))
    return found


def log_volume(basis: Floats, radii: Floats) -> float:
    return float(np.linalg.slogdet(basis)[1] + np.log(np.maximum(radii, 1e-300)).sum())


def around_polygon(corners: Sequence[Sequence[float]], error: Sequence[float], size: int) -> Form:
    """Return strips around corners that go round a polygon, along the edges that matter most.

    Such an edge spans a large share of every strip that has been chosen before it.
    """
    (ex, ey), following = error, [*corners[1:], corners[0]]
    edges = [(u - x, v - y) for (x, y), (u, v) in zip(corners, following, strict=True)]
    shares, normals = [1.0] * len(edges), [(1.0, 0.0), (0.0, 1.0)]
    lower: list[float] = []
    upper: list[float] = []
    for k in range(size):
        if k > 1:
            if (most := max(shares)) > 1e-9:
                x, y = edges[shares.index(most)]
            else:
                # Other directions fill the places that are left, so that the size is steady.
                x, y = (upper[0] - lower[0]) * math.cos(k), (upper[1] - lower[1]) * math.sin(k)
            length = max(abs(x), abs(y))
            normals.append((y / length, -x / length))
        a, b = normals[k]
        heights, slack = [a * x + b * y for x, y in corners], abs(a) * ex + abs(b) * ey
        lower.append(min(heights) - slack)
        upper.append(max(heights) + slack)
        width = upper[k] - lower[k]
        shares = [
            min(s, abs(a * x + b * y) / width) for s, (x, y) in zip(shares, edges, strict=True)
        ]
    return _between(np.array(normals), np.array(lower), np.array(upper), tight=True)


def _upright(body: Body, size: int) -> Form:
    n = len(body.spokes)
    directions = np.concatenate([np.eye(n), _normals(body.spokes, size - n)])
    bounds = body.supports(np.concatenate([directions, -directions]))[0]
    if bounds.min() == -np.inf:
        return identities.empty(n)
    count = len(directions)
    return _between(directions, -bounds[count:], bounds[:count], tight=body.tight)


def _between(directions: Floats, lower: Floats, upper: Floats, *, tight: bool) -> Form:
    """Return {x : lower ≤ directions x ≤ upper}. The first directions are the axes."""
    n = directions.shape[1]
    normals = directions[n:]
    faces = np.concatenate([normals, -normals]), np.concatenate([upper[n:], -lower[n:]])
    description = d.Polytope(Polyhedron(lower[:n], upper[:n], *faces), tight)
    radii, middle = (upper - lower) / 2, (upper + lower) / 2
    terms = np.abs(directions).dot(np.maximum(upper, -lower)[:n])
    radii += 2 * FORMED * terms
    # Row k says that direction k's height is its middle, plus its radius times its own factor.
    rows = np.zeros((radii.size, radii.size))
    rows.flat[:: radii.size + 1] = -radii
    rows[:, :n] = directions * radii[:n]
    image = Image.of(Leaf(rows[:n]), BlockSum((n, 0)), middle[:n], terms[:n])
    if not len(normals):
        return Form(image, Factors.free(n), description)
    sides = blocks.column(middle[n:] - normals.dot(middle[:n]))
    errors = blocks.column(terms[n:]), max(terms.tolist())
    return Form(
        image, Factors(Leaf(rows[n:]), BlockSum((len(normals), 0)), sides, *errors), description
    )


def _turned(body: Body, size: int) -> Form:
    """With few strips the box matters, so it is turned along the set if that makes it smaller."""
    n = len(body.spokes)
    eye = np.eye(n)
    if (found := _extents(body, eye)) is None:
        return identities.empty(n)
    radii, magnitudes, points = found
    spokes = body.spokes
    if size < n and not np.isnan(points).any():
        spokes = (points - points.mean(axis=0)).T
    least = log_volume(eye, radii) - 1e-3 if size >= n else np.inf
    best: tuple[Floats, Body] | None = None
    for basis, inverse in bases(spokes, magnitudes)[: 1 + (size >= n)]:
        local = body.mapped(inverse, ROUNDING * np.abs(inverse) @ magnitudes)
        if (found := _extents(local, eye)) is None:
            return identities.empty(n)
        if (volume := log_volume(basis, found[0])) < least:
            least, best = volume, (basis, local)
    if best is None:
        return _upright(body, size)
    turned = identities.affine(best[0], _upright(best[1], max(size, n)), np.zeros(n))
    return turned if size >= n else _flattened(turned, size, magnitudes)


def _extents(body: Body, axes: Floats) -> tuple[Floats, Floats, Floats] | None:
    """Return the radii of the body's box, the sizes of its coordinates, and points on its sides."""
    bounds, points = body.supports(np.concatenate([axes, -axes]))
    if bounds.min() == -np.inf:
        return None
    sides = bounds.reshape(2, -1)
    return sides.mean(axis=0), np.abs(sides).max(axis=0), points


def _flattened(box: Form, size: int, magnitudes: Floats) -> Form:
    """Leave out of the matrices the generators that are only rounding, and record them as such."""
    if box.n_constraints:
        return box
    G = blocks.dense(box.image.Gc)
    # Far from the origin only rounding grows, and not the errors of linear programs.
    errors = 20 * (VERTEX * np.abs(G).sum(axis=1) + ROUNDING * magnitudes)
    real = (np.abs(G) > np.minimum(errors, VERTEX * magnitudes)[:, None] + 1e-150).any(axis=0)
    if (rank := int(real.sum())) > size:
        raise InputError(
            f"n_continuous is {size}, but the set spans {rank} dimensions; expected {rank} or more"
        )
    terms = box.image.terms + np.abs(G[:, ~real]).sum(axis=1) / FORMED
    image = replace(box.image, Gc=blocks.leaf(G[:, real])).with_terms(terms)
    return Form(image, Factors.free(rank), box.description)


def _normals(spokes: Floats, count: int, *, boxed: bool = True) -> Floats:
    """Choose normals: first across a flat set, then those of near faces, at wide angles.

    Where the spokes' ellipsoid is a ball, the bound on a factor is a face at right angles to its
    spoke, and the longer the spoke, the nearer the face. For a set given by faces that is exact.
    """
    lengths = np.sqrt((spokes * spokes).sum(axis=1))
    moving = lengths > 1e-150
    if not moving.all():
        found = _normals(spokes[moving], count, boxed=boxed) if moving.any() else np.empty((0, 0))
        return np.asarray(found @ np.eye(moving.size)[moving])
    n = len(spokes)
    if not count or n < 2:
        return np.empty((0, n))
    scaled = spokes / lengths[:, None]
    squares, turn = np.linalg.eigh(scaled @ scaled.T)
    flat = int(squares.searchsorted(_FLAT * n))
    roots, along = np.sqrt(squares[flat:]), turn[:, flat:]
    suggested = scaled.T @ along / roots
    options = np.concatenate([along * roots, suggested, _scattered(count + 4, n - flat)])
    weights = (options * options).sum(axis=1)
    units = options / np.sqrt(weights + 1e-300)[:, None]
    weights[-count - 4 :] = _SPARE * weights[n : -count - 4].max()
    # The first n are the axes, which a box has already.
    weights[:n] = 0.0
    free, chosen = 1 - boxed * np.square(units[:n] @ units.T).max(axis=0), []
    for _ in range(count - flat):
        best = (weights * free).argmax()
        if free[best] < 1e-9:
            break
        chosen.append(best)
        free = np.minimum(free, 1 - np.square(units.dot(units[best])))
    normals = np.concatenate([turn[:, :flat].T[:count], units[chosen] / roots @ along.T]) / lengths
    return np.asarray(normals / np.abs(normals).max(axis=1, keepdims=True))


@lru_cache(maxsize=16)
def _scattered(count: int, dim: int) -> Floats:
    return np.random.default_rng(0).normal(size=(count, dim))
