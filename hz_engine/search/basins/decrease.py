"""The proof that a step shrinks ellipsoids, by branch and bound on one shell after another.

It asks only for enclosures of the step, so that may have kinks, jumps and noise.
"""

import math
from collections.abc import Generator, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.boxes import bisected
from hz_engine.programs import effort
from hz_engine.programs.query import Query
from hz_engine.reach.basins import (
    FLOW_DEPTH,
    NORM_PADDING,
    Basin,
    Clearance,
    Ellipsoids,
    TimedBasin,
    greatest_norm,
    stepped,
)
from hz_engine.reach.taylor import TaylorDomain
from hz_engine.search import tuning
from hz_engine.search.basins.shaping import Guess, Shaper

#: A linear map's norm must be this far below the rate that is claimed for it, in their squares.
#: That keeps the rounding of its singular values far below the second share.
LEAST_GAP, GAP_PADDING = 1e-8, 1e-4


class Claim(NamedTuple):
    """Wherever `inner` ≤ |z| ≤ `outer`, a step has |z⁺|² ≤ `factor` |z|² + `offset`."""

    inner: float
    outer: float
    factor: float
    offset: float = 0.0

    @classmethod
    def of_core(cls, radius: float, factor: float) -> "Claim":
        """No step leaves this radius."""
        return cls(0.0, radius, factor, (1 - NORM_PADDING) * (1 - factor) * radius**2)

    @classmethod
    def of_shell(cls, inner: float, outer: float, rate: float) -> "Claim":
        return cls(inner, outer, (1 - NORM_PADDING) * rate**2)


class Basins:
    """The search for the basins of a query's loop, which goes a round at a time.

    `found` only ever grows. Runs are simulated for so many `steps` to see where they settle.
    """

    def __init__(self, query: Query, steps: int) -> None:
        self._shaper, self._domain = Shaper(query), TaylorDomain(query, FLOW_DEPTH)
        self._timed: dict[Guess, TimedBasin] = {}
        self._work: Iterator[None] | None = self._rounds(steps)
        self._deadline, self.nodes = Deadline(), 0

    @property
    def busy(self) -> bool:
        return self._work is not None

    @property
    def effort(self) -> float:
        return self._shaper.effort + self._domain.effort

    @property
    def found(self) -> tuple[TimedBasin, ...]:
        return tuple(self._timed.values())

    @np.errstate(all="ignore")
    def round(self, deadline: Deadline) -> None:
        self._deadline = self._shaper.deadline = deadline
        if self._work is not None and next(self._work, True):
            self._work = None

    def _rounds(self, steps: int) -> Iterator[None]:
        growing = []
        for guess in self._shaper.guesses(steps):
            if guess is not None:
                growing.append(self._grown(guess))
            yield
        while growing:
            if not next(each := growing.pop(0), True):
                growing.append(each)
            yield

    def _grown(self, guess: Guess) -> Iterator[None]:
        shape, top = guess.shape, float(guess.radii[-1])
        clearance = Clearance.of(self._domain, shape, 1.4 * top, self._deadline)
        # Runs that settle in a target are of no interest here.
        if not min(clearance.at[-1], clearance.during[-1]) > 0:
            return
        for most, core in product(tuning.CORE_BOXES, _cores(guess, min(top, clearance.least))):
            factor = max(guess.rate(top if guess.hollow else core), 0.25)
            if (yield from self._proved(shape, Claim.of_core(core, factor), most)):
                break
        else:
            return
        basin, growth, share = Basin(shape, (core,)), 2.0, tuning.BASIN_RATE_SHARES[0]
        while True:
            self._timed[guess] = TimedBasin.of(basin, clearance)
            self._domain.effort += effort.of_arrays(len(clearance.at), 0)
            while True:
                inner = basin.radii[-1]
                outer = min(inner * growth, top if inner < top / 1.05 else 1.4 * top)
                if outer < 1.05 * inner:
                    return
                rate = max([1 - share * (1 - guess.rate(outer)), *basin.rates[-1:]])
                claim = Claim.of_shell(inner, outer, rate)
                if (yield from self._proved(shape, claim, tuning.SHELL_BOXES)):
                    break
                growth, share = math.sqrt(outer / inner), tuning.BASIN_RATE_SHARES[1]
            basin = Basin(shape, (*basin.radii, outer), (*basin.rates, rate))

    def _proved(self, shape: Ellipsoids, claim: Claim, most: int) -> Generator[None, None, bool]:
        """Bound up to so many boxes of local coordinates."""
        upper = np.full((1, shape.dim), claim.outer)
        lower, batch = -upper, self._domain.batch
        while len(lower):
            if (most := most - min(len(lower), batch)) < len(lower):
                return False
            low, high = lower[:batch], upper[:batch]
            held, refuted, scores = self._bounded(shape, claim, low, high)
            self.nodes += len(low)
            yield
            if refuted:
                return False
            times = 3 if 8 * len(lower) <= batch else 1
            low, high, _ = bisected(low[~held], high[~held], scores[~held], times)
            near, far = _distances(low, high)
            met = (near <= claim.outer) & (far >= claim.inner)
            lower = np.vstack([lower[batch:], low[met]])
            upper = np.vstack([upper[batch:], high[met]])
        return True

    def _bounded(
        self, shape: Ellipsoids, claim: Claim, lower: Floats, upper: Floats
    ) -> tuple[Bools, bool, Floats]:
        """Return the boxes on which it holds, whether it seems false, and branching scores."""
        n = shape.dim
        boxes = TaylorModels.of_boxes(lower, upper, np.arange(n))
        sets = stepped(self._domain, shape.placed(boxes), self._deadline)
        before, after = boxes[sets.owners], shape.local(sets.states)
        near = np.maximum(_distances(lower, upper)[0], claim.inner)[sets.owners]
        squares = before.times(before).beside(after.times(after))
        excess = squares.mapped(np.repeat([[-claim.factor, 1.0]], n, axis=1), -claim.offset)
        holds = excess.greatest()[:, 0] < 0
        if claim.offset:
            # The core needs no more than this.
            holds |= greatest_norm(after) < claim.outer
        if (rest := ~holds & (after.size < 1e100).all(axis=1)).any():
            holds[rest] = _contracts(before[rest], after[rest], claim, near[rest])
        elements = 30 * squares.terms.size + 4000 * n * int(rest.sum())
        self._domain.effort += effort.of_arrays(600, elements)

        held, scores = np.ones(len(lower), np.bool_), np.zeros(lower.shape)
        held[sets.owners[~holds]] = False
        radii, small = np.linalg.norm(before.centre, axis=1), before.radius.max(axis=1)
        refuted = ~holds & (claim.inner <= radii) & (radii <= claim.outer)
        refuted &= (small < 1e-3 * claim.outer) | (
            (excess.centre[:, 0] > excess.radius[:, 0]) & (len(sets) == len(lower))
        )
        errors = np.nan_to_num(sets.branching_scores[:, :n], posinf=0.0)
        np.add.at(scores, sets.owners, errors / (errors.sum(axis=1, keepdims=True) + 1e-300))
        widths = upper - lower
        scores = (scores + 1 / n) * widths
        return held, bool(refuted.any()), scores


