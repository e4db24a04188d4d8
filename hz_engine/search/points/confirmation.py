"""A run in continuous time is a witness only for a score that its validated flow proves."""

import math
from contextlib import suppress

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Query, Target, Witness
from hz_engine.programs.steps import hull
from hz_engine.reach import single_run
from hz_engine.reach.readings import Readings
from hz_engine.reach.single_run import ACCURACIES, EnclosedPeriod, Scores, SingleRun

#: A score is bounded to this share of the query's gap, or with no gap to the second of itself.
OF_GAP, OF_SCORE = 0.1, 1e-4


class RunValidator:
    """Runs are rows of numbers, as `Runs` has them."""

    def __init__(self, query: Query) -> None:
        self._query, self._readings, self._spent = query, Readings(query), 0.0
        self._groups: dict[tuple[int, int], list[tuple[Scores, bool, bool]]] = {}

    @property
    def effort(self) -> float:
        return self._spent + 4e-6 * self._readings.calls

    def witness(
        self, run: Floats, steps: range, tolerance: float, deadline: Deadline, record: float
    ) -> Witness | None:
        """Return the run with its proved score in these steps, if it is an answer.

        It may miss a closed target by `tolerance`. For a query with a gap it must beat `record`.
        """
        query, n, found = self._query, hull(self._query.source).dim, None
        width = 0 if (box := query.steps[-1].noise) is None else hull(box).dim
        start, noises = run[:n].copy(), run[n:][: steps[-1] * width].reshape(steps[-1], width)
        with suppress(TimeLimitError):
            for accuracy in ACCURACIES:
                flow, finest = SingleRun(query.dynamics, accuracy, deadline), ACCURACIES[-1]
                floor = -tolerance if query.gap is None else record
                # A run on the edge of a closed target meets it, which no enclosure can show.
                touch = query.tolerance if accuracy == finest else tolerance
                lower, upper, step = self._bounds(flow, start, noises, steps, floor, touch)
                self._spent += flow.effort
                if step is not None:
                    each = (row.copy() if width else None for row in noises[:step])
                    found = Witness(start, (None, *each), step, lower)
                closed = query.gap is None or upper - lower <= self._precision(lower)
                if upper < floor or (found is not None and closed):
                    break
        return found

    def _bounds(
        self,
        flow: SingleRun,
        start: Floats,
        noises: Floats,
        steps: range,
        floor: float,
        touch: float,
    ) -> tuple[float, float, int | None]:
        """Bound the run's score, and return the step at which it is an answer, if there is one."""
        query, lower, upper, step = self._query, -math.inf, -math.inf, None
        # The greatest of minus the scores outside the set to reach, which is minus the miss.
        arrival, asked = [-math.inf, -math.inf], bool(query.unreached) and query.last in steps
        inside = single_run.negated(self._readings.scores(query.unreached))
        for t, period in enumerate(flow.periods(start, noises)):
            if asked:
                least = 0.0 if query.gap is None else arrival[0]
                peak = self._peak(period, inside, True, least, arrival[0])
                arrival = [max(arrival[0], peak.lower), max(arrival[1], peak.upper)]
                asked = -arrival[0] >= floor
                upper = upper if asked else max(upper, -arrival[0])
            found = [(-arrival[1], -arrival[0], True)] if asked and t == query.last else []
            for scores, strict, between in self._watched(t) if t in steps else ():
                peak = self._peak(period, scores, between, max(floor, lower), lower)
                found.append((peak.lower, peak.upper, strict))
            for low, high, strict in found:
                upper = max(upper, high)
                if query.gap is None:
                    if low > 0 if strict else low >= -touch and high >= floor:
                        return low, upper, t
                elif low > max(lower, floor):
                    lower, step = low, t
            if period.state is None:
                return lower, math.inf, step
            if not asked and t >= query.last_watched:
                break
        return lower, upper, step

    def _peak(
        self, period: EnclosedPeriod, scores: Scores, between: bool, floor: float, size: float
    ) -> single_run.Peak:
        return period.peak(
            scores, between=between, floor=floor, precision=self._precision(size) / 4
        )

    def _precision(self, score: float) -> float:
        if self._query.gap:
            return OF_GAP * self._query.gap
        size = abs(score) if math.isfinite(score) else 0.0
        return max(OF_SCORE * size, 1e-9 * min(self._query.scale, 1.0))

    def _watched(self, t: int) -> list[tuple[Scores, bool, bool]]:
        """Return a step's targets in groups: whether they are strict, and count between steps."""
        targets, lasting = self._query.targets[t], len(self._query.between[t])
        if (key := (id(targets), lasting)) not in self._groups:
            groups: dict[tuple[bool, bool], list[Target]] = {}
            for k, each in enumerate(targets):
                if not each.faces[0][:, -1].any():
                    groups.setdefault((each.strict, k < lasting), []).append(each)
            self._groups[key] = [
                (self._readings.scores(each), *kind) for kind, each in groups.items()
            ]
        return self._groups[key]
