"""Sets and runs in the plane of two states."""

import itertools
from typing import TYPE_CHECKING

from hz_engine.cli.pictures import timeline
from hz_engine.cli.pictures.request import Picture
from hz_engine.cli.reachable_sets import Reach
from hz_engine.deadline import Deadline
from hz_engine.errors import HZError, LimitError, TimeLimitError, UndecidedError

if TYPE_CHECKING:
    from hz_engine.analyses.reachable.outlines import Outline
    from hz_engine.analyses.results import Counterexample
    from hz_engine.numerics.arrays import Floats

#: What the sets in a verdict's picture may take: seconds, and pieces over all steps.
SECONDS = 10.0
PIECES = 50_000
#: About how long it takes to draw a step and a piece, and the time that drawing always gets.
_STEP_SECONDS, _PIECE_SECONDS, _LEAST_SECONDS = 2e-3, 6e-5, 2.0
#: A box is not drawn if it is so many times as wide as all the sampled runs.
_RUNAWAY = 2.0
_CORNERS = ((False, False), (False, True), (True, True), (True, False))


def draw_verdict(
    picture: Picture,
    title: str,
    steps: int,
    run: "tuple[str, Counterexample] | None",
    backend: str | None,
    time_limit: float | None,
) -> None:
    """Draw the backward sets, or the forward ones where there is no domain or no unsafe set."""
    from hz_engine.model.sublevel_set import SublevelSet

    problem = picture.problem
    target = problem._members("unsafe")
    plain = target and not any(isinstance(each, SublevelSet) for each in target)
    kind = "backward" if plain and problem.domain is not None else "forward"
    seconds = SECONDS if time_limit is None else min(SECONDS, time_limit)
    # Past two states the sets are often out of reach, so time is kept for boxes around them.
    projected = problem.system.dim > 2
    seconds /= 1 + projected
    whole, finished, room = Deadline.after(time_limit), [], PIECES

    def keep(outline: "Outline") -> None:
        nonlocal room
        if (room := room - len(outline.pieces)) < 0:
            raise LimitError
        finished.append(outline.pieces)

    try:
        failure = Reach(problem, kind, Deadline.after(seconds), steps).run(keep, backend, PIECES)
    except HZError as error:
        failure = error
    outlines = list(finished)  # Work that was left behind may add more.
    if projected and failure is not None and not any(outlines):
        draw_tube(picture, title, steps, run, backend, whole.remaining)
    else:
        draw_sets(picture, kind, outlines, title, failure, whole, run)


def draw_tube(
    picture: Picture,
    title: str,
    steps: int,
    run: "tuple[str, Counterexample] | None",
    backend: str | None,
    time_limit: float | None,
) -> None:
    """Draw boxes that hold the states of each step, where exact sets are not to be had."""
    import numpy as np

    from hz_engine.plotting.quantities import Property

    deadline, whole = timeline.deadline_for(picture, time_limit), Deadline.after(time_limit)
    runs = timeline.sampled(picture, steps, deadline)
    states = Property(picture.problem).states(picture.plane)
    tube = timeline.proved(picture, states, runs, backend, deadline)
    # Bounds that have run away would shrink all else to a speck.
    seen = np.where(np.isfinite(runs), runs, runs[:, :1])[..., picture.plane]
    widest = _RUNAWAY * np.ptp(seen, axis=(0, 1))
    outlines, failure = [], None
    for lower, upper in zip(
        tube.lower.swapaxes(0, 1)[1:], tube.upper.swapaxes(0, 1)[1:], strict=True
    ):
        lower, upper = (each[(lower <= upper).all(axis=1)] for each in (lower, upper))
        if not (upper - lower <= np.where(widest > 0, widest, 1e100)).all():
            failure = UndecidedError("their bounds are too wide")
            break
        corners = np.zeros((len(lower), 4, runs.shape[2]))
        corners[..., picture.plane] = np.where(_CORNERS, upper[:, None], lower[:, None])
        outlines.append(list(corners))
    draw_sets(picture, "outer forward", outlines, title, failure, whole, run)


def draw_sets(
    picture: Picture,
    kind: str,
    outlines: "list[list[Floats]]",
    title: str,
    failure: HZError | None,
    deadline: Deadline,
    run: "tuple[str, Counterexample] | None" = None,
) -> None:
    """Draw the steps that were outlined before `failure`, and say which are left out and why."""
    from hz_engine.plotting import files
    from hz_engine.plotting.reach import draw_reach
    from hz_engine.plotting.regions import cause

    if (count := _affordable(outlines, deadline)) < len(outlines):
        outlines, failure = outlines[:count], TimeLimitError()
    note = None
    if failure is not None:
        note = f"{kind} sets from step {len(outlines) + 1} on are left out: {cause(failure)}"
    if picture.safe and kind.startswith("outer"):
        note = "; ".join(filter(None, [note, timeline.NOT_THE_PROOF]))
    name, trajectory = ("", None) if run is None else (run[0], run[1].states)
    with files.picture(picture.file) as ax:
        note = draw_reach(
            ax,
            outlines,
            kind=kind,
            trajectory=trajectory,
            trajectory_name=name,
            title=title,
            note=note,
            edges=picture.edges,
            time_limit=deadline.remaining,
            **picture.setting(),
        )
    picture.tell(note)


def draw_runs(picture: Picture, title: str, states: "Floats") -> None:
    from hz_engine.plotting import files
    from hz_engine.plotting.reach import draw_trajectories

    with files.picture(picture.file) as ax:
        draw_trajectories(ax, states, title=title, **picture.setting())
    picture.tell(None)


def _affordable(outlines: "list[list[Floats]]", deadline: Deadline) -> int:
    """Return how many steps can be drawn in time. matplotlib cannot be stopped midway."""
    if (left := deadline.remaining) is None:
        return len(outlines)
    costs = itertools.accumulate(_STEP_SECONDS + _PIECE_SECONDS * len(each) for each in outlines)
    return sum(cost <= max(left, _LEAST_SECONDS) for cost in costs)
