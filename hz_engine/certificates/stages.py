"""Dividing a proof into stages, each of which starts from a polytope around the states so far."""

import heapq
import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, islice

import numpy as np

from hz_check.trusted.certificate import Stage
from hz_check.trusted.claim import Claim, RejectedError
from hz_check.trusted.proof import stage_claim
from hz_engine.certificates import runs
from hz_engine.certificates.polytopes import Widening, around
from hz_engine.certificates.trees import Attempt, EnteredError, StuckError, TreeSearch
from hz_engine.deadline import Deadline

#: Polytopes are shaped by so many simulated runs.
RUNS = 1024
#: Up to this many states, a polytope can follow the shape of the states closely.
FEW_STATES = 3
#: For each chain of polytopes: the steps of a stage, the faces, and the share of the polytope's
#: width by which they clear the runs.
CHAINS = (1, 24, 0.002), (2, 48, 0.0003)
#: The first attempt gets this much work before the second starts, and so on.
HEAD_START = 1500.0
#: For all time: the steps at which the states may be taken to have settled, and how much larger
#: than the settled states a polytope is made.
ENTRIES, ROOMS = (4, 8, 16, 32, 64, 128, 256, 512), (1.4, 2.0, 3.0, 8.0)
#: Sampled runs must come back by all but this share of that room, within so many steps.
BACK, LONGEST = 0.35, 512
#: Runs keep well clear of the targets if they would at so many times the distance from its middle.
CLEAR = 1.25
#: No side of a polytope is below the first share of its longest, or the second of the start's.
THINNEST, SMALLEST = 0.02, 1e-4
#: States beyond this count as having escaped.
LARGEST = 1e50


class CoarseError(StuckError):
    def __init__(self) -> None:
        super().__init__("a polytope around the states is too coarse")


def prove(claim: Claim, deadline: Deadline) -> list[Stage]:
    """Let the attempts take turns, by counted work. Raises `StuckError` once all have failed."""
    waiting, turns = _attempts(claim), list[tuple[float, int, Attempt[list[Stage]]]]()
    numbers, next_start = count(), 0.0
    failure = StuckError("no polytope was found that the states enter and come back to")
    while True:
        deadline.check()
        if not turns or turns[0][0] >= next_start:
            with np.errstate(all="ignore"):
                attempt = next(waiting, None)
            if attempt is not None:
                heapq.heappush(
                    turns, (turns[0][0] if turns else next_start, next(numbers), attempt)
                )
            elif not turns:
                raise failure
            next_start = math.inf if attempt is None else 3 * next_start + HEAD_START
        work, number, attempt = heapq.heappop(turns)
        try:
            with np.errstate(all="ignore"):
                heapq.heappush(turns, (work + next(attempt), number, attempt))
        except StopIteration as done:
            stages: list[Stage] = done.value
            return stages
        except EnteredError:
            raise
        except (StuckError, RejectedError) as error:
            failure = StuckError(str(error)) if number == 0 else failure


def _attempts(claim: Claim) -> Iterator[Attempt[list[Stage]]]:
    if claim.last == math.inf:
        yield from _returns(claim)
        return
    yield _filled(claim, [Stage([])])
    if claim.n_states <= FEW_STATES:
        yield from (chain(claim, *each) for each in CHAINS if claim.last > each[0] + 1)


def _filled(claim: Claim, stages: list[Stage]) -> Attempt[list[Stage]]:
    """Find the trees that are missing, the last first, since its set is the likeliest to fail."""
    for k in reversed([k for k, stage in enumerate(stages) if not stage.nodes]):
        yield from _fill(claim, stages, k, TreeSearch(stage_claim(claim, stages, k)))
    return stages


def _fill(claim: Claim, stages: list[Stage], k: int, search: TreeSearch) -> Attempt[None]:
    try:
        stages[k] = stages[k]._replace(nodes=(yield from search.run()))
    except EnteredError as error:
        # A run from a later stage's polytope, or one that only misses the next, breaks nothing.
        if k == 0:
            *_, states = runs.followed(claim, error.point[None], error.step)
            if runs.entering(claim, error.step, states)[0]:
                raise
        raise CoarseError from None


