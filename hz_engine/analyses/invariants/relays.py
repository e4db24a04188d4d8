"""A proof for all time with one affine step, as suits a relay that chatters for ever."""

import numpy as np

from hz_engine.analyses.invariants.invariant import Chain, Followed
from hz_engine.deadline import Deadline
from hz_engine.programs.query import NO_TARGETS, Query
from hz_engine.programs.steps import hull
from hz_engine.reach.hybridization.tubes import RelayTube
from hz_engine.reach.hybridization.windows import (
    STRIDES,
    Windows,
    avoids,
    finished,
    of_box,
    one_period,
)

#: The last window is first tried after so many steps, and then after four times as many.
FIRST_TRY, LAST_TRY = 16, 1024
#: It is as long as its slowest mode takes to fade to this share, up to so many steps.
FADED, MAX_STEPS = 1e-9, 16_384


def settled_tube(query: Query, first: int, deadline: Deadline) -> Chain | None:
    """Prove that the targets of a query of one step are never met, from the step `first` on."""
    source, windows = hull(query.source), Windows(query, deadline)
    start = of_box(source.lower, source.upper)
    if not (first or avoids(query, start, query.targets[0])):
        return None
    free = one_period(query, NO_TARGETS)
    watched = one_period(query, query.targets[1], query.between[1])

    def plan(t: int) -> tuple[Query, int]:
        return (free, first - 1 - t) if t + 1 < first else (watched, max(first + LAST_TRY - t, 0))

    for stride in STRIDES:
        legs, t, due = list[Followed](), 0, FIRST_TRY
        for tube in filter(None, windows.chain(start, stride, plan)):
            legs.append(Followed(tube, range(tube.count)))
            if (t := t + tube.count) < first + due:
                continue
            due *= 4
            if (last := _lasting(windows, tube, watched)) is not None:
                return *legs, *last
    return None


def _lasting(windows: Windows, before: RelayTube, period: Query) -> Chain | None:
    """Return the way from a tube's end into a set that the loop never leaves, and that set."""
    rate = np.abs(np.linalg.eigvals(before.step.matrix)).max()
    if not rate**MAX_STEPS < FADED**0.5:
        return None
    count = int(min(np.log(FADED) / np.log(max(rate, 0.5)) + 16, MAX_STEPS))
    tube = finished(windows.tube(before.end(), before.step, count, period, lasting=True))
    if tube is None or (k := tube.invariant()) is None:
        return None
    return Followed(tube, range(k)), Followed(tube, range(k, k + 1))
