"""Support values, each between a point's value and a bound. The set's shape chooses the route.

With no constraints there is a formula. A set with few pieces has them listed, once for all
directions. Other programs are searched for each direction, and bare matrices go to the backend.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.display import Displayed
from hz_engine.errors import LimitError, TimeLimitError, UndecidedError
from hz_engine.geometry.batches.ragged import CrowdedError
from hz_engine.graphs.ops.affine import Affine
from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import FORMED, ROUNDING, TIE
from hz_engine.programs import compiling
from hz_engine.programs.description import Mapped, Polytope
from hz_engine.programs.steps import Program, hull
from hz_engine.search.workers.pool import Workers
from hz_engine.sets.form import Form
from hz_engine.sets.pieces.batched import Batched
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import corners, enumerating, polygon, problems, programs, searching
from hz_engine.sets.queries.answers import searchable
from hz_engine.sets.queries.corners import Corners
from hz_engine.sets.queries.tableau import Tableau

#: The effort that listing a set's pieces may take before the search does: at first, for each
#: direction, and for each step of each direction. In the plane, where pieces are few, it is more.
LISTING, LISTING_EACH, LISTING_STEP, IN_THE_PLANE = 0.03, 0.01, 0.002, 3
#: Under a time limit, the share of it that the pieces of a noisy set in the plane may take.
PLANAR_SHARE = 0.75


@dataclass(frozen=True, eq=False)
class Interval(Displayed):
    """A value that lies in [`lower`, `upper`], with the best `point` that was found, if any."""

    lower: float
    upper: float
    point: Floats | None


class Supports:
    """What is known so far for each direction. For an empty set, `upper` becomes −∞."""

    def __init__(self, directions: Floats) -> None:
        self.directions = directions
        self.lower, self.upper = np.full((2, len(directions)), [[-np.inf], [np.inf]])
        self.points = np.full(directions.shape, np.nan)
        #: Why some interval is wider than was asked for.
        self.doubt: UndecidedError | None = None

    def offer(self, points: Floats) -> None:
        """Take note of points of the set."""
        for first in range(0, len(points), size := 1 + (1 << 22) // len(self.directions)):
            values = points[first : first + size] @ self.directions.T
            better = (most := values.max(axis=0)) > self.lower
            self.lower[better] = most[better]
            self.points[better] = points[first + values.argmax(axis=0)[better]]

    def limit(self, bounds: Floats | float) -> None:
        self.upper = np.maximum(np.fmin(self.upper, bounds), self.lower)

    def interval(self, k: int) -> Interval:
        point = self.points[k] if self.lower[k] > -np.inf else None
        return Interval(float(self.lower[k]), float(self.upper[k]), point)

    def box(self) -> tuple[Floats, Floats]:
        """Return the corners, if the directions are those of `axes`."""
        n = self.directions.shape[1]
        return -self.upper[:n], self.upper[n:]

    def checked(self) -> "Supports":
        """Raise unless every interval has closed."""
        if self.doubt is not None:
            raise self.doubt
        return self


def axes(dim: int) -> Floats:
    return np.concatenate([-np.eye(dim), np.eye(dim)])


def extreme_points(form: Form, directions: Floats, budget: Budget) -> tuple[Floats, Floats] | None:
    """Return a bound on each row's support value and a point that attains it; None if empty."""
    found = narrow(Supports(directions), form, 0.0, budget).checked()
    return None if np.isneginf(found.upper).any() else (found.upper, found.points)


def bounding_box(
    form: Form, budget: Budget, gap: float = 0.0, workers: Workers | None = None
) -> tuple[Floats, Floats]:
    """Return the corners of a box around the set: +inf and −inf if it is empty."""
    if not (form.n_constraints and _is_turned(form)) and (box := plain_box(form)) is not None:
        return box
    if budget.backend is None and not budget.deadline.passed and (box := _small_box(form)):
        return box
    return narrow(Supports(axes(form.dim)), form, gap, budget, workers).checked().box()


def _is_turned(form: Form) -> bool:
    """Say whether a recent map mixed the coordinates, so that a look for boxes is wasted."""
    node = form.description
    for _ in range(4):
        if isinstance(node, Mapped) and isinstance(M := node.M, np.ndarray):
            return bool(np.count_nonzero(M) > len(M))
        node = next(iter(node.operands), node)
    return False


