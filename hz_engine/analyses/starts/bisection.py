"""The division for any loop: boxes of starts are halved until bounds put them on one side.

A box is unsafe if one sequence of noise, found by gradient ascent from its centre, takes all of it
into a target. Parameters are sought in the same way, and are not among the sides that are halved.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hz_engine.analyses.starts import remainder
from hz_engine.analyses.starts.division import Divider, Tally
from hz_engine.analyses.starts.questions import Sides
from hz_engine.analyses.starts.sources import StartSource
from hz_engine.analyses.tiles import fused
from hz_engine.deadline import Deadline
from hz_engine.milp import BackendLike
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.boxes import bisected, sampled
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs.query import Query
from hz_engine.reach.basins import TimedBasin
from hz_engine.reach.horizon import (
    Corners,
    Flowpipe,
    SetDomain,
    given_noise,
)
from hz_engine.reach.sweep import Sweep
from hz_engine.reach.taylor import TaylorDomain
from hz_engine.reach.zonotopes import ZonotopeDomain
from hz_engine.search import branch_and_bound
from hz_engine.search.points.runs import Runs
from hz_engine.search.points.trajectories import runs_of
from hz_engine.search.strategies.basin_tree import basins_of
from hz_engine.sets.form import Form
from hz_engine.sets.operations import identities

#: A batch holds about this many values of one stage, and at most this many boxes.
VALUES, MAX_BATCH = 20_000, 512
#: Generators kept from one step to the next.
BISECTION_GENERATORS = 32
#: The steps of the ascent on the noise, as shares of its range.
ASCENT = 1.0, 0.5, 0.2
#: The search gets this long for one box, and this share of the time that the bounds have had.
SEARCH_SECONDS, SEARCH_SHARE = 1.0, 0.5
#: A side that seems not to matter is halved once the others are this share of its length.
UNEVEN = 1e-3
#: A box is given up when no side is longer than this share of the source's.
SMALLEST = 1e-9
#: Under a controller in float32, a box may be given up once each side was halved so many times.
BLURRED = 4
#: For all time, it is also given up at this share of the volume if its centre neither fails nor
#: settles.
UNSETTLED = 2.5e-4
#: With fewer open boxes than this, a sweep costs about the same for more.
FEW = 64
#: From this horizon on, gradients do not choose where a box of a nonlinear loop is halved.
LONG = 24
#: Basins are sought with at most this counted work.
BASIN_EFFORT = 1.5
#: For a proof, the box of the parameters is halved as often as each side was, up to this.
PARAMETER_HALVINGS = 4
#: For all time, so many values of the parameters are tried on a box that may be unsafe.
PARAMETER_DRAWS = 6


class StartBoxes(NamedTuple):
    """Each box comes with the worst noise known for it, of all steps side by side.

    Its parameters are fixed at their worst known values.
    """

    lower: Floats
    upper: Floats
    noises: Floats

    def where(self, chosen: Bools | slice) -> "StartBoxes":
        return StartBoxes(*(each[chosen] for each in self))


class Bisection(Divider):
    """The oldest batch goes first, so the largest boxes do.

    The last states start in the box `added`, of which the source has the lower corner.
    """

    exact = False

    def __init__(
        self, sides: Sides, source: StartSource, backend: BackendLike, added: Polyhedron
    ) -> None:
        super().__init__(query := sides.safe, source)
        P = source.polyhedron
        self._backend, self._credit, self._random = backend, 0.0, np.random.default_rng(0)
        self._search_share, self._sides = SEARCH_SHARE, sides
        self._sweeps: dict[Query, Sweep] = {}
        self._entered = 0.0
        self._upper = np.append(P.upper[: P.dim - added.dim], added.upper)
        self.parameters = np.flatnonzero(self._upper > P.upper)
        self._scored = replace(query, source=polyhedron.box(P.lower, self._upper), gap=0.0)
        self._size = int(np.clip(VALUES // query.width, 8, MAX_BATCH))
        if not query.staged:
            self._size = TaylorDomain(query).batch
            # One sweep is all that the search would do for a box, unless it has noise to split.
            self._search_share *= query.noisy or bool(self.parameters.size)

    def begin(self) -> list[StartBoxes]:
        P = self.source.polyhedron
        return self.batches(P.lower[None], P.upper[None])

    def take_over(
        self, tally: Tally, unproved: Sequence[Corners], deadline: Deadline, worth: float = 0.0
    ) -> None:
        """Move the open starts that a search has proved to the safe ones."""
        P, (lower, upper, _) = (
            self.source.polyhedron,
            map(np.concatenate, zip(*tally.open_, strict=True)),
        )
        corners = self._in_source(lower), self._in_source(upper)
        proved, left = remainder.divided(corners, P.upper - P.lower, unproved, worth)
        if len(proved[0]):
            lower, upper, _ = self._in_faces(*proved, proved[0])
            share = self.source.share_of_boxes(lower, upper, deadline)
            tally.safe.add(list(np.stack([lower, upper], 1)), share)
            order = (-(left[1] - left[0])[:, self.source.free].prod(axis=1)).argsort(kind="stable")
            tally.open_ = self.batches(left[0][order], left[1][order])

    @property
    def effort(self) -> float:
        """The counted work of bounds on a loop that is not staged."""
        return self._entered + sum(each.effort for each in self._sweeps.values())

    def basins(self, deadline: Deadline) -> tuple[TimedBasin, ...]:
        return self._sweep(self.query, deadline).basins

    def batches(
        self, lower: Floats, upper: Floats, noises: Floats | None = None
    ) -> list[StartBoxes]:
        """Return those of the boxes that may meet the source."""
        if noises is None:
            noises = Runs(self._scored).from_starts(self.source.polyhedron.lower[None])[
                :, lower.shape[1] :
            ]
            noises = np.broadcast_to(noises, (len(lower), noises.shape[1]))
        boxes = self._in_faces(lower, upper, noises)
        firsts = range(0, len(boxes.lower), self._size)
        return [boxes.where(slice(first, first + self._size)) for first in firsts]

    def _in_faces(self, lower: Floats, upper: Floats, noises: Floats) -> StartBoxes:
        P = self.source.polyhedron
        lowest = lower @ np.maximum(P.H, 0).T + upper @ np.minimum(P.H, 0).T
        room = ROUNDING * np.maximum(upper, -lower) @ np.abs(P.H.T)
        return StartBoxes(lower, upper, noises).where(
            np.asarray((lowest <= P.h + room).all(axis=1))
        )

    def count(self, batch: StartBoxes) -> int:
        return len(batch.lower)

    def only(self, batch: StartBoxes, chosen: Bools) -> StartBoxes:
        return batch.where(chosen)

    def forms(self, pieces: Sequence[Floats]) -> list[Form]:
        P, corners = self.source.polyhedron, np.array(pieces)
        boxes = fused(corners[:, 0], corners[:, 1])
        return [identities.cut(box, P) for box in boxes] if P.h.size else boxes

    @np.errstate(all="ignore")
    def round(self, tally: Tally, deadline: Deadline) -> None:
        started, count = time.monotonic(), 1
        while (
            count < len(tally.open_) and sum(map(self.count, tally.open_[:count])) < self._size / 2
        ):
            count += 1
        boxes = StartBoxes(*map(np.concatenate, zip(*tally.open_[:count], strict=True)))
        boxes, scores, slopes = self._ascended(boxes, deadline)
        safe, unsafe = scores < 0, scores > 0
        errors, neither = np.zeros(slopes.shape), np.zeros(scores.size, np.bool_)
        if safe.any():
            rows = np.flatnonzero(safe)
            safe[rows], errors[rows] = self._always_safe(boxes.where(safe), deadline)
        if unsafe.any():
            rows = np.flatnonzero(unsafe)
            found = self._proved_unsafe(boxes.where(unsafe), deadline)
            unsafe[rows], errors[rows], neither[rows] = found
        self._credit += self._search_share * (time.monotonic() - started)
        for k in scores.argsort():
            if self._credit > 0 and scores[k] < 0 and not safe[k]:
                safe[k] = self._searched(*self._widened(boxes.lower[k], boxes.upper[k]), deadline)

        del tally.open_[:count]
        for part, chosen in ((tally.safe, safe), (tally.unsafe, unsafe)):
            lower, upper = map(self._in_source, boxes.where(chosen)[:2])
            part.add(
                list(np.stack([lower, upper], 1)),
                self.source.share_of_boxes(lower, upper, deadline),
            )
        open_ = ~(safe | unsafe)
        shares = self._shares(boxes)
        neither &= shares[:, self.source.free].prod(axis=1) <= UNSETTLED
        small = open_ & ((shares <= SMALLEST).all(axis=1) | neither)
        if not self.query.staged and self.query.dynamics.rounded and self._depth(boxes) > BLURRED:
            small[open_] |= self._blurred(boxes.where(open_), scores[open_], deadline)
        if small.any():
            lower, upper = map(self._in_source, boxes.where(small)[:2])
            tally.lose(self.source.share_of_boxes(lower, upper, deadline))
        if (split := open_ & ~small).any():
            self._split(tally, boxes.where(split), slopes[split], errors[split])

    def _split(self, tally: Tally, boxes: StartBoxes, slopes: Floats, errors: Floats) -> None:
        """Where bounds have failed, they know which side is to blame. Elsewhere gradients tell."""
        P, widths = self.source.polyhedron, boxes.upper - boxes.lower
        shares, weights = self._shares(boxes), errors.copy()
        if (blind := np.asarray(~errors.any(axis=1))).any():
            slopes = np.abs(slopes[blind]) + self._corner_slopes(boxes.where(blind))
            slopes /= (slopes * (P.upper - P.lower)).max(axis=1, keepdims=True) + 1e-300
            weights[blind] = np.nan_to_num(slopes) * widths[blind]
        rows, axes = np.flatnonzero(~blind), errors[~blind].argmax(axis=1)
        weights[rows] *= (shares[rows, axes] / errors[rows, axes])[:, None]
        room = FEW / (len(weights) + sum(map(self.count, tally.open_)))
        times = 1 if self.query.staged else int(np.clip(np.log2(room), 1, 4))
        # What is known of a large box says little about its parts.
        weights += (UNEVEN if times == 1 else 0.4) * shares
        lower, upper, parents = bisected(*boxes[:2], weights, times)
        tally.open_ += self.batches(lower, upper, boxes.noises[parents])

    def _ascended(self, boxes: StartBoxes, deadline: Deadline) -> tuple[StartBoxes, Floats, Floats]:
        """Worsen the noise for each centre. Return also the scores, and their gradients."""
        runs, n = runs_of(self._scored), boxes.lower.shape[1]
        best = points = np.hstack([boxes.lower / 2 + boxes.upper / 2, boxes.noises])
        scores, slopes = np.full(len(points), -np.inf), np.zeros(points.shape)
        span = (runs.upper - runs.lower) * (np.arange(runs.lower.size) >= n)
        at = self.parameters
        span[at] = (runs.upper - runs.lower)[at]
        for rate in (*ASCENT, *[None] * bool(at.size), 0.0) if span.any() else (0.0,):
            trial = runs.simulate(points, 0.0, deadline, taped=True)
            deadline.check()
            better = (trial.scores > scores) & (trial.strays <= 0)
            scores = np.where(better, trial.scores, scores)
            best = np.where(better[:, None], points, best)
            aims = trial.scores + 1e-3 * self.query.scale
            slopes = np.where(better[:, None], runs.gradients(points, trial, aims)[0], slopes)
            points = runs.inside(best + (rate or 0.0) * span * np.sign(slopes))
            if rate is None:
                # The worst parameters may be far from the best so far, and not uphill.
                points[:, at] = runs.lower[at] + span[at] * self._random.random(points[:, at].shape)
        boxes.lower[:, at] = boxes.upper[:, at] = best[:, at]
        return boxes._replace(noises=best[:, n:]), scores, slopes[:, :n]

    def _blurred(self, boxes: StartBoxes, scores: Floats, deadline: Deadline) -> Bools:
        """Say in which boxes float32 leaves even the centre and two corners on neither side."""
        blurred = np.ones(len(scores), np.bool_)
        for share in (0.5, 0.0, 1.0):
            starts = boxes.lower + share * (boxes.upper - boxes.lower)
            points = StartBoxes(starts, starts, boxes.noises)
            if (own := blurred & (scores <= 0)).any():
                held = (points.noises[own],) * 2
                blurred[own] = ~self._swept(self.query, points.where(own), held, deadline)[0]
            if (own := blurred & (scores > 0)).any():
                blurred[own] = ~self._proved_unsafe(points.where(own), deadline)[0]
        return blurred

    def _in_source(self, corners: Floats) -> Floats:
        moved = corners.copy()
        moved[..., self.parameters] = self.source.polyhedron.lower[self.parameters]
        return moved

    def _widened(self, lower: Floats, upper: Floats) -> Corners:
        """Return boxes with all values of the parameters."""
        upper = upper.copy()
        upper[..., self.parameters] = self._upper[self.parameters]
        return self._in_source(lower), upper

    def _always_safe(self, boxes: StartBoxes, deadline: Deadline) -> tuple[Bools, Floats]:
        """Say which boxes are proved safe for all values of the parameters, and what to split."""
        if not self.parameters.size:
            return self._proved_safe(boxes, deadline)
        lower, upper = self._widened(*boxes[:2])
        sides, parents = np.zeros(lower.shape), np.arange(len(lower))
        sides[:, self.parameters] = 1.0
        if times := min(int(self._depth(boxes)), PARAMETER_HALVINGS):
            lower, upper, parents = bisected(lower, upper, sides, times)
        parts = StartBoxes(lower, upper, boxes.noises[parents])
        batches = (parts.where(slice(k, k + self._size)) for k in range(0, len(lower), self._size))
        proved = np.concatenate([self._proved_safe(each, deadline)[0] for each in batches])
        return np.asarray(np.bincount(parents, ~proved) == 0), np.zeros(boxes.lower.shape)

    def _corner_slopes(self, boxes: StartBoxes) -> Floats:
        """Return the size of the score's gradient at a corner, which may lie past a kink."""
        corners = sampled(*boxes[:2], len(boxes.lower), self._random, corners=1.0)
        runs, points = runs_of(self._scored), np.hstack([corners, boxes.noises])
        trial = runs.simulate(points, taped=True)
        slopes = runs.gradients(points, trial, trial.scores + 1e-3 * self.query.scale)[0]
        return np.abs(slopes[:, : corners.shape[1]])

    def _proved_safe(self, boxes: StartBoxes, deadline: Deadline) -> tuple[Bools, Floats]:
        count, n = boxes.lower.shape
        if not self.query.staged:
            runs = Runs(self._scored)
            noise = np.tile(runs.lower[n:], (count, 1)), np.tile(runs.upper[n:], (count, 1))
            return self._swept(self.query, boxes, noise, deadline)
        domain = self._domain(self.query, boxes)
        pipe = Flowpipe(
            domain, domain.enclose(*boxes[:2]), range(self.query.last_watched + 1), deadline
        )
        for t in pipe:
            pipe.keep(domain.bound(pipe.sets, t, 0.0) < 0)
        return np.isin(np.arange(count), pipe.sets.owners), np.zeros((count, n))

    def _proved_unsafe(self, boxes: StartBoxes, deadline: Deadline) -> tuple[Bools, Floats, Bools]:
        """Say which boxes are proved unsafe, what to split, and whose centres do not seem so."""
        _, failing, avoiding, endless = self._sides
        (proved, seeming), errors = np.zeros((2, len(boxes.lower)), np.bool_), 0 * boxes.lower
        for query, sign in ((failing, 1), (avoiding, -1)):
            if query is None or proved.all():
                continue
            tried = ~proved
            if endless:
                tried &= self._aimed(query, sign, boxes, deadline) > 0
            if (rest := boxes.where(tried)).lower.size:
                proved[tried], errors[tried] = (
                    self._entering(query, rest, deadline)
                    if query is failing
                    else self._swept(query, rest, (rest.noises,) * 2, deadline)
                )
            seeming |= tried
        # Over a long horizon, a gradient says only which state is the slowest to settle.
        if self.query.last < LONG or self.query.staged:
            return proved, 0 * errors, ~seeming
        known = errors.any(axis=1, keepdims=True)
        return proved, np.where(known, errors, self._shares(boxes)), ~seeming

    def _aimed(self, query: Query, sign: int, boxes: StartBoxes, deadline: Deadline) -> Floats:
        """Return the centres' signed scores, and move their parameters to where those are greatest.

        For all time the ascent follows another query, which every run may fail alike.
        """
        runs, at = runs_of(replace(query, source=self._scored.source, gap=0.0)), self.parameters
        centres = np.hstack([boxes.lower / 2 + boxes.upper / 2, boxes.noises])[:, : runs.lower.size]
        best = sign * runs.simulate(centres, 0.0, deadline).scores
        for _ in range(PARAMETER_DRAWS * bool(at.size)):
            drawn = sampled(runs.lower[at], runs.upper[at], len(best), self._random, corners=0.75)
            centres[:, at] = self._random.permutation(drawn)
            scores = sign * runs.simulate(centres, 0.0, deadline).scores
            better = np.flatnonzero(scores > best)[:, None], at
            boxes.lower[better] = boxes.upper[better] = centres[better]
            best = np.fmax(best, scores)
        return np.asarray(best)

    def _entering(
        self, query: Query, boxes: StartBoxes, deadline: Deadline
    ) -> tuple[Bools, Floats]:
        """Say which boxes are wholly in a target at some instant, along all their actions."""
        domain, failed = self._domain(query, boxes), np.zeros(len(boxes.lower), np.bool_)
        start, noise = domain.enclose(*boxes[:2]), given_noise(query, boxes.noises, boxes.noises)
        errors = np.zeros(boxes.lower.shape)
        for t in (pipe := Flowpipe(domain, start, range(query.last_watched + 1), deadline, noise)):
            outside, owners = ~domain.inside(pipe.sets, t), pipe.sets.owners
            if isinstance(domain, TaylorDomain):
                domain.count(pipe.sets)
                if query.last >= LONG and not query.dynamics.branching:
                    widths = (boxes.upper - boxes.lower)[owners]
                    swollen = self._sweep(self.query, deadline).swollen(pipe.sets.states, widths)
                    failed[owners[outside & swollen]] = True
                errors[owners[:, None], domain.axes] = pipe.sets.branching_scores[
                    :, : domain.axes.size
                ]
            failed[owners[outside & domain.lost(pipe.sets)]] = True
            pipe.keep(outside & ~failed[owners])
        failed[pipe.sets.owners], self._entered = True, self._entered + domain.effort
        return ~failed, errors * (errors.max(axis=1, keepdims=True) > 0.1)

    def _shares(self, boxes: StartBoxes) -> Floats:
        """Return each side as a share of the source's."""
        P = self.source.polyhedron
        return (boxes.upper - boxes.lower) / np.where(self.source.free, P.upper - P.lower, np.inf)

    def _swept(
        self, query: Query, boxes: StartBoxes, noise: Corners, deadline: Deadline
    ) -> tuple[Bools, Floats]:
        """Say which boxes meet no target under this noise, and what to split."""
        lower, upper = np.hstack([boxes.lower, noise[0]]), np.hstack([boxes.upper, noise[1]])
        swept = self._sweep(query, deadline)(lower, upper, 0.0, deadline, self._depth(boxes))
        errors = np.nan_to_num(swept.branching_scores[:, : boxes.lower.shape[1]], posinf=0.0)
        return swept.bounds < 0, errors

    def _sweep(self, query: Query, deadline: Deadline) -> Sweep:
        if query not in self._sweeps:
            sweep = Sweep(query)
            sweep.basins = basins_of(query, BASIN_EFFORT, deadline)
            self._sweeps[query] = sweep
        return self._sweeps[query]

    def _domain(self, query: Query, boxes: StartBoxes) -> SetDomain[Any]:
        if not query.staged:
            return TaylorDomain(query, self._depth(boxes))
        return ZonotopeDomain(query, BISECTION_GENERATORS)

    def _depth(self, boxes: StartBoxes) -> float:
        """Return about how often each side was halved."""
        P, free = self.source.polyhedron, self.source.free
        shares: Floats = (boxes.upper - boxes.lower)[:, free] / (P.upper - P.lower)[free]
        return float(-np.log2(np.maximum(shares, SMALLEST)).mean()) if shares.size else 8.0

    def _searched(self, lower: Floats, upper: Floats, deadline: Deadline) -> bool:
        """The search proves far larger boxes than one pass of bounds, at a far higher price."""
        started, P = time.monotonic(), self.source.polyhedron
        query = replace(self.query, source=replace(P, lower=lower, upper=upper))
        outcome = branch_and_bound.decide_all(
            [query], len(query.steps), self._backend, deadline.within(SEARCH_SECONDS)
        )
        safe = outcome.witness is None and outcome.doubt is None
        self._credit -= (time.monotonic() - started) * (0.25 if safe else 1.0)
        return safe
