"""Where runs settle, and ellipsoids there that sampled steps shrink. It is no proof."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.boxes import sampled
from hz_engine.numerics.polyhedron import excess
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.basins import Ellipsoids
from hz_engine.reach.horizon import Corners, Flowpipe
from hz_engine.reach.points import PointDomain
from hz_engine.search import tuning

#: The radii at which steps are sampled, as shares of the greatest that a run has had.
SHARES = 2 * 0.5 ** np.arange(18, -0.1, -0.5)
#: No axes are conditioned worse than this, in the units of the runs' own ranges.
MAX_CONDITION = 1e4


@dataclass(frozen=True, eq=False)
class Guess:
    """Steps from these `radii` were seen to multiply them by at most the `rates`, all below 1."""

    shape: Ellipsoids
    radii: Floats
    rates: Floats
    #: Whether steps from the next smaller radius were seen not to, as under noise.
    hollow: bool

    def rate(self, radius: float) -> float:
        """Return the greatest rate at a radius, or just inside it."""
        return float(np.interp([radius / 1.4, radius], self.radii, self.rates).max())


class Shaper:
    """It works on the states that move, and takes the constant ones as it does noise."""

    def __init__(self, query: Query) -> None:
        self._source, self._moving = hull(query.source), ~query.dynamics.constant
        self._domain, self._random = PointDomain(query), np.random.default_rng(0)
        noise = query.steps[1].noise
        none = np.empty(0)
        self._noise = (none, none) if noise is None else (hull(noise).lower, hull(noise).upper)
        self._calm, self._fitting = self._noise[0] / 2 + self._noise[1] / 2, 0.0
        self.deadline = Deadline()

    @property
    def effort(self) -> float:
        return self._domain.effort + self._fitting

    def guesses(self, steps: int) -> Iterator[Guess | None]:
        """Yield guesses for each place where runs settle in so many steps, and None meanwhile."""
        history = yield from self._simulated(steps)
        history = history[:, (np.abs(history) < 1e100).all(axis=(0, 2))][..., self._moving]
        if not history.size:
            return
        ways = np.abs(history - history[0]).max(axis=2)
        # Runs that get ever further would set the units of all.
        if (bounded := ways[-1] <= 1.5 * ways[: len(ways) // 2 + 1].max(axis=0)).any():
            history = history[:, bounded]
        late = history[3 * len(history) // 4 :]
        sizes = np.ptp(history, axis=(0, 1)) + 1e-6 * np.abs(history).max(axis=(0, 1))
        scales = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        centres = self._equilibria(late, scales)
        apart = np.abs((centres[:, None] - centres) / scales).max(axis=2)
        swings = np.ptp(late / scales, axis=0).max(axis=1)
        alike = apart <= 1e-3 + np.minimum(swings[:, None], swings) / 2
        left, failures = np.ones(len(centres), np.bool_), 0
        for _ in range(tuning.MAX_BASINS):
            if not left.any() or failures == tuning.BASIN_FAILURES:
                return
            run = int(((alike & left).sum(axis=1) * left).argmax())
            own = history[:, alike[run] & left].reshape(-1, scales.size)
            found = yield from self._best(centres[run], own[:: 1 + len(own) // 2000], scales)
            left, failures = left & ~alike[run], failures + (not found)
            for guess in found:
                left &= guess.shape.radii(centres) > guess.radii[-1]
                yield replace(guess, shape=self._with_constants(guess.shape))

    def _with_constants(self, shape: Ellipsoids) -> Ellipsoids:
        source, moving = self._source, self._moving
        ranges = TaylorModels.of_intervals(source.lower, source.upper)
        centre, matrix = ranges.centre.copy(), np.zeros((shape.dim, source.dim))
        centre[moving], matrix[:, moving] = shape.centre, shape.matrix
        return Ellipsoids(centre, matrix, np.where(moving, 0.0, ranges.remainder))

    def _simulated(self, steps: int) -> Generator[None, None, Floats]:
        """Return runs under the middle of the noise, as (step, run, state)."""
        source, domain, count = self._source, self._domain, tuning.BASIN_RUNS
        starts = sampled(source.lower, source.upper, count, self._random, corners=0.25, centre=True)
        if (inside := excess(source, starts) <= 0).any():
            starts = starts[inside]
        starts[:, ~self._moving] = (source.lower / 2 + source.upper / 2)[~self._moving]

        def calm(t: int, owners: Ints) -> Corners:
            return (rows := np.tile(self._calm, (owners.size, 1))), rows

        states = [starts]
        pipe = Flowpipe(domain, domain.points(starts), repeat(1, steps), self.deadline, calm)
        for _ in pipe:
            states.append(pipe.sets.states)
            if not len(states) % 32:
                moved, way = (np.abs(states[-1] - states[k]) for k in (-9, 0))
                if not (moved > 1e-5 * np.fmax.reduce(way, axis=0)).any():
                    break
                yield
                pipe.deadline = self.deadline
        return np.array(states)

    def _next(self, states: Floats, *, noisy: bool = False) -> Floats:
        domain, source, count = self._domain, self._source, len(states)
        whole = np.tile(source.lower / 2 + source.upper / 2, (count, 1))
        if noisy and not self._moving.all():
            whole = sampled(source.lower, source.upper, count, self._random, corners=1.0)
        whole[:, self._moving] = states
        noise, points = np.tile(self._calm, (count, 1)), domain.points(whole)
        if noisy:
            noise = sampled(*self._noise, count, self._random, corners=1.0)
            if (argmax := domain.query.dynamics.argmax) is not None:
                previous = self._random.integers(0, len(argmax.inputs), count)
                points = replace(points, previous=previous)
        return domain.step(points, 1, (noise, noise), self.deadline).states[:, self._moving]

    def _equilibria(self, late: Floats, scales: Floats) -> Floats:
        """Return where Newton's method leads from each run's late states, or else their mean."""
        means, n = late.mean(axis=0), scales.size
        points, nudges = late[-1], 1e-7 * np.eye(n + 1, n) * scales
        for _ in range(8):
            near = points[:, None] + nudges
            moves = (self._next(near.reshape(-1, n)).reshape(near.shape) - near) / scales
            moves = np.nan_to_num(moves, nan=1.0, posinf=1.0, neginf=1.0).clip(-1e6, 1e6)
            slopes = (moves[:, :-1] - moves[:, -1:]) / 1e-7
            corrections = (moves[:, -1:] @ np.linalg.pinv(slopes, 1e-6))[:, 0]
            points = points - corrections.clip(-1, 1) * scales
        stable = np.abs(np.linalg.eigvals(slopes + np.eye(n))).max(axis=1) < 1 + 1e-6
        found = stable & (np.abs(moves[:, -1]).max(axis=1) < 1e-9)
        return np.asarray(np.where(found[:, None], points, means))

    def _best(
        self, centre: Floats, states: Floats, scales: Floats
    ) -> Generator[None, None, list[Guess]]:
        """Return the best of the linearisation's shapes, and one fitted to the steps it fails on.

        The first shrinks faster, and the second is left out unless it holds more.
        """
        trials = []
        for matrix in self._linear_shapes(centre, scales):
            trials.append(self._tried(Ellipsoids(centre, matrix, 0 * centre), states))
            yield
        linear = best = trial = max(trials, key=lambda each: each.merit)
        misses = 0
        for _ in range(tuning.BASIN_FITS):
            if best.merit >= 1 or misses == 3:
                break
            matrix = _fitted(*trial.pairs) @ trial.shape.matrix
            self._fitting += effort.of_arrays(2000, 600 * trial.pairs[0].size)
            if not (np.isfinite(matrix).all() and np.linalg.cond(matrix * scales) < MAX_CONDITION):
                break
            trial = self._tried(Ellipsoids(centre, matrix, 0 * centre), states)
            best, misses = (trial, 0) if trial.merit > best.merit else (best, misses + 1)
            yield
        kept = [linear, best] if best.merit > linear.merit + 0.05 else [linear]
        return [each.guess for each in kept if each.guess is not None]

    def _linear_shapes(self, centre: Floats, scales: Floats) -> Iterator[Floats]:
        """Yield matrices in whose norm a linear map contracts that is fitted to the step."""
        n = centre.size
        for share in (1e-5, 0.02, 0.3):
            offsets = share * self._random.uniform(-1, 1, (64 + 4 * n, n))
            moved = self._next(centre + offsets * scales) - self._next(centre - offsets * scales)
            if not np.isfinite(moved).all():
                continue
            A = np.linalg.lstsq(offsets, moved / scales / 2)[0].T
            values, vectors = np.linalg.eig(A)
            if not (rate := np.abs(values).max()) < 1:
                continue
            modes = np.where(values.imag < 0, vectors.imag, vectors.real)
            if np.linalg.cond(modes) < MAX_CONDITION:
                yield np.linalg.inv(modes) / scales
            # Modes that nearly coincide, as those of a delay do, are no axes.
            P, A = np.eye(n), A / (0.7 * rate + 0.3)
            for _ in range(24):
                P, A = P + A.T @ P @ A, A @ A
            if np.isfinite(P).all() and np.linalg.cond(P) < MAX_CONDITION**2:
                yield np.linalg.cholesky(P / 2 + P.T / 2).T / scales
        yield np.diag(1 / scales)

    def _tried(self, shape: Ellipsoids, states: Floats) -> "_Trial":
        """Sample steps at each radius, in the directions that runs come from too."""
        n, seen = shape.centre.size, (states - shape.centre) @ shape.matrix.T
        lengths = np.linalg.norm(seen, axis=1)
        radii, count = SHARES * (lengths.max() or 1.0), min(24 * n, tuning.BASIN_DIRECTIONS)
        ways = self._random.normal(size=(radii.size, count, n))
        ways[:, ::4] *= 1e-9 * radii[-1]
        ways[:, ::4] += self._random.choice(seen, ways[:, ::4].shape[:2])
        before = ways * (radii[:, None] / np.linalg.norm(ways, axis=2))[..., None]

        def following(local: Floats) -> Floats:
            moved = self._next(shape.centre + local.reshape(-1, n) @ shape.axes.T, noisy=True)
            return ((moved - shape.centre) @ shape.matrix.T).reshape(local.shape)

        after = following(before)
        # In many dimensions no sample comes near the direction that shrinks least.
        laws = np.linalg.pinv(before) @ np.nan_to_num(after).clip(-1e100, 1e100)
        worst = np.linalg.svd(laws)[0][:, None, :, 0] * radii[:, None, None]
        worst = np.concatenate([worst, -worst], axis=1)
        before, after = np.hstack([before, worst]), np.hstack([after, following(worst)])
        self._fitting += effort.of_arrays(600, 40 * before.size)

        rates = np.nan_to_num(np.linalg.norm(after, axis=2).max(axis=1) / radii, nan=np.inf)
        first, last = _longest(rates < 1 - tuning.BASIN_SLOWEST)
        if first == last:
            k = int(rates.argmin())
            near = slice(max(k - 1, 0), k + 2)
            return _Trial(shape, -rates[k], None, (before[near], after[near]))
        guess = Guess(shape, radii[first:last], rates[first:last], first > 0)
        merit = np.minimum(radii[last - 1] / (lengths + 1e-300), 1.0).mean() - 1e-3 * first
        near = slice(max(first - 1, last - 8, 0), last + 1)
        return _Trial(shape, float(merit), guess, (before[near], after[near]))


@dataclass(frozen=True, eq=False)
class _Trial:
    shape: Ellipsoids
    #: About what share of the runs' states is in the guess. Negative if there is none.
    merit: float
    guess: Guess | None
    #: Local coordinates before and after steps, out to where those no longer shrink the radius.
    pairs: tuple[Floats, Floats]


def _longest(good: Bools) -> tuple[int, int]:
    """Return the start and the end of the longest stretch of true entries."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], good, [0]]))).reshape(-1, 2)
    first, last = edges[np.diff(edges).argmax()] if edges.size else (0, 0)
    return int(first), int(last)


def _fitted(before: Floats, after: Floats) -> Floats:
    """Return a change of coordinates that lowers the greatest ratios of the norms."""
    n = before.shape[-1]
    finite = (np.abs(after) < 1e100).all(axis=2)
    before, after, change = before[finite], after[finite], np.eye(n)
    count = min(2 * n + 4, len(before))
    weights = np.linspace(0.2, 1, count)
    for length in np.geomspace(0.15, 0.005, 40):
        x, y = before @ change.T, after @ change.T
        xx, yy = (x * x).sum(axis=1), (y * y).sum(axis=1) + 1e-300
        top = (yy / xx).argsort()[len(xx) - count :]
        x, y = x[top], y[top]
        slope = (y.T * (weights / yy[top])) @ y - (x.T * (weights / xx[top])) @ x
        if not 0 < (size := np.linalg.norm(slope)) < math.inf:
            break
        change -= length / size * slope @ change
    return change
