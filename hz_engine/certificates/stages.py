"""Dividing a proof into stages, each of which starts from a polytope around the states so far."""

import heapq
import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import count, islice

import numpy as np

from hz_check.trusted.certificate import Stage
from hz_check.trusted.claim import Claim, Floats, RejectedError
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
ENTRIES, ROOMS = (4, 8, 16, 32, 64, 128, 256, 512), (1.5, 2.0, 3.0, 8.0)
#: Sampled runs must come back to this share of the polytope, and without noise to the second share
#: of the room that the worst noise leaves, within so many steps.
INSIDE, BACK, LONGEST = 0.75, 0.5, 512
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
    waiting, turns = _attempts(claim, deadline), list[tuple[float, int, Attempt[list[Stage]]]]()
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


def _attempts(claim: Claim, deadline: Deadline) -> Iterator[Attempt[list[Stage]]]:
    if claim.last == math.inf:
        yield from _returns(claim, deadline)
        return
    yield _filled(claim, deadline, [Stage([])])
    if claim.n_states <= FEW_STATES:
        yield from (chain(claim, deadline, *each) for each in CHAINS if claim.last > each[0] + 1)


def _filled(claim: Claim, deadline: Deadline, stages: list[Stage]) -> Attempt[list[Stage]]:
    """Find the trees that are missing, the last first, since its set is the likeliest to fail."""
    for k in reversed([k for k, stage in enumerate(stages) if not stage.nodes]):
        yield from _fill(claim, stages, k, TreeSearch(stage_claim(claim, stages, k), deadline))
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
    claim: Claim, deadline: Deadline, end: int, steps: int, faces: int, clearance: float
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
        yield from _fill(claim, stages, k, TreeSearch(own, deadline, widen))
    return stages


def chain(
    claim: Claim, deadline: Deadline, steps: int, faces: int, clearance: float
) -> Attempt[list[Stage]]:
    """Go from polytope to polytope, so that runs which meet are followed once."""
    stages = yield from _covered(claim, deadline, int(claim.last), steps, faces, clearance)
    # Where the states are far from convex, the last stage has to start before that.
    for k in range(len(stages) - 1, 0, -1):
        stages[k:] = [stages[k]._replace(steps=0, into=())]
        with suppress(CoarseError):
            yield from _fill(claim, stages, k, TreeSearch(stage_claim(claim, stages, k), deadline))
            return stages
    raise CoarseError


def _returns(claim: Claim, deadline: Deadline) -> Iterator[Attempt[list[Stage]]]:
    """Yield proofs by a polytope that runs enter and come back to, the shortest first."""
    first, found = max(each.first for each in claim.targets), list[tuple[int, list[Stage]]]()
    states = deadline.watched(runs.simulated(claim, RUNS // 4))
    history = np.array(list(islice(states, first, first + 2 * LONGEST)))
    if not np.abs(history).max() < LARGEST:
        return
    least = SMALLEST * np.ptp(history, axis=(0, 1)).max()
    for entry in ENTRIES:
        later = np.unique(np.geomspace(entry, len(history) - 1, 30).astype(np.intp))
        cloud = history[later].reshape(-1, claim.n_states)
        normals = around(cloud, entry, 16, 1, THINNEST, least).faces[:, 1:]
        driven = runs.driven(claim, cloud, normals, LONGEST)
        for room in ROOMS:
            deadline.check()
            settled = around(np.vstack([cloud, driven]), first + entry, 16, room, THINNEST, least)
            stages = [Stage([], steps=settled.step, into=(1,)), settled]
            period, clear = _period(stage_claim(claim, stages, 1), driven)
            if period:
                stages[1] = settled._replace(steps=period, into=(1,))
                found.append(((entry + 2 * period) * (1 if clear else 4), stages))
    for _, stages in sorted(found, key=lambda each: each[0]):
        yield _filled(claim, deadline, stages)
        if claim.n_states <= FEW_STATES:
            yield _chained_return(claim, deadline, stages[1])


def _chained_return(claim: Claim, deadline: Deadline, settled: Stage) -> Attempt[list[Stage]]:
    """Reach a polytope that comes back through a chain of others."""
    stages = yield from _covered(claim, deadline, settled.step, *CHAINS[0])
    k = len(stages)
    stages[-1] = stages[-1]._replace(steps=settled.step - stages[-1].step, into=(k,))
    return (yield from _filled(claim, deadline, [*stages, settled._replace(into=(k,))]))


def _period(claim: Claim, driven: Floats) -> tuple[int, bool]:
    """Return when sampled runs are well back in their polytope, or 0 if they fail first.

    They have no noise, for which the `driven` states stand. Also say whether they keep well clear
    of the targets on the way.
    """
    (lower, upper, faces), clear = claim.start, True
    middle, calm = (lower + upper) / 2, runs.calm(claim)
    pushes = (driven @ faces[:, 1:].T).max(axis=0)
    rooms = BACK * (-faces[:, 0] - pushes) + (driven.mean(axis=0) @ faces[:, 1:].T)
    both = zip(runs.simulated(claim, RUNS // 4), runs.simulated(calm, RUNS // 4), strict=True)
    for step, (states, calmer) in enumerate(islice(both, LONGEST)):
        if runs.entering(claim, step, states).any():
            break
        clear &= not runs.entering(claim, step, middle + (states - middle) * CLEAR).any()
        back = runs.within(faces, middle + (states - middle) / INSIDE).all()
        if (
            step
            and back
            and (not claim.noise.lower.size or (calmer @ faces[:, 1:].T <= rooms).all())
        ):
            return step, clear
    return 0, False
