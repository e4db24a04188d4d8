"""One set, and every way to give it. It is drawn at size 1, and then put into the user's units."""

import itertools
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import ConvexHull

import hz_engine as hz
from tests.loops import bare, box


@dataclass(frozen=True)
class Units:
    """A state is `scale` times the point of size 1, plus `origin`."""

    scale: np.ndarray
    origin: np.ndarray

    @classmethod
    def drawn(cls, random, dim):
        scale = np.full(dim, 10.0 ** random.integers(-6, 10))
        if random.random() < 0.2:
            scale[0] = 10.0 ** np.clip(np.log10(scale[0]) + random.integers(-6, 7), -6, 9)
        origin = scale * (np.arange(dim) == 0) * random.choice([0, 0, 0, 1e3, 1e6])
        return cls(scale, np.minimum(origin, 1e10))

    def states(self, points):
        return points * self.scale + self.origin

    def points(self, states):
        return (states - self.origin) / self.scale

    def faces(self, H, h):
        return H / self.scale, h + H @ (self.origin / self.scale)


@dataclass(frozen=True)
class Shape:
    """A union of the hulls of some arrays of points."""

    pieces: tuple
    #: For a zonotope, its generators and its centre.
    zonotope: tuple | None = None

    def faces(self):
        for points in self.pieces:
            lower, upper, axes = points.min(axis=0), points.max(axis=0), np.eye(points.shape[1])
            if ((points == lower) | (points == upper)).all():
                yield np.vstack([axes, -axes]), np.r_[upper, -lower]
            else:
                H = np.unique(ConvexHull(points).equations[:, :-1].round(13), axis=0)
                yield H, (points @ H.T).max(axis=0)

    def depth(self, points):
        """Positive inside a piece, and negative outside all."""
        return np.max([(h - points @ H.T).min(axis=-1) for H, h in self.faces()], axis=0)

    def samples(self, random, count):
        """Return points of the set, many of them near its vertices."""
        chosen = (self.pieces[k] for k in random.integers(len(self.pieces), size=count))
        weights = ((random.dirichlet(np.full(len(each), 0.1)), each) for each in chosen)
        return np.array([(0.999 * w + 0.001 / len(w)) @ each for w, each in weights])

    @property
    def reach(self):
        return max(np.abs(each).max() for each in self.pieces)


def corners(lower, upper):
    return np.array(list(itertools.product(*zip(lower, upper, strict=True))))


def convex(random, centre, size):
    dim, kind = centre.size, random.integers(4)
    if kind == 0:
        radii = size * random.uniform(0.3, 1, dim)
        return Shape((corners(centre - radii, centre + radii),))
    if kind == 1:
        G = size / 2 * random.normal(size=(dim, dim + random.integers(2)))
        points = corners(-np.ones(G.shape[1]), np.ones(G.shape[1])) @ G.T + centre
        return Shape((points[ConvexHull(points).vertices],), (G, centre))
    points = random.normal(size=(dim + 1 + random.integers(4), dim))
    points = centre + size * points / np.linalg.norm(points, axis=1, keepdims=True)
    return Shape((points[ConvexHull(points).vertices],))


def pair(random, centre, size):
    shifts = size / 2 * random.normal(size=(2, centre.size))
    return Shape(tuple(convex(random, centre + each, size).pieces[0] for each in shifts))


def lanes(random, centre, size):
    """Two boxes on either side of a wall. Their far ends stand for no end."""
    far, wall = 10.0 ** random.integers(2, 10), size * 10.0 ** -random.integers(4)
    along = np.arange(centre.size) == 0
    middle = centre + along * size * random.normal()
    lower, upper = middle - np.where(along, far, size), middle + np.where(along, far, size)
    left, right = (
        np.where(along, middle - wall / 2, upper),
        np.where(along, middle + wall / 2, lower),
    )
    return Shape((corners(lower, left), corners(right, upper)))


def by_faces(shape, units, random=None):
    return [hz.Polyhedron.from_halfspaces(*units.faces(H, h)) for H, h in shape.faces()]


def by_vertices(shape, units, random=None):
    return [hz.HybridZonotope.from_vertices(units.states(each)) for each in shape.pieces]


def by_generators(shape, units, random):
    if shape.zonotope is None:
        # The same set by way of a map, which no longer has the user's numbers for faces.
        unit = hz.HybridZonotope.union_of(list(map(hz.HybridZonotope.from_vertices, shape.pieces)))
        return [np.diag(units.scale) @ unit + units.origin]
    G, centre = shape.zonotope
    return [hz.HybridZonotope.from_zonotope(G * units.scale[:, None], units.states(centre))]


def by_tiles(shape, units, random):
    """Simplices that fan out from a point in each piece."""
    tiles = []
    for points in shape.pieces:
        hull = ConvexHull((points - points.mean(axis=0)) / np.ptp(points, axis=0))
        apex = random.dirichlet(np.full(len(points), 3.0)) @ points
        tiles += [np.vstack([apex, points[each]]) for each in hull.simplices]
    return by_vertices(Shape(tuple(tiles)), units)


def by_cutting(shape, units, random):
    """A box that stands for the whole space, cut down to each piece."""
    far = np.full(units.scale.size, max(10.0 ** random.integers(1, 10), 2 * shape.reach))
    world = box(units.states(-far), units.states(far))
    return [world & each for each in by_faces(shape, units)]


def by_network(shape, units, random):
    """The image under a network that changes nothing, so that its pieces must be searched for."""
    axes = np.eye(units.scale.size)
    weights = [np.vstack([axes, -axes]), np.hstack([axes, -axes])]
    same = hz.Network(weights, [np.r_[-units.origin, units.origin], units.origin])
    whole = hz.HybridZonotope.union_of(by_vertices(shape, units))
    return [hz.forward_sets(hz.ClosedLoop(same), whole, 1)[1]]


def saved(suffix):
    def through(Z):
        with tempfile.TemporaryDirectory() as folder:
            Z.save(path := Path(folder, f"set.{suffix}"))
            return hz.HybridZonotope.load(path)

    return through


WAYS = by_faces, by_vertices, by_generators, by_tiles, by_cutting, by_network
FORMS = {"list": None, "union": lambda Z: Z, "matrices": bare}
FORMS |= {suffix: saved(suffix) for suffix in ("npz", "json", "mat")}


def given(shape, units, way, form, random):
    members = way(shape, units, random)
    if FORMS[form] is None:
        return members
    sets = [
        hz.HybridZonotope.from_polyhedron(each) if isinstance(each, hz.Polyhedron) else each
        for each in members
    ]
    return FORMS[form](hz.HybridZonotope.union_of(sets))
