"""Putting questions to the engine, and holding its answers against the exact ones.

Where the contract is one-sided, so is the judgement: nothing of the exact set may be lost, and
what is gained must lie in the loosened set. Each check raises `Fault`, or lets the engine's
`UndecidedError` through.
"""

import math
from fractions import Fraction
from functools import cached_property

import numpy as np

import hz_engine as hz
from tests.oracle import exact

#: The documented tolerance of membership, containment and counterexamples.
TOLERANCE = 1e-6
#: A question that takes longer counts as undecided.
SECONDS = 0.5
METHODS = ("auto", "milp", "paper", "relaxed")


class Fault(AssertionError):
    """A wrong answer. `kind` is the same for all that are wrong in the same way."""

    def __init__(self, kind, details):
        super().__init__(f"{kind}: {details}")
        self.kind = kind


def require(holds, kind, details=""):
    if not holds:
        raise Fault(kind, details)


def magnitude(part):
    """Return the largest number in a description, or 1."""
    if isinstance(part, list | tuple):
        return max([1.0, *map(magnitude, part)])
    return abs(part) if isinstance(part, float) else 1.0


class Subject:
    """One set: as the engine has it, exactly, and loosened by ten times the solvers' tolerance."""

    def __init__(self, described):
        self.description = described.description
        self.engine = described.build()
        self.pieces = exact.pieces(self.description)
        self.rounding = 1e-12 * magnitude(self.description)
        self.slack = 10 * TOLERANCE + 1e4 * self.rounding

    @cached_property
    def loosened(self):
        return exact.pieces(self.description, self.slack)

    def nearly_holds(self, point):
        return exact.near(self.pieces, point, self.slack) or exact.near(
            self.loosened, point, 2 * self.slack
        )

    def probe(self, random):
        """Return a vertex or the middle of two, as floats, and maybe moved."""
        points = [p for piece in self.pieces for p in piece.points] or [[0] * self.engine.dim]
        first = random.choice(points)
        second = random.choice([first, first, random.choice(points)])
        reach = random.choice([0, 0, 0, 1e-7, 1e-3, 0.3])
        middle = [float((x + y) / 2) for x, y in zip(first, second, strict=True)]
        return [x + reach * random.choice([-1, 0, 1]) for x in middle]

    def check_bound(self, name, direction, bound):
        true = exact.support(self.pieces, direction)
        details = f"{bound!r} along {direction}; exactly {float(true)!r}"
        require(bound >= float(true) - self.rounding, f"{name} is inward", details)
        require(bound >= true, f"{name} is inward by a rounding error", details)
        room = self.slack * (1 + sum(map(abs, direction)))
        little = bound <= true + room or bound <= exact.support(self.loosened, direction) + room
        require(little, f"{name} is far outward", details)


def emptiness(Z, _):
    point = Z.engine.find_point(time_limit=SECONDS)
    if point is None:
        require(not Z.pieces, "a set with points is called empty")
    else:
        require(Z.nearly_holds(point.tolist()), "find_point is outside the set", point.tolist())


def membership(Z, random):
    point, tolerance = Z.probe(random), random.choice([TOLERANCE, TOLERANCE, 0.0])
    details = f"{point} with tolerance {tolerance}"
    if Z.engine.contains(point, tolerance=tolerance, time_limit=SECONDS):
        require(Z.nearly_holds(point), "contains a far point", details)
    else:
        require(not exact.near(Z.pieces, point, tolerance), "contains denies a point", details)


def support(Z, random):
    direction = [random.choice([1.0, -1.0, 0.0, 0.1, -0.3, 3.0]) for _ in range(Z.engine.dim)]
    (value,), (point,) = Z.engine.support_points([direction], time_limit=SECONDS)
    Z.check_bound("support", direction, float(value))
    if value > -math.inf:
        details = f"{point.tolist()} along {direction}"
        require(Z.nearly_holds(point.tolist()), "a support point is outside the set", details)
        attained = point @ direction >= value - 10 * Z.slack
        require(attained, "a support point falls short of the value", details)


def bounding_box(Z, _):
    lower, upper = Z.engine.bounding_box(time_limit=SECONDS)
    for axis, low, high in zip(np.eye(Z.engine.dim), lower.tolist(), upper.tolist(), strict=True):
        Z.check_bound("bounding_box", axis.tolist(), high)
        Z.check_bound("bounding_box", (-axis).tolist(), -low)


def nearest_point(Z, random):
    point, norm = Z.probe(random), random.choice([math.inf, 1])
    found = Z.engine.nearest_point(point, norm, time_limit=SECONDS)
    if found is None:
        require(not Z.pieces, "nearest_point finds no point", f"from {point}")
        return
    details = f"{found.tolist()} from {point} in the norm {norm}"
    require(Z.nearly_holds(found.tolist()), "nearest_point is outside the set", details)
    less = float(np.linalg.norm(found - point, norm)) - Z.slack
    nearer = less >= 0 and exact.near(Z.pieces, point, less, norm)
    require(not nearer, "nearest_point is not the nearest", details)


