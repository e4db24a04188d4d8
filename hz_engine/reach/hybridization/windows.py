"""Following one zonotope through a loop, with an affine step for each window of many steps.

A window's region and its step depend on each other. Simulation grows the region until it holds the
tube, and only then is the remainder proved. If the tube of the proved step still lies in the
region, it holds every run, by induction over the steps.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import TypeAlias, TypeVar, cast

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics.arrays import Floats
from hz_engine.programs import effort
from hz_engine.programs.query import NO_TARGETS, Query, Targets
from hz_engine.programs.steps import Step
from hz_engine.reach.hybridization.fitting import Fitter, meets
from hz_engine.reach.hybridization.regions import OperatingRegion
from hz_engine.reach.hybridization.remainders import COARSEST, RemainderBound, coarseness
from hz_engine.reach.hybridization.tubes import AffineStep, RelayTube
from hz_engine.reach.readings import Readings

Result = TypeVar("Result")
#: Work that yields now and then, so that other work can have a turn.
Work: TypeAlias = Generator[None, None, Result]

#: A region has this share more than its tube needs. The remainder's tolerance uses the second.
ROOM, TOLERANCE = 0.04, 0.01
#: A region is fitted anew at most so many times, and its remainder is proved at most so many.
FITS, PROOFS = 12, 3
#: A region that has grown this many times since its first fit will not hold its tube.
MAX_GROWTH = 8.0
#: A window is at most this share of the steps before it. Each share is tried in turn.
STRIDES = (1.0, 0.25)
#: No window is longer than this. One that fails is tried again shorter, so many times in all.
LONGEST, MAX_FAILURES = 2048, 6


def finished(work: Work[Result]) -> Result:
    try:
        while True:
            next(work)
    except StopIteration as ended:
        return cast("Result", ended.value)


def one_period(query: Query, targets: Targets, between: Targets = NO_TARGETS) -> Query:
    """Return the query of one step of a loop, with these targets."""
    return replace(
        query,
        steps=(Step(), query.steps[-1]),
        targets=(NO_TARGETS, targets),
        between=(NO_TARGETS, between),
        unreached=NO_TARGETS,
    )


def of_box(lower: Floats, upper: Floats) -> Floats:
    """Return the centre and the generators of a zonotope that holds a box."""
    box = TaylorModels.of_intervals(lower, upper)
    return np.vstack([box.centre, np.diag(box.remainder)])


@np.errstate(all="ignore")
def avoids(query: Query, zonotope: Floats, targets: Targets) -> bool:
    """Say whether a zonotope is shown to meet none of these targets."""
    states = TaylorModels(zonotope[:, None], np.zeros((1, zonotope.shape[1])))
    return not targets or bool(Readings(query).bounds(targets, states)[0] < 0)


class Windows:
    """Its work raises `TimeLimitError` past the `deadline`, which may be set between turns."""

    def __init__(self, query: Query, deadline: Deadline) -> None:
        assert query.dynamics.memoryless
        self._fitter, self.deadline = Fitter(one_period(query, NO_TARGETS)), deadline
        self._spent, self.boxes, self._coarseness = 0.0, 0, 0.0

    @property
    def effort(self) -> float:
        return self._spent + self._fitter.points.effort

    def chain(
        self,
        start: Floats,
        stride: float,
        plan: Callable[[int], tuple[Query, int]],
        *,
        estimate: bool = False,
    ) -> Iterator[RelayTube | None]:
        """Yield each window's tube from a zonotope on, and None between them for a pause.

        For a step, `plan` gives the query of the next one, and how many steps in a row have that.
        It ends where that is 0, or where no more can be proved. An `estimate` proves nothing.
        """
        step, t, count, failures = None, 0, 1, 0
        while (planned := plan(t))[1]:
            count = min(count, planned[1])
            tube = yield from self.tube(start, step, count, planned[0], estimate=estimate)
            if tube is not None:
                yield tube
                start, step, t = tube.end(), tube.step, t + count
                count = max(min(2 * count, int(stride * t), LONGEST), 1)
            elif count == 1 or (failures := failures + 1) > MAX_FAILURES:
                return
            else:
                count = max(count // 4, 1)

    def tube(
        self,
        start: Floats,
        guess: AffineStep | None,
        count: int,
        period: Query,
        *,
        lasting: bool = False,
        estimate: bool = False,
    ) -> Work[RelayTube | None]:
        """Prove that so many steps from a zonotope meet no target of a query of one step.

        `guess` is a step that is like theirs. A `lasting` tube has an invariant set. An
        `estimate` has only the remainder that simulation finds.
        """
        tube, limit, proofs = self._followed(start, guess or _still(start), count), np.inf, 0
        excess, spare = np.zeros((2, start.shape[1])), np.zeros(start.shape[1])
        for fitted in range(FITS):
            self.deadline.check()
            with np.errstate(all="ignore"):
                region = tube.region(ROOM)
                if region is None or not region.radii.max() < limit:
                    return None
                if (fit := self._fitter(region)) is None or meets(period, fit.following):
                    return None
                step, tube = fit.step, self._followed(start, fit.step, count)
                tolerances = tube.tolerances(TOLERANCE) + self._coarseness * (
                    step.upper - step.lower
                )
                spare = tube.negligible(TOLERANCE) if lasting else spare
                lower, upper = excess * (step.upper - step.lower) + tolerances
                wider = replace(step, lower=step.lower - lower, upper=step.upper + upper)
                tube = self._followed(start, replace(wider, error=spare), count)
                limit = min(
                    limit, MAX_GROWTH * (region.radii.max() + np.ptp(fit.following, 0).max())
                )
                fits = region.holds(*tube.bounds(region.normals))
            if lasting and tube.invariant() is None:
                return None
            yield
            # The first region has the coordinates of the guess.
            if not (fits and fitted):
                continue
            if estimate:
                return tube
            if (proved := (yield from self._proved(period, region, step, tolerances))) is None:
                return None
            tube = self._followed(start, replace(proved, error=proved.error + spare), count)
            if region.holds(*tube.bounds(region.normals)):
                return None if lasting and tube.invariant() is None else tube
            if (proofs := proofs + 1) == PROOFS:
                break
            # What simulation has missed here, it will miss in the next region too.
            missed = np.array([step.lower - proved.lower, proved.upper - step.upper])
            excess = np.clip(missed / (step.upper - step.lower + tolerances), 0.0, 1.0)
        return None

    def _proved(
        self, period: Query, region: OperatingRegion, step: AffineStep, tolerances: Floats
    ) -> Work[AffineStep | None]:
        bound = RemainderBound(period, self._fitter, region, step, tolerances)
        while bound.busy:
            spent, boxes = bound.effort, bound.boxes
            bound.round(self.deadline)
            self._spent += bound.effort - spent
            self.boxes += bound.boxes - boxes
            yield
        # The next proof starts nearer to where this one ended, or else somewhat finer.
        self._coarseness = min(0.7 * self._coarseness + coarseness(bound.boxes) / 2, COARSEST)
        return bound.proved()

    @np.errstate(all="ignore")
    def _followed(self, start: Floats, step: AffineStep, count: int) -> RelayTube:
        self._spent += effort.of_arrays(2500 + 3 * count, 150 * count * start.size)
        return RelayTube(start, step, count)


def _still(start: Floats) -> AffineStep:
    unit, zero = np.eye(start.shape[1]), np.zeros(start.shape[1])
    return AffineStep(unit, unit, zero, zero, zero, unit[:0])