def _cores(guess: Guess, needed: float) -> list[float]:
    """Return the radii to try for the core: one that is small beside what is needed, and others."""
    least, top = float(guess.radii[0]), float(guess.radii[-1])
    wanted = needed / (4 * math.sqrt(guess.shape.dim))
    smaller = [each for each in (wanted, wanted / 6, wanted / 36, wanted / 216) if each > 2 * least]
    larger = [least * each for each in (1.2, 2.0, 4.0) if least * each <= 1.2 * top]
    return smaller + larger[: 3 if guess.hollow else 1]


def _distances(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Bound the least and the greatest norm in each box."""
    near = np.linalg.norm(np.clip(0.0, lower, upper), axis=1)
    far = np.linalg.norm(np.maximum(upper, -lower), axis=1)
    return near * (1 - NORM_PADDING), far * (1 + NORM_PADDING)


def _contracts(before: TaylorModels, after: TaylorModels, claim: Claim, near: Floats) -> Bools:
    """Say where the claim follows from a linear map's norm, which needs no splits in any dimension.

    With z⁺ = J z + e and m > ‖J‖², |z⁺|² ≤ m |z|² + eᵀ (I − J Jᵀ / m)⁻¹ e for every z. So an error
    along a mode that dies quickly counts for little. No state has a radius below `near`.
    """
    n = before.parameters
    J = (after.linear / before.linear.sum(axis=0).T[:, :, None]).transpose(1, 2, 0)
    J = np.nan_to_num(J).clip(-1e6, 1e6)
    terms = after.terms.copy()
    terms[: 1 + n] -= np.einsum("sij,ksj->ksi", J, before.terms[: 1 + n])
    sizes = after.size + np.einsum("sij,sj->si", np.abs(J), before.size)
    values, vectors = np.linalg.eigh(J @ J.swapaxes(1, 2))
    middle = claim.factor - (0.0 if claim.offset else 0.5) * (claim.factor - values[:, -1])
    gaps = middle[:, None] - values
    weights = vectors * np.sqrt(middle[:, None] / np.maximum(gaps, LEAST_GAP))[:, None]
    remainder = after.remainder + 1e-12 * sizes.sum(axis=1, keepdims=True)
    errors = TaylorModels(
        np.einsum("ksi,sij->ksj", terms, weights),
        np.einsum("si,sij->sj", remainder, np.abs(weights)),
    )
    room = (claim.factor - middle) * near * near + claim.offset
    return np.asarray(
        (gaps[:, -1] >= LEAST_GAP) & ((1 + GAP_PADDING) * greatest_norm(errors) ** 2 < room)
    )