def _covered(
    claim: Claim, end: int, steps: int, faces: int, clearance: float
) -> Attempt[list[Stage]]:
    """Cover the states of every few steps before the end. The last stage is left without a tree."""
    stages, least = [Stage([])], 0.0
    for k, step in enumerate(range(steps, end, steps)):
        cloud = next(islice(runs.simulated(stage_claim(claim, stages, k), RUNS), steps, None))
        if not np.abs(cloud).max() < LARGEST:
            raise StuckError("the states overflow")
        least = least or SMALLEST * np.ptp(cloud, axis=0).max()
        stages[k] = stages[k]._replace(steps=steps, into=(k + 1,))
        stages.append(following := around(cloud, step, faces, 1 + 2 * clearance, 1e-3, least))
        own = stage_claim(claim, stages, k)
        widen = Widening(following.faces, own.targets[-len(following.faces) :], clearance)
        yield from _fill(claim, stages, k, TreeSearch(own, widen))
    return stages


def chain(claim: Claim, steps: int, faces: int, clearance: float) -> Attempt[list[Stage]]:
    """Go from polytope to polytope, so that runs which meet are followed once."""
    stages = yield from _covered(claim, int(claim.last), steps, faces, clearance)
    # Where the states are far from convex, the last stage has to start before that.
    for k in range(len(stages) - 1, 0, -1):
        stages[k:] = [stages[k]._replace(steps=0, into=())]
        with suppress(CoarseError):
            yield from _fill(claim, stages, k, TreeSearch(stage_claim(claim, stages, k)))
            return stages
    raise CoarseError


def _returns(claim: Claim) -> Iterator[Attempt[list[Stage]]]:
    """Yield proofs by a polytope that runs enter and come back to, the shortest first."""
    first, found = max(each.first for each in claim.targets), list[tuple[int, list[Stage]]]()
    history = np.array(list(islice(runs.simulated(claim, RUNS // 4), first, first + 2 * LONGEST)))
    if not np.abs(history).max() < LARGEST:
        return
    least = SMALLEST * np.ptp(history, axis=(0, 1)).max()
    for entry in ENTRIES:
        later = np.unique(np.geomspace(entry, len(history) - 1, 30).astype(np.intp))
        cloud = history[later].reshape(-1, claim.n_states)
        for room in ROOMS:
            settled = around(cloud, first + entry, 16, room, THINNEST, least)
            stages = [Stage([], steps=settled.step, into=(1,)), settled]
            period, clear = _period(stage_claim(claim, stages, 1), BACK + (1 - BACK) / room)
            if period:
                stages[1] = settled._replace(steps=period, into=(1,))
                found.append(((entry + 2 * period) * (1 if clear else 4), stages))
    for _, stages in sorted(found, key=lambda each: each[0]):
        yield _filled(claim, stages)
        if claim.n_states <= FEW_STATES:
            yield _chained_return(claim, stages[1])


def _chained_return(claim: Claim, settled: Stage) -> Attempt[list[Stage]]:
    """Reach a polytope that comes back through a chain of others."""
    stages = yield from _covered(claim, settled.step, *CHAINS[0])
    k = len(stages)
    stages[-1] = stages[-1]._replace(steps=settled.step - stages[-1].step, into=(k,))
    return (yield from _filled(claim, [*stages, settled._replace(into=(k,))]))


def _period(claim: Claim, share: float) -> tuple[int, bool]:
    """Return when sampled runs are back within this share of their polytope, or 0 if they fail.

    Also say whether they keep well clear of the targets on the way.
    """
    middle, clear = (claim.start.lower + claim.start.upper) / 2, True
    for step, states in enumerate(islice(runs.simulated(claim, RUNS // 4), LONGEST)):
        if runs.entering(claim, step, states).any():
            break
        clear &= not runs.entering(claim, step, middle + (states - middle) * CLEAR).any()
        if step and runs.within(claim.start.faces, middle + (states - middle) / share).all():
            return step, clear
    return 0, False
