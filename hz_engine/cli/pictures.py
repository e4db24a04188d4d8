"""The pictures of `--plot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from hz_engine.cli import console
from hz_engine.cli.reachable_sets import reachable
from hz_engine.cli.timeout import within
from hz_engine.errors import HZError, InputError, LimitError, TimeLimitError

if TYPE_CHECKING:
    from hz_engine.arrays import Floats
    from hz_engine.systems.problem import Problem
    from hz_engine.systems.results import Verification

#: What the sets in a verdict's picture may take: seconds, and pieces over all steps.
SECONDS = 10.0
PIECES = 50_000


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
    finished: list[list[Floats]] = []

    def outline() -> None:
        room, sets = PIECES, reachable(problem, kind)
        for each in sets.outlines(backend=result.backend, time_limit=seconds, limit=PIECES):
            if (room := room - len(each.pieces)) < 0:
                raise LimitError
            finished.append(each.pieces)

    failure = None
    try:
        within(seconds + 1, outline)
    except HZError as error:
        failure = error
    outlines = list(finished)  # Work that was left behind may add more.
    note = None if failure is None else omission(kind, len(outlines), failure)
    states = None if result.counterexample is None else result.counterexample.states
    title = f"{Path(path).stem}: {result.verdict}"
    draw_sets(plot, dims, problem, kind, outlines, title, note, states)


def omission(kind: str, finished: int, error: HZError) -> str:
    """Say which steps a picture lacks, and why."""
    causes = {TimeLimitError: "out of time", LimitError: "too large"}
    return f"{kind} sets from step {finished + 1} on are left out: {causes.get(type(error), error)}"


def draw_sets(
    plot: str,
    dims: tuple[int, ...],
    problem: "Problem",
    kind: str,
    outlines: "list[list[Floats]]",
    title: str,
    note: str | None,
    trajectory: "Floats | None" = None,
) -> None:
    from hz_engine.plotting.reach import draw_reach, picture

    with picture(plot) as ax:
        draw_reach(
            ax,
            outlines,
            kind=kind,
            dims=dims,
            regions=regions(problem),
            trajectory=trajectory,
            title=title,
            note=note,
        )
    console.tell("wrote", plot if note is None else f"{plot}; {note}")