def volume(Z, _):
    found, true = Z.engine.volume(time_limit=SECONDS), exact.volume(Z.pieces)
    details, room = f"{found!r}; exactly {float(true)!r}", (1e-7 + 100 * Z.rounding) * (1 + true)
    require(found >= true - room, "volume is too small", details)
    little = found <= true + room or found <= exact.volume(Z.loosened) + room
    require(little, "volume is too large", details)


QUERIES = (emptiness, membership, support, bounding_box, nearest_point, volume)


def containment(Z, W):
    point = Z.engine.find_point_outside(W.engine, time_limit=SECONDS)
    if point is None:
        left = exact.outside(Z.pieces, exact.region(W.description))
        left = left and exact.outside(left, exact.region(W.description, W.slack))
        require(not left, "a set that sticks out is called a subset")
        return
    point = point.tolist()
    require(Z.nearly_holds(point), "find_point_outside is not in the first set", point)
    # The tolerance moves faces, and along a diagonal that is less in each coordinate.
    inside = exact.near(W.pieces, point, TOLERANCE / 4)
    require(not inside, "find_point_outside is in the second set", point)


def reduction(Z, described):
    """Only `inner` may lose points of Z, and neither it nor `simplified` may gain any."""
    kind, *parts = described.description
    R = described.build()
    most = {"simplified": [Z.engine.n_binary, Z.engine.n_continuous], "budgeted": []}
    for size, limit in zip([R.n_binary, R.n_continuous], most.get(kind, parts[1:]), strict=False):
        require(limit is None or size <= limit, f"{kind} is too large", R)
    clouds = [piece.vertices().tolist() for piece in R.pieces(time_limit=SECONDS)]
    require(clouds or not Z.pieces, f"{kind} of a set with points is empty")
    if kind in ("inner", "simplified"):
        for points in clouds:
            for point in (*points, np.mean(points, axis=0).tolist()):
                require(Z.nearly_holds(point), f"{kind} gains a point", point)
    if kind != "inner":
        covers = [faces for each in clouds for faces in exact.region(("vertices", each), Z.slack)]
        require(not exact.outside(Z.pieces, covers), f"{kind} loses a point")
    if kind in ("outer", "budgeted"):
        directions = np.sin(np.arange(1.0, 1 + 3 * R.dim)).reshape(3, -1)
        bounds = R.support_points(directions, time_limit=SECONDS)[0].tolist()
        for direction, bound in zip(directions.tolist(), bounds, strict=True):
            inward = bound < exact.support(Z.pieces, direction)
            require(not inward, f"{kind} is inward by a rounding error", direction)


def verdict(described, method):
    """Judge the verdict of one method, and return it."""
    result = hz.verify(described.build(), method=method, time_limit=SECONDS)
    failure = exact.first_failure(described.description)
    if failure is not None:
        details = f"it fails at step {failure}"
        require(result.verdict != "safe", f"{method} gives a false safe", details)
        proved = -1 if result.safe_through is None else result.safe_through
        require(proved < failure, f"{method} proves a step that fails", details)
    if result.verdict == "unknown":
        raise hz.UndecidedError(result.reason)
    if result.verdict == "unsafe":
        _replay(described.description, result.counterexample, f"{method}'s counterexample")
    return str(result.verdict)


def _replay(problem, witness, name):
    _, loop, first, horizon, initial, role, sets = problem
    states = witness.states.tolist()
    rounding = Fraction(1e-12 * max(magnitude(problem), magnitude(states)))
    reach = Fraction(TOLERANCE) + rounding

    def within(description, point):
        return exact.meet([exact.cube(point, 0)], exact.region(description, reach))

    checked = range(horizon if role == "goal" else first, horizon + 1)
    right = witness.step in checked and len(states) == witness.step + 1 and witness.violates == role
    require(right, f"{name} ends at a step that is not checked", states)
    require(within(initial, states[0]), f"{name} starts outside the initial set", states)
    noises = [witness.process_noise, witness.sensor_noise][: 1 if loop[0] == "learned" else 2]
    for step in range(witness.step):
        fixed = []
        for allowed, values in zip(loop[-len(noises) :], noises, strict=True):
            value = allowed and values[step].tolist()
            require(not allowed or within(allowed, value), f"{name} has too much noise", value)
            fixed.append(allowed and ("box", value, value))
        after = exact.successors((*loop[: -len(noises)], *fixed), [exact.cube(states[step], 0)])
        require(exact.near(after, states[step + 1], rounding), f"{name} is no trajectory", states)
    if role == "unsafe":
        breaks = any(within(each, states[-1]) for each in sets)
    else:
        members = [faces for each in sets for faces in exact.region(each)]
        breaks = exact.outside([exact.cube(states[-1], reach)], members)
    require(breaks, f"{name} breaks nothing", states)