def _small_box(form: Form) -> tuple[Floats, Floats] | None:
    """Return the box of a convex set that is too small to be worth a search or a backend."""
    if (found := polygon.of(form.description)) is not None:
        return found.box()
    small, n = Tableau.of(form), form.dim
    ends = None if small is None else small.supports(axes(n))
    return None if ends is None else (-ends[0][:n], ends[0][n:])


def plain_box(form: Form) -> tuple[Floats, Floats] | None:
    """Return the bounding box, if it takes no search."""
    if isinstance(form.description, Polytope) and form.description.tight:
        return form.description.polyhedron.lower.copy(), form.description.polyhedron.upper.copy()
    parts = compiling.polyhedra(form.description)
    if parts and all(not P.h.size and (P.lower <= P.upper).all() for P in parts):
        return np.min([P.lower for P in parts], axis=0), np.max([P.upper for P in parts], axis=0)
    if form.n_constraints:
        return None
    c, reach = form.image.c, form.image.radius()
    reach = reach + programs.sum_error(form) * (np.abs(c) + reach) + FORMED * form.image.terms
    return c - reach, c + reach


def narrow(
    known: Supports,
    form: Form,
    gap: float,
    budget: Budget,
    workers: Workers | None = None,
    *,
    fair: bool = False,
) -> Supports:
    """Close the intervals to the gap, as far as time allows. If `fair`, each gets a share of it."""
    known.doubt = None
    try:
        if not len(known.directions):
            return known
        if not form.n_constraints:
            _by_formula(known, form)
            return known
        if (listed := corners.of(form.description)) is not None:
            known.limit(_offered(known, *listed[:2]))
            return known
        plain = searchable(form)
        enumerable = plain is not None and enumerating.worth_enumerating(plain)
        if (
            plain is not None
            and enumerable
            and _by_enumeration(known, form, plain, budget.deadline)
        ):
            return known
        noisy_exact = not enumerable and (plain is None or not gap)
        if noisy_exact and form.n_binary and (listed := polygons(form, budget)) is not None:
            known.limit(_offered(known, *listed[:2]))
            return known
        if plain is None:
            _by_backend(known, form, gap, budget, fair)
        else:
            _by_search(known, plain, gap, budget, workers, fair)
    except UndecidedError as error:
        known.doubt = error
    return known


def _by_formula(known: Supports, form: Form) -> None:
    directions = known.directions
    points = np.tile(form.image.c, (len(directions), 1))
    for G in map(blocks.assemble, (form.image.Gc, form.image.Gb)):
        points += np.where(directions @ G < 0, -1.0, 1.0) @ G.T
    magnitudes = np.abs(directions) @ (np.abs(form.image.c) + form.image.radius())
    values, formed = (directions * points).sum(axis=1), _formed(form, directions)
    errors = programs.sum_error(form) * magnitudes + formed
    # Where the maps have magnified their errors, the point may be that far from the set.
    known.lower, known.points = values - np.where(formed > TIE * magnitudes, formed, 0.0), points
    known.limit(values + errors)


def _formed(form: Form, directions: Floats) -> Floats:
    """Return how far the rounding of the set's matrices may have moved each support value."""
    terms = form.image.terms
    finite = np.isfinite(terms)
    errors = np.abs(directions) @ np.where(finite, FORMED * terms, 0.0)
    return np.where(directions[:, ~finite].any(axis=1), np.inf, errors)


def _offered(known: Supports, points: Floats, errors: Floats) -> Floats:
    """Take note of points, and return the support values of their hull, erring upward."""
    known.offer(points)
    directions = known.directions
    size = 1 + (1 << 22) // max(len(points), 1)
    batches = (directions[k : k + size].T for k in range(0, len(directions), size))
    return np.concatenate([(points @ D + errors @ np.abs(D)).max(axis=0) for D in batches])


def _by_enumeration(
    known: Supports, form: Form, plain: Sequence[Program], deadline: Deadline
) -> bool:
    """Say whether all pieces could be listed, and there was one. Else the search knows best."""
    directions, bounds = known.directions, np.full(len(known.directions), -np.inf)
    listed = []
    with suppress(TimeLimitError):
        for program in plain:
            effort = LISTING + len(directions) * (LISTING_EACH + LISTING_STEP * len(program.steps))
            effort *= IN_THE_PLANE if hull(program.source).dim <= 2 else 1
            for found in enumerating.vertices(program, effort, deadline):
                if found is None:
                    return False
                bounds = np.maximum(bounds, _offered(known, *found[:2]))
                listed.append(found)
        # A set that is not empty only within the tolerance must not be empty here either.
        if not plain or bounds[0] > -np.inf:
            known.limit(bounds)
            corners.remember(form.description, listed)
            return True
    return False


