"""The pictures of `--plot`."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hz_engine.cli import console
from hz_engine.cli.reachable_sets import Reach
from hz_engine.deadline import Deadline
from hz_engine.errors import HZError, InputError, LimitError, TimeLimitError

if TYPE_CHECKING:
    from hz_engine.arrays import Floats
    from hz_engine.systems.outlines import Outline
    from hz_engine.systems.problem import Problem
    from hz_engine.systems.results import Verification

#: What the sets in a verdict's picture may take: seconds, and pieces over all steps.
SECONDS = 10.0
PIECES = 50_000
#: About how long it takes to draw a step and a piece, and the time that drawing always gets.
_STEP_SECONDS, _PIECE_SECONDS, _LEAST_SECONDS = 2e-3, 3e-5, 2.0


def check(
    plot: str | None, dims: tuple[int, ...] | None, path: str, problem: "Problem"
) -> tuple[int, ...]:
    """Refuse a picture that cannot be drawn, before the long work. Return the states to draw."""
    if plot is None:
        if dims is not None:
            raise InputError("--dims chooses the states of a picture; give --plot FILE too")
        return ()
    from hz_engine.plotting.reach import check_picture_path

    n = problem.system.dim
    if dims is not None and max(dims) >= n:
        raise InputError(f"--dims names state {max(dims)}; those of {path} are 0 to {n - 1}")
    check_picture_path(plot)
    return dims or (0, 1)[:n]


def regions(problem: "Problem") -> dict[str, Any]:
    names = ("initial", "unsafe", "safe", "goal")
    return {name: Z for name in names if (Z := getattr(problem, name)) is not None}


def draw_verdict(
    plot: str,
    dims: tuple[int, ...],
    path: str,
    problem: "Problem",
    result: "Verification",
    time_limit: float | None,
) -> None:
    """Draw the backward sets, or the forward ones where there is no domain or no unsafe set."""
    kind = "forward" if problem.domain is None or problem.unsafe is None else "backward"
    seconds = SECONDS if time_limit is None else min(SECONDS, time_limit)
    whole, finished, room = Deadline.after(time_limit), [], PIECES

    def keep(outline: "Outline") -> None:
        nonlocal room
        if (room := room - len(outline.pieces)) < 0:
            raise LimitError
        finished.append(outline.pieces)

    try:
        failure = Reach(problem, kind, Deadline.after(seconds)).run(keep, result.backend, PIECES)
    except HZError as error:
        failure = error
    outlines = list(finished)  # Work that was left behind may add more.
    states = None if result.counterexample is None else result.counterexample.states
    title = f"{Path(path).stem}: {result.verdict}"
    draw_sets(plot, dims, problem, kind, outlines, title, failure, whole, states)


def draw_sets(
    plot: str,
    dims: tuple[int, ...],
    problem: "Problem",
    kind: str,
    outlines: "list[list[Floats]]",
    title: str,
    failure: HZError | None,
    deadline: Deadline,
    trajectory: "Floats | None" = None,
) -> None:
    """Draw the steps that were outlined before `failure`, and say which are left out and why."""
    from hz_engine.plotting.reach import draw_reach, picture
    from hz_engine.plotting.regions import cause

    if (count := _affordable(outlines, deadline)) < len(outlines):
        outlines, failure = outlines[:count], TimeLimitError()
    note = None
    if failure is not None:
        note = f"{kind} sets from step {len(outlines) + 1} on are left out: {cause(failure)}"
    with picture(plot) as ax:
        note = draw_reach(
            ax,
            outlines,
            kind=kind,
            dims=dims,
            regions=regions(problem),
            trajectory=trajectory,
            title=title,
            note=note,
            time_limit=deadline.remaining,
        )
    console.tell("wrote", plot if note is None else f"{plot}; {note}")


def _affordable(outlines: "list[list[Floats]]", deadline: Deadline) -> int:
    """Return how many steps can be drawn in time. matplotlib cannot be stopped midway."""
    if (left := deadline.remaining) is None:
        return len(outlines)
    costs = itertools.accumulate(_STEP_SECONDS + _PIECE_SECONDS * len(each) for each in outlines)
    return sum(cost <= max(left, _LEAST_SECONDS) for cost in costs)
