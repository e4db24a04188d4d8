"""What a description means, on the exact values of its floats. A set is a list of polytopes.

With a `slack`, every constraint is loosened by that much. The engine may err outward, and a cut
that misses a flat set by a rounding error may keep all of it; the loosened set says how far.
"""

from fractions import Fraction
from itertools import product

from tests.oracle.polytopes import Polytope, affine, at_most, dot, opposite, widened


def pieces(description, slack=0):
    """Return the convex pieces of a bounded set."""
    return [piece for piece in _pieces(description, slack) if piece]


def region(description, slack=0):
    """Return the faces of each convex piece of a set, which may be unbounded."""
    if description[0] in ("polyhedron", "halfspaces"):
        members = [list(map(at_most, *description[1:]))]
    else:
        members = [piece.faces for piece in pieces(description, slack)]
    return [[widened(face, slack) for face in faces] for faces in members] if slack else members


def meet(parts, members, before=0):
    """Return what of the parts lies in a region, whose coordinates come after `before` others."""
    padded = [[(0,) * before + face for face in faces] for faces in members]
    return [cut for part, faces in product(parts, padded) if (cut := part.cut(*faces))]


def outside(parts, members):
    """Return the closure of what of the parts is not in a region."""
    for faces in members:
        parts = [rest for part in parts for rest in part.without(faces)]
    return parts


def volume(parts):
    solid = [part.tidied() for part in parts if part.volume()]
    fresh = (outside([part], [p.faces for p in solid[:k]]) for k, part in enumerate(solid))
    return sum(rest.volume() for each in fresh for rest in each)


def support(parts, direction):
    exact = [Fraction(entry) for entry in direction]
    return max((dot(exact, p) for part in parts for p in part.points), default=float("-inf"))


def cube(point, radius):
    centre, radius = [Fraction(entry) for entry in point], Fraction(radius)
    return Polytope.box([x - radius for x in centre], [x + radius for x in centre])


def ball(point, radius, norm):
    """Return the faces of a ball in the norm 1 or inf."""
    centre = [Fraction(entry) for entry in point]
    axes = [row for axis in _eye(len(centre)) for row in (axis, opposite(axis))]
    normals = product([-1, 1], repeat=len(centre)) if norm == 1 else axes
    return [at_most(normal, dot(normal, centre) + Fraction(radius)) for normal in normals]


def near(parts, point, radius, norm=float("inf")):
    return bool(meet(parts, [ball(point, radius, norm)]))


def successors(loop, parts, kept=0):
    """Take one step, for all noise, in the coordinates that come after the first `kept`."""
    if not parts:
        return []
    n = _dim(parts) - kept
    if loop[0] == "learned":
        _, network, process = loop
        parts = _through(network, parts, kept)
    else:
        _, A, B, c, network, saturation, process, sensor = loop
        parts = _plus(_doubled(parts, kept), sensor, kept + n)
        parts = _activated(_through(network, parts, kept + n), [*saturation, 0], kept + n)
        parts = _mapped(parts, [[*a, *b] for a, b in zip(A, B, strict=True)], c, kept)
    return _plus(parts, process, kept)


def first_failure(problem):
    """Return the first step at which some trajectory breaks the property, or None."""
    _, loop, first, horizon, initial, role, sets = problem
    parts, members = pieces(initial), [faces for each in sets for faces in region(each)]
    for step in range(horizon + 1):
        parts = _small(successors(loop, parts)) if step else parts
        checked = step == horizon if role == "goal" else step >= first
        if checked and (meet if role == "unsafe" else outside)(parts, members):
            return step
    return None


def _pieces(description, slack):
    match description:
        case ("box", lower, upper):
            return [Polytope.box(lower, upper)]
        case ("zonotope", G, c):
            return _small(_mapped([cube([0] * len(G[0]), 1)], G, c))
        case ("vertices", points):
            return [Polytope.hull(points)]
        case ("halfspaces", _, _):
            return [Polytope.inside(faces) for faces in region(description, slack)]
        case ("matrices", *matrices):
            return _hybrid_zonotope(*matrices, Fraction(slack))
        case ("bare", Z):
            return pieces(Z, slack)
        case ("map", M, Z):
            return _mapped(pieces(Z, slack), M)
        case ("shift", Z, v):
            return _mapped(pieces(Z, slack), _eye(len(v)), v)
        case ("sum", Z, W):
            return _plus(pieces(Z, slack), W, 0, slack)
        case ("union" | "sharp", Z, W):
            return pieces(Z, slack) + pieces(W, slack)
        case ("intersection", Z, W):
            return meet(pieces(Z, slack), region(W, slack))
        case ("product", Z, W):
            return [p * q for p, q in product(pieces(Z, slack), pieces(W, slack))]
        case ("slice", Z, dims, values):
            return [_sliced(part, dims, values, slack) for part in pieces(Z, slack)]
        case ("project", Z, dims):
            return _chosen(pieces(Z, slack), dims)
        case ("graph", network, Z, _):
            parts = pieces(Z, slack)
            return parts and _through(network, _doubled(parts), _dim(parts))
        case ("forward", loop, initial, steps, _):
            parts = pieces(initial, slack)
            for _ in range(steps):
                parts = _small(successors(loop, parts))
            return parts
        case ("backward", loop, target, domain, steps, _):
            return _backward(loop, region(target, slack), pieces(domain, slack), steps, slack)
    raise ValueError(f"not a bounded set: {description}")