def enumerated(form: Form, plain: Sequence[Program], deadline: Deadline) -> Corners | None:
    """Return the pieces of a enumerable set, if they are few."""
    _by_enumeration(Supports(axes(form.dim)), form, plain, deadline)
    return corners.of(form.description)


def polygons(form: Form, budget: Budget) -> Corners | None:
    """Return pieces that hold a noisy set in the plane, if it has some and they come in time."""
    if (seconds := budget.deadline.remaining) is not None:
        budget = Budget(budget.backend, budget.deadline.within(PLANAR_SHARE * seconds))
    batched = Batched(budget, outer=True)
    if form.dim <= 2 and batched.applies(form):
        with suppress(CrowdedError, LimitError, UndecidedError):
            if len(points := (pieces := batched.pieces(form)).points):
                errors = np.broadcast_to(ROUNDING * np.abs(points).max(axis=0), points.shape)
                corners.remember(
                    form.description, [found := Corners(points, errors, pieces.counts)]
                )
                return found
    return None


def _by_search(
    known: Supports,
    plain: Sequence[Program],
    gap: float,
    budget: Budget,
    workers: Workers | None,
    fair: bool,
) -> None:
    directions, backend = known.directions, budget.backend
    heights = Affine(directions, np.zeros(len(directions)))
    with np.errstate(all="ignore"):
        first = np.fmin(np.inf, [programs.enclosure_of(P).bound(heights)[1][0] for P in plain])
    known.limit(first.max(axis=0))
    if known.lower[0] == -np.inf:
        if (point := searching.find_point(plain, backend, budget.deadline, workers)) is None:
            known.limit(-np.inf)
            return
        known.offer(point[None])
    for k, direction in enumerate(directions):
        if known.upper[k] - known.lower[k] > gap:
            queries = (partial(searching.toward, each, direction, gap) for each in plain)
            asked = list(zip(first[:, k].tolist(), queries, strict=True))
            deadline = _share(budget.deadline, len(directions) - k if fair else 1)
            best = searching.Optimum(known.lower[k], known.points[k])
            searching.improve(best, asked, backend, deadline, workers)
            known.offer(best.point[None])
            known.upper[k] = min(known.upper[k], best.bound)
            known.doubt = best.doubt or known.doubt
    known.limit(np.inf)


def _by_backend(known: Supports, form: Form, gap: float, budget: Budget, fair: bool) -> None:
    Z, directions = problems.lifted(form.assembled(budget.deadline)), known.directions
    costs, constants = directions @ Z.G, directions @ Z.c
    sizes = np.abs(costs).sum(axis=1)
    errors = programs.sum_error(form) * (sizes + np.abs(directions) @ np.abs(Z.c))
    errors += _formed(form, directions)
    known.limit(np.maximum(costs * Z.lower, costs * Z.upper).sum(axis=1) + constants + errors)
    # A solver's gap is a share of the objective, which is no larger than its coefficients' sum.
    share = min(gap / 2 / (sizes.max() or 1.0), 1.0)
    with problems.emptiness_problem(Z).load(budget.backend, gap=share) as session:
        for k, cost in enumerate(costs):
            seconds = _share(budget.deadline, len(costs) - k if fair else 1).remaining
            result = session.solve(cost, maximize=True, time_limit=seconds)
            if result.point is not None:
                known.offer((Z.G @ result.point + Z.c)[None])
            elif result.bound == -math.inf:
                if known.lower[k] > -math.inf:
                    raise UndecidedError(f"{result.backend} found the set both empty and not")
                known.limit(-np.inf)
                return
            known.upper[k] = min(known.upper[k], result.bound + constants[k] + errors[k])
            try:
                problems.solution(result)
            except UndecidedError as error:
                known.doubt = error
    known.limit(np.inf)


def _share(deadline: Deadline, parts: int) -> Deadline:
    seconds = deadline.remaining
    return deadline if seconds is None else deadline.within(seconds / parts)
