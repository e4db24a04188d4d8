"""A validated enclosure of x' = f(x, p) over one period, in which p is held.

Each substep is a Taylor series in time whose coefficients are Taylor models of the set. Its
remainder is the next coefficient over a box B. If series and remainder stay strictly inside B for
the whole substep, no solution can be the first to leave B, so the remainder is valid.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.formulas import Formulas, Series
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.expressions import Function
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.tolerances import COUPLING, ROUNDING
from hz_engine.reach import exponential
from hz_engine.reach.crossing import Crossing

#: Orders and substeps, from the cheapest to the most exact. Past the last, the substeps double.
SCHEMES = ((2, 1), (3, 1), (4, 1), (5, 1), (4, 2), (5, 2), (5, 4))
#: A linear field's series costs one product of matrices, whatever its order.
LINEAR_SCHEMES = ((6, 1), (12, 1))
#: A remainder of this many tolerances is computed again, and one this small relaxes the scheme.
TOO_COARSE, TOO_FINE = 6.0, 0.04
#: Substeps are shorter than a pace's only for so many times its remainder, only until a period has
#: so many more than those, and never shorter than one in so many.
BRIEF, SPARE, FINEST = 64, 192, 1 << 24
#: Nor once most sets have grown so many times in the period, and to this share of their size.
SWELLING, SWOLLEN = 8, 0.1
#: A substep across a jump may add this share of a set's radius. Shorter ones gain little, since the
#: jump counts for as long as the set is on both sides.
CROSSING = 0.02
#: How often the box for the remainder is enlarged.
ATTEMPTS = 3
#: The order for a single run, and the one for a field with more than so many operations.
RUN_ORDER, LARGE_ORDER, LARGE = 7, 5, 60
#: A single run is given up after so many tries in a period, or at substeps of this share of it.
MAX_TRIES, LEAST_SHARE = 20_000, 2.0**-44
#: However many substeps it has taken, none leaves a remainder above this share of its size.
LOOSEST = 1e-2
#: A field is stiff if a period is so many of its fastest time constants. That is looked into once a
#: period has the second number of substeps.
STIFF, SUSPECT = 32, 8
#: An exponential substep is halved, while there are few, if it adds this share of a set's radius.
EXPONENTIAL_ERROR = 0.02


@dataclass(frozen=True, eq=False)
class Segment:
    """Every solution over one substep, for each set. A set that could not be followed has NaNs.

    At the share s of the substep, the state is in Σ `coefficients`[k] sᵏ, whose axes are
    (set, k, value). It is always within `lower` and `upper`.
    """

    coefficients: TaylorModels
    lower: Floats
    upper: Floats
    #: How long the substep is.
    length: float
    #: What holds the last state, if that is known better than from the coefficients.
    last: TaylorModels | None = None
    #: The sets that may have met a jump of the field.
    crossing: Ints | None = None
    #: Whether the remainder of the constant coefficient is that of the start alone.
    anchored: bool = True

    def end(self) -> TaylorModels:
        if self.last is not None:
            return self.last
        terms, remainder = self.coefficients.terms, self.coefficients.remainder
        ones = np.ones(remainder.shape[1])
        return TaylorModels(ones @ terms, ones @ remainder, self.coefficients.parameters)

    def secants(self) -> "Segment":
        """Return the segment of (x(s) − x(0)) / s, which has no box."""
        unknown = np.full(self.lower.shape, np.nan)
        rates = self.coefficients[:, 1:]
        if not self.anchored:
            rates = TaylorModels(rates.terms, rates.remainder + np.nan, rates.parameters)
        return Segment(rates, unknown, unknown, self.length)

    def around(self, sets: Ints, middles: Floats, half: float) -> TaylorModels:
        """Enclose the states of these sets within `half` of a share of the substep each."""
        whole = self.coefficients[sets]
        powers = np.arange(whole.remainder.shape[1])
        shifts = _binomials(powers.size) * half ** powers[:, None]
        shifts = shifts * middles[:, None, None] ** np.maximum(powers - powers[:, None], 0)
        if not half:
            shifts = shifts[:, :1]
        shifted = TaylorModels(shifts @ whole.terms, shifts @ whole.remainder, whole.parameters)
        if not half:
            return shifted[:, 0]
        # Time is one more generator.
        terms = np.concatenate([shifted.terms[:, :, 0], shifted.terms[:1, :, 1]])
        remainder = shifted.remainder[:, 0] + shifted.radius[:, 1] + shifted.size[:, 2:].sum(axis=1)
        return TaylorModels(terms, remainder, whole.parameters)


@dataclass
class Pace:
    """How exactly the periods of one batch are enclosed, and the scheme that did so last."""

    #: A period's remainder may be this share of a set's radius, or the second share of its size.
    relative: float = 1e-3
    absolute: float = 1e-7
    most_substeps: int = 64
    grade: int = 1
    #: Calls of numpy and passes over numbers so far.
    calls: float = 0.0
    elements: float = 0.0
    #: Whether many sets were at a kink in the last substep.
    kinked: bool = False
    #: The greatest state that a single run has had.
    peak: float = 0.0

    @property
    def exponential_substeps(self) -> int:
        """How many substeps a stiff field gets. Their error falls as they get shorter."""
        return 4 << int(np.clip(math.log2(1e-7 / self.absolute) / 4 + 0.5, 0, 6))


class Flow:
    """The first inputs of `field` are the states, and its outputs their derivatives."""

    def __init__(self, field: Function, dt: float) -> None:
        self.dt, self._series, self._crossing = dt, Series(field), Crossing(field)
        self.states, self.linear = self._series.outputs, self._series.linear
        self._jumps = bool(field.jumps)
        self._edged, self._rough = self._series.edged, self._series.rough or self._series.edged
        self._schemes = LINEAR_SCHEMES if self._series.linear else SCHEMES
        large = len(field.instructions) > LARGE or field.networks
        self._run_order = LARGE_ORDER if large else RUN_ORDER
        if self._series.linear:
            self._run_order = LINEAR_SCHEMES[-1][0]

    @np.errstate(all="ignore")
    def period(
        self, start: TaylorModels, pace: Pace, deadline: Deadline, budget: int | None = None
    ) -> tuple[TaylorModels, list[Segment], Floats]:
        """Return the states after a period, the segments on the way, and the errors added.

        `start` holds the states and then the held values. The result's first terms mean what
        those of `start` do, unless there came to be more than `budget` generators.
        """
        n, done, segments = self.states, 0.0, list[Segment]()
        held, errors = start[:, n:], np.zeros(start.remainder[:, :n].shape)
        state = first = start[:, :n]
        while pace.grade and self._scheme(pace.grade)[1] > pace.most_substeps:
            pace.grade -= 1
        given, suspected = start, False
        while done < 1:
            deadline.check()
            order, substeps = self._scheme(pace.grade)
            if substeps >= SUSPECT and not suspected:
                suspected = True
                if (found := self._stiff_period(given, pace, deadline, budget)) is not None:
                    return found
            if pace.kinked and substeps > SUSPECT:
                # The few sets that could use a higher order need none in so short a substep.
                order = 2
            segment, remainder = self._segment(start, order, self.dt / substeps, pace, deadline)
            end = segment.end()
            coarseness = _coarseness(start, end, remainder, substeps, pace, segment.crossing)
            # A short force needs far more substeps than the pace has, but only for a moment.
            brief = coarseness * pace.most_substeps / substeps / BRIEF
            finer = self._scheme(pace.grade + 1)[1]
            spare = finer > pace.most_substeps and len(segments) < pace.most_substeps + SPARE
            # At the edge of a root, no substep is short enough to gain an order.
            spare = spare and not _swollen(first, state) and not (self._edged and segment.last)
            spare = spare and (brief < math.inf or self._defined(start, pace, deadline))
            if substeps > pace.most_substeps:
                coarseness = brief if spare else 0.0
            if finer <= pace.most_substeps or (brief > 1 and spare and finer <= FINEST):
                pace.grade += coarseness > 1
                if coarseness > TOO_COARSE:
                    continue
            segments.append(segment)
            state, done, errors = end, done + 1 / substeps, errors + end.remainder
            if (
                pace.grade
                and coarseness < TOO_FINE
                and not done * self._scheme(pace.grade - 1)[1] % 1
            ):
                pace.grade -= 1
            if np.isnan(end.remainder).any(axis=1).all():
                break
            if done < 1:
                start, held = _onward(end, held, budget)
        return state, segments, errors

    @np.errstate(all="ignore")
    def run(
        self, start: TaylorModels, pace: Pace, deadline: Deadline, budget: int
    ) -> tuple[TaylorModels | None, list[Segment]]:
        """Return the state of one narrow set after a period, and the segments on the way.

        Each substep is as long as leaves a remainder of `pace.absolute`, so a kink or a short force
        takes few. Past `pace.most_substeps` of them, that is relaxed. If the set cannot be followed
        to the end, the state is None.
        """
        n, order, left, segments = self.states, self._run_order, 1.0, list[Segment]()
        share, given, suspected = 2.0**-pace.grade, start, False
        for _ in range(MAX_TRIES):
            deadline.check()
            if share <= 1 / STIFF and not suspected:
                suspected = True
                if (found := self._stiff_period(given, pace, deadline, budget)) is not None:
                    return found[:2]
            # Shares are multiples of a power of 2, so that they add up to 1 exactly.
            if (share := min(share, left) // LEAST_SHARE * LEAST_SHARE) <= 0:
                break
            segment, remainder = self._segment(start, order, share * self.dt, pace, deadline)
            end, crowding = segment.end(), max(len(segments) / pace.most_substeps, 1.0)
            size = np.abs(end.centre) + np.abs(start.centre[:, :n])
            size += min(COUPLING * crowding**2, 1.0) * size.max() + 1e-90
            allowed = min(pace.absolute * crowding**4, LOOSEST) * size + 0.01 * start.radius[:, :n]
            pace.peak = max(pace.peak, float(np.abs(start.centre[:, :n]).max()))
            if self._edged and segment.last is not None:
                # A run gets to the edge of a root in finite time, and has no size of its own there.
                allowed += 0.1 * math.sqrt(pace.absolute) * pace.peak
                size += pace.peak
            ratio = float((remainder / allowed).max())
            growth = 0.8 * (ratio + 1e-30) ** (-1 / (order + 2)) if math.isfinite(ratio) else 0.0
            if not ratio <= 1:
                share *= min(max(growth, 0.25), 0.5)
                continue
            if not segments:
                pace.grade = max(math.ceil(-math.log2(share * min(max(growth, 1.0), 4.0))), 0)
            segments.append(segment)
            if not (left := left - share):
                return end, segments
            if end.radius.max() > max(
                segments[0].upper.max(), -segments[0].lower.min(), size.max()
            ):
                break
            start, share = end.beside(start[:, n:]).absorbed(), share * min(max(growth, 0.8), 4.0)
            if len(start.terms) > 2 * budget:
                start = start.reduced(budget)
        return None, segments

    def _stiffness(self, start: TaylorModels, pace: Pace, deadline: Deadline) -> float:
        """Return the fastest time constants in a period, or 0 if Taylor series do better."""
        rates = self._series.only(1, deadline)
        slopes = exponential.slopes(rates, start, self.states)
        pace.calls += rates.calls + 60
        if self._jumps or not len(slopes := slopes[np.isfinite(slopes).all(axis=(1, 2))]):
            return 0.0
        stiffness = self.dt * float(np.median(-np.linalg.eigvals(slopes).real.min(axis=1)))
        if stiffness < max(STIFF, 2 * pace.exponential_substeps):
            return 0.0
        if self._edged:
            # A root is steep near 0 too, but is nothing like a line there.
            bends = _evaluated(self._series.only(2, deadline), start, pace)
            return stiffness * bool(np.isfinite(bends.remainder).all(axis=1).mean() > 2 / 3)
        return stiffness

    def _stiff_period(
        self, start: TaylorModels, pace: Pace, deadline: Deadline, budget: int | None
    ) -> tuple[TaylorModels, list[Segment], Floats] | None:
        """Do as `period` does by exponential substeps, which are short only in a fast transient.

        Return None if the field is not stiff, or if that loses most sets.
        """
        if not (stiffness := self._stiffness(start, pace, deadline)):
            return None
        living = np.isfinite(start.remainder).all(axis=1).sum()
        n, rates, segments = self.states, self._series.only(1, deadline), list[Segment]()
        held, errors = start[:, n:], np.zeros(start.remainder[:, :n].shape)
        done, substeps = 0.0, (usual := pace.exponential_substeps)
        while True:
            deadline.check()
            move = exponential.moved(rates, start, n, self.dt / substeps)
            pace.calls += move.calls
            pace.elements += 4 * rates.passes * start.terms[..., 0].size
            radius, size = start.radius[:, :n], start.size[:, :n] + np.abs(move.end.centre)
            allowed = EXPONENTIAL_ERROR * radius + math.sqrt(pace.absolute) * size
            allowed += 0.1 * allowed.max(axis=1, keepdims=True)
            alive = np.isfinite(start.remainder).all(axis=1)
            coarse = ~(move.errors <= allowed)[alive].all(axis=1)
            spare = len(segments) < usual + SPARE / 4 and substeps < 16 * stiffness
            if spare and 3 * coarse.sum() > coarse.size:
                substeps *= 2
                continue
            length, done = self.dt / substeps, done + 1 / substeps
            segments.append(
                Segment(move.coefficients, move.lower, move.upper, length, move.end, anchored=False)
            )
            errors = errors + move.end.remainder
            if 2 * np.isfinite(move.end.remainder).all(axis=1).sum() <= living:
                return None
            if done >= 1:
                return move.end, segments, errors
            if substeps > usual and not done * substeps % 2:
                substeps //= 2
            start, held = _onward(move.end, held, budget)

    def _defined(self, start: TaylorModels, pace: Pace, deadline: Deadline) -> bool:
        """Say whether the field has a value on most sets. If not, no substep is short enough."""
        boxes = TaylorModels.of_intervals(*start.box())
        rates = _evaluated(self._series.only(1, deadline), boxes, pace)
        return bool(np.isfinite(rates.remainder).all(axis=1).mean() > 2 / 3)

    def _scheme(self, grade: int) -> tuple[int, int]:
        last = len(self._schemes) - 1
        order, substeps = self._schemes[min(grade, last)]
        return order, substeps << max(grade - last, 0)

    def _segment(
        self, start: TaylorModels, order: int, length: float, pace: Pace, deadline: Deadline
    ) -> tuple[Segment, Floats]:
        """Return a segment and the width of its remainder. At a kink, only low orders have one."""
        segment, widths = self._attempt(start, order, length, pace, deadline)
        pace.kinked = self._rough and 3 * np.isnan(widths[:, 0]).sum() > len(widths)
        for lower in (1, 0) if self._rough else ():
            if not (lost := np.isnan(widths).any(axis=1)).any():
                break
            again, widths[lost] = self._attempt(start[lost], lower, length, pace, deadline)
            terms, remainder = segment.coefficients.terms, segment.coefficients.remainder
            terms[:, lost], remainder[lost] = 0.0, 0.0
            terms[:, lost, : lower + 2] = again.coefficients.terms
            remainder[lost, : lower + 2] = again.coefficients.remainder
            segment.lower[lost], segment.upper[lost] = again.lower, again.upper
            if not lower and (rows := np.flatnonzero(lost & np.isfinite(widths).all(axis=1))).size:
                segment = self._crossed(segment, widths, start, rows, pace)
        return segment, widths

    def _crossed(
        self, segment: Segment, widths: Floats, start: TaylorModels, rows: Ints, pace: Pace
    ) -> Segment:
        """Tighten the rows that have only a box for their rates, and their widths in place."""
        lower, upper = segment.lower[rows], segment.upper[rows]
        crossed = self._crossing(start[rows], lower, upper, segment.length)
        pace.calls += self._crossing.calls
        known = np.isfinite(crossed.end.radius + crossed.way.radius).all(axis=1)
        given, rows = rows, rows[known]
        coefficients, way, end = (each[known] for each in crossed)
        whole, (least, most) = segment.coefficients, way.box()
        whole.terms[:, rows, :3], whole.remainder[rows, :3] = (
            coefficients.terms,
            coefficients.remainder,
        )
        segment.lower[rows] = np.maximum(lower[known], least)
        segment.upper[rows] = np.minimum(upper[known], most)
        last, widths[rows] = segment.end(), np.minimum(coefficients.remainder[:, 1], end.remainder)
        last.terms[:, rows], last.remainder[rows] = end.terms, end.remainder
        if self._edged and (rest := given[~known]).size:
            # These are so near an edge that their models reach past it, though their boxes do not.
            least, most = last[rest].box()
            lower, upper = segment.lower[rest], segment.upper[rest]
            cut = np.maximum(lower - least, most - upper) > 10 * ROUNDING * last[rest].size
            box = TaylorModels.of_intervals(np.maximum(least, lower), np.minimum(most, upper))
            last.terms[:, rest] *= ~cut
            last.terms[0, rest] += cut * box.centre
            last.remainder[rest] = np.where(cut, box.remainder, last.remainder[rest])
            widths[rest] = np.where(cut, box.remainder, widths[rest])
        return replace(segment, last=last, crossing=rows if self._jumps else None)

    def _inward(
        self,
        lower: Floats,
        upper: Floats,
        least: Floats,
        most: Floats,
        pace: Pace,
        deadline: Deadline,
    ) -> Bools:
        """Say which of the bounds `least` and `most` no state passes while it is in a larger box.

        That is so where the field points back all over the part of the box that is beyond one.
        """
        n, axes = self.states, np.arange(self.states)
        lows, highs = (np.tile(each, (2, n, 1, 1)) for each in (lower, upper))
        highs[0, axes, :, axes], lows[1, axes, :, axes] = least.T, most.T
        slabs = TaylorModels.of_intervals(
            *(each.reshape(-1, lower.shape[1]) for each in (lows, highs))
        )
        rates = _evaluated(self._series.only(1, deadline), slabs, pace).box()
        slowest, fastest = (each.reshape(2, n, -1, n).diagonal(axis1=1, axis2=3) for each in rates)
        return np.array([slowest[0] > 0, fastest[1] < 0])

    def _attempt(
        self, start: TaylorModels, order: int, length: float, pace: Pace, deadline: Deadline
    ) -> tuple[Segment, Floats]:
        n, sets = self.states, len(start.remainder)
        scales = np.array([length**k / math.factorial(k) for k in range(order + 2)])
        derivatives = _evaluated(self._series.up_to(order, deadline), start, pace)
        terms, remainder = (
            np.zeros((len(start.terms), sets, order + 2, n)),
            np.empty((sets, order + 2, n)),
        )
        shape = sets, order + 1, n
        np.multiply(derivatives.terms.reshape(-1, *shape), scales[:-1, None], terms[:, :, :-1])
        remainder[:, :-1] = derivatives.remainder.reshape(shape) * scales[:-1, None]
        radius = scales[:-1] @ derivatives.radius.reshape(shape)
        # A polynomial lies between its Bernstein coefficients.
        hull = _bernstein(order + 1) @ terms[0, :, :-1]
        radius += ROUNDING * np.abs(terms[0]).sum(axis=1)
        least, most = hull.min(axis=1) - radius, hull.max(axis=1) + radius
        lower, upper = least.copy(), most.copy()
        box_lower, box_upper = start.box()
        todo: Bools | slice = slice(None)
        open_ = np.ones(sets, np.bool_)
        for attempt in range(ATTEMPTS):
            growth = (0.02, 0.2, 0.5)[attempt]
            below = above = growth * (upper - lower) + 1e-100
            if self._edged and not order:
                # A side that the states move away from needs no room, and a root may have none.
                tiny = ROUNDING * np.maximum(upper, -lower) + 1e-100
                below, above = (0.3 + growth) * np.array([least - lower, upper - most]) + tiny
            box_lower[:, :n], box_upper[:, :n] = lower - below, upper + above
            box = TaylorModels.of_intervals(box_lower[todo], box_upper[todo])
            last = _evaluated(self._series.only(order + 1, deadline), box, pace)
            terms[0, todo, -1], remainder[todo, -1] = (
                last.centre * scales[-1],
                last.radius * scales[-1],
            )
            lower = least + np.minimum(terms[0, :, -1] - remainder[:, -1], 0.0)
            upper = most + np.maximum(terms[0, :, -1] + remainder[:, -1], 0.0)
            if self._edged and not order:
                inward = self._inward(box_lower, box_upper, least, most, pace, deadline)
                lower, upper = np.where(inward, [least, most], [lower, upper])
            open_ &= ~((box_lower[:, :n] < lower) & (upper < box_upper[:, :n])).all(axis=1)
            if not (todo := open_ & np.isfinite(upper - lower).all(axis=1)).any():
                break
        remainder[open_] = lower[open_] = upper[open_] = np.nan
        return Segment(
            TaylorModels(terms, remainder, start.parameters), lower, upper, length
        ), remainder[:, -1].copy()


def _onward(
    end: TaylorModels, held: TaylorModels, budget: int | None
) -> tuple[TaylorModels, TaylorModels]:
    """Return the start of the next substep, and its held values."""
    start = end.absorbed().beside(held)
    if budget is None or len(start.terms) <= start.named + 2 * budget:
        return start, held
    start = start.reduced(max(budget, 2 * start.remainder.shape[1]))
    return start, start[:, end.remainder.shape[1] :]


def _evaluated(formulas: Formulas, values: TaylorModels, pace: Pace) -> TaylorModels:
    pace.calls += formulas.calls
    pace.elements += formulas.passes * values.terms[..., 0].size
    return formulas(values)


def _coarseness(
    start: TaylorModels,
    end: TaylorModels,
    remainder: Floats,
    substeps: int,
    pace: Pace,
    crossing: Ints | None,
) -> float:
    """Say how many times larger the remainder of most sets is than is worth having."""
    linear, rest = end.extents
    radius, size = linear + rest, np.abs(end.centre)
    radius += 0.01 * radius.max(axis=1, keepdims=True)
    size += 0.01 * size.max(axis=1, keepdims=True)
    allowed = (pace.relative * radius + pace.absolute * size + 1e-90) / substeps
    if crossing is not None:
        allowed[crossing] += CROSSING * radius[crossing]
    ratios = (remainder / (allowed + 0.5 * np.maximum(end.remainder - remainder, 0.0))).max(axis=1)
    # Sets cross at different times, so most never cross at once.
    worst = 0.0 if crossing is None else ratios[crossing].max(initial=0.0)
    ratios = np.sort(ratios[np.isfinite(start.remainder).all(axis=1)])
    typical = float(ratios[2 * (ratios.size - 1) // 3]) if ratios.size else 1.0
    return math.inf if math.isnan(typical) else max(typical, worst)


def _swollen(first: TaylorModels, now: TaylorModels) -> bool:
    limits = SWELLING * first.radius.max(axis=1) + SWOLLEN * np.abs(now.centre).max(axis=1)
    return bool((now.radius.max(axis=1) <= limits).mean() < 0.5)


@cache
def _binomials(size: int) -> Floats:
    """Entry (k, j) is j choose k."""
    return np.array([[math.comb(j, k) for j in range(size)] for k in range(size)], float)


@cache
def _bernstein(size: int) -> Floats:
    """The map from a polynomial's coefficients to its Bernstein coefficients on [0, 1]."""
    binomials = _binomials(size)
    return np.ascontiguousarray(binomials.T / binomials[:, -1])
