"""Convex polytopes in exact rational arithmetic, by the double description method.

Nothing here comes from the engine, and nothing is rounded. A rational vector is kept as whole
numbers over one denominator, which comes last: (x, w) is the point x / w, and as a face, (a, b)
is the half-space a · x + b ≥ 0.
"""

from fractions import Fraction
from functools import cached_property
from itertools import product
from math import factorial, gcd, lcm
from operator import mul


def whole(values):
    """Return whole numbers in the ratios of these floats or fractions."""
    ratios = [value.as_integer_ratio() for value in values]
    common = lcm(*(below for _, below in ratios))
    return tuple(above * (common // below) for above, below in ratios)


def dot(first, second):
    return sum(map(mul, first, second))


def lowest(vector):
    divisor = gcd(*vector) or 1
    return tuple(entry // divisor for entry in vector)


def at_most(normal, offset):
    """Return the face normal · x ≤ offset."""
    return whole([*(-entry for entry in normal), offset])


def opposite(face):
    return tuple(-entry for entry in face)


def widened(face, slack):
    """Move a face out until it holds all points within `slack` of it in every coordinate."""
    return whole([*face[:-1], face[-1] + Fraction(slack) * sum(map(abs, face[:-1]))])


def _between(a, first, b, second):
    return lowest([a * y - b * x for x, y in zip(first, second, strict=True)])


def _clipped(rays, face, bit):
    """Cut a cone. Each ray comes with a mask of the faces that it lies on."""
    heights = [(dot(face, ray), ray, mask) for ray, mask in rays]
    kept = [(ray, mask if height else mask | bit) for height, ray, mask in heights if height >= 0]
    inside, outside = [h for h in heights if h[0] > 0], [h for h in heights if h[0] < 0]
    for (a, first, on_first), (b, second, on_second) in product(inside, outside):
        shared = on_first & on_second
        # Two rays span an edge if no third lies on all the faces that they share.
        if sum(mask & shared == shared for _, mask in rays) == 2:
            kept.append((_between(a, first, b, second), shared | bit))
    return kept


def _cone(faces, size):
    """Return the lines, and the rays with their masks, of the cone inside these faces."""
    lines, rays = [tuple(int(i == j) for j in range(size)) for i in range(size)], []
    for k, face in enumerate(faces):
        bit = 1 << k
        crossing = next((line for line in lines if dot(face, line)), None)
        if crossing is None:
            rays = _clipped(rays, face, bit)
            continue
        lines.remove(crossing)
        up = crossing if dot(face, crossing) > 0 else opposite(crossing)
        height = dot(face, up)
        lines = [_between(height, up, dot(face, line), line) for line in lines]
        rays = [(_between(height, up, dot(face, ray), ray), mask | bit) for ray, mask in rays]
        rays.append((up, bit - 1))
    return lines, rays


class Polytope:
    """The affine image of a polytope, as the images of its vertices with the faces they lie on."""

    def __init__(self, corners):
        self.corners = corners

    @classmethod
    def inside(cls, faces):
        """Return the bounded set inside these faces."""
        size = len(faces[0])
        lines, rays = _cone([(0,) * (size - 1) + (1,), *faces], size)
        corners = [(ray, mask) for ray, mask in rays if ray[-1]]
        assert not corners or (not lines and len(corners) == len(rays)), "unbounded"
        return cls(corners)

    @classmethod
    def box(cls, lower, upper):
        result = cls([((1,), 0)])
        for ends in zip(lower, upper, strict=True):
            result *= cls([(whole([end, 1]), 1 << k) for k, end in enumerate(sorted({*ends}))])
        return result

    @classmethod
    def hull(cls, points):
        return cls([(whole([*point, 1]), 0) for point in points]).tidied()

    def __bool__(self):
        return bool(self.corners)

    def __mul__(self, other):
        """Return the Cartesian product."""
        shift = other._bits
        return Polytope(
            [
                (lowest([*(x * q[-1] for x in p[:-1]), *(y * p[-1] for y in q)]), m << shift | n)
                for (p, m), (q, n) in product(self.corners, other.corners)
            ]
        )

    @cached_property
    def points(self):
        """The vertices as fractions, and maybe other points of the set."""
        return [[Fraction(x, point[-1]) for x in point[:-1]] for point in self._distinct]

    @cached_property
    def faces(self):
        planes, facets = self._dual
        return [*planes, *map(opposite, planes), *(facet for facet, _ in facets)]

    def tidied(self):
        """Return the same set with its own vertices and faces."""
        return Polytope.inside(self.faces)

    def mapped(self, rows):
        """Return the image under `rows`, which `affine` makes."""
        return Polytope([(lowest([dot(row, p) for row in rows]), m) for p, m in self.corners])

    def heights(self, face):
        return [dot(face, point) for point, _ in self.corners]

    def cut(self, *faces):
        corners = self.corners
        for k, face in enumerate(faces):
            corners = _clipped(corners, face, 1 << (self._bits + k))
        return Polytope(corners)

    def without(self, faces):
        """Return the closure of what is outside these faces, as parts that do not overlap."""
        if not self.cut(*faces):
            return [self]
        parts, rest = [], self
        for face in faces:
            if min(rest.heights(face)) < 0:
                parts.append(rest.cut(opposite(face)))
                rest = rest.cut(face)
        return parts

    def volume(self):
        if self._dual[0]:
            return Fraction(0)
        total = Fraction(0)
        for apex, *others in _simplices(self.tidied().corners):
            edges = [
                [Fraction(x, p[-1]) - Fraction(y, apex[-1]) for x, y in zip(p, apex, strict=True)]
                for p in others
            ]
            total += abs(_determinant([edge[:-1] for edge in edges])) / factorial(len(edges))
        return total

    @cached_property
    def _bits(self):
        return max((mask.bit_length() for _, mask in self.corners), default=0)

    @cached_property
    def _distinct(self):
        return list(dict.fromkeys(lowest(point) for point, _ in self.corners))

    @cached_property
    def _dual(self):
        return _cone(self._distinct, len(self._distinct[0]))


def affine(matrix, shift=None):
    """Return x ↦ matrix x + shift as whole rows that act on (x, w)."""
    shift, size = shift or [0] * len(matrix), len(matrix[0]) + 1
    entries = [entry for row, last in zip(matrix, shift, strict=True) for entry in (*row, last)]
    flat = whole([*entries, *[0] * (size - 1), 1])
    return [flat[start : start + size] for start in range(0, len(flat), size)]


def _simplices(corners):
    """Triangulate, by joining one vertex to the triangulations of the facets that miss it."""
    (apex, _), everything = corners[0], frozenset(range(len(corners)))
    if len(corners) == 1:
        return [[apex]]
    bits = range(max(mask.bit_length() for _, mask in corners))
    faces = {frozenset(k for k in everything if corners[k][1] >> bit & 1) for bit in bits}
    faces -= {everything}
    facets = [face for face in faces if 0 not in face and not any(face < other for other in faces)]
    return [[apex, *rest] for facet in facets for rest in _simplices([corners[k] for k in facet])]


def _determinant(rows):
    if not rows:
        return 1
    minors = ([row[:k] + row[k + 1 :] for row in rows[1:]] for k in range(len(rows)))
    return sum((-1) ** k * rows[0][k] * _determinant(minor) for k, minor in enumerate(minors))