def _hybrid_zonotope(Gc, Gb, c, Ac, Ab, b, slack):
    def beside(left, right):
        return [[*row, *more] for row, more in zip(left, right, strict=True)] if right else left

    faces = []
    for row, side in zip(beside(Ac, Ab), b, strict=True):
        faces += [at_most(row, Fraction(side) + slack)]
        faces += [opposite(at_most(row, Fraction(side) - slack))]
    choices = product([-1, 1], repeat=len(Gb[0]) if Gb else 0)
    factors = [cube([0] * len(Gc[0]), 1) * cube(signs, 0) for signs in choices]
    return _mapped(meet(factors, [faces]), beside(Gc, Gb), c)


def _sliced(part, dims, values, slack):
    eye = _eye(_dim([part]))
    faces = [at_most(eye[axis], value) for axis, value in zip(dims, values, strict=True)]
    return part.cut(*(widened(each, slack) for face in faces for each in (face, opposite(face))))


def _backward(loop, members, domain, steps, slack):
    if not domain:
        return []
    n = _dim(domain)
    transitions = successors(loop, _doubled(domain), n)
    for _ in range(steps):
        parts = _small(_chosen(meet(transitions, members, n), range(n)))
        members = [[widened(face, slack) for face in part.faces] for part in parts]
    return parts


def _through(network, parts, kept):
    for W, b, kink in zip(*network[1:], strict=True):
        parts = _activated(_mapped(parts, W, b, kept), kink, kept)
    return parts


def _activated(parts, kink, kept):
    """Apply the activation that is z between two limits, and has a slope beyond them."""
    lower, upper, slope = kink
    eye = _eye(_dim(parts))
    for axis in range(kept, len(eye)):
        finished = []
        for limit, sign in ((lower, 1), (upper, -1)):
            if limit is None:
                continue
            beyond = at_most([sign * entry for entry in eye[axis]], sign * limit)
            ranges = [(part, part.heights(beyond)) for part in parts]
            # A piece that only touches the limit is not split, so that none is there twice.
            bent = [part.cut(beyond) for part, heights in ranges if max(heights) > 0]
            straight = [part for part, heights in ranges if min(heights) < 0 or not any(heights)]
            M = [[slope * x for x in row] if k == axis else row for k, row in enumerate(eye)]
            shift = [x * (1 - Fraction(slope)) * Fraction(limit) for x in eye[axis]]
            finished += _mapped(bent, M, shift)
            parts = [part.cut(opposite(beyond)) for part in straight]
        parts = parts + finished
    return parts


def _plus(parts, description, kept, slack=0):
    """Add a set, if there is one, to the coordinates that come after the first `kept`."""
    if description is None or not parts:
        return parts
    pairs = [p * q for p, q in product(parts, pieces(description, slack))]
    return _small(_mapped(pairs, [row + row for row in _eye(_dim(parts) - kept)], None, kept))


def _mapped(parts, M, shift=None, kept=0):
    top = [row + [0] * len(M[0]) for row in _eye(kept)]
    rows = affine(top + [[0] * kept + row for row in M], shift and [0] * kept + shift)
    return [part.mapped(rows) for part in parts]


def _chosen(parts, dims):
    return parts and _mapped(parts, [_eye(_dim(parts))[axis] for axis in dims])


def _doubled(parts, kept=0):
    return _chosen(parts, [*range(_dim(parts)), *range(kept, _dim(parts))])


def _small(parts):
    return [part.tidied() if len(part.corners) > 12 else part for part in parts]


def _dim(parts):
    return len(parts[0].corners[0][0]) - 1


def _eye(size):
    return [[int(i == j) for j in range(size)] for i in range(size)]
