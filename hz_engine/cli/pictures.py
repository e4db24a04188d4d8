"""The pictures of `--plot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from hz_engine.cli import console, files
from hz_engine.cli.patience import within
from hz_engine.errors import HZError, InputError, LimitError, TimeLimitError

if TYPE_CHECKING:
    from hz_engine.arrays import Floats
    from hz_engine.systems.problem import Problem
    from hz_engine.systems.results import Verification

#: What the sets in a verdict's picture may take: seconds, and pieces over all steps.
SECONDS = 10.0
PIECES = 50_000


def check(plot: str | None, dims: tuple[int, ...] | None, path: str, problem: "Problem") -> Any:
    """Refuse a picture that cannot be drawn, before the long work. Return the states to draw."""
    if plot is None:
        if dims is not None:
            raise InputError("--dims chooses the states of a picture; give --plot FILE too")
        return ()
    from hz_engine.plotting.reach import check_picture_path

    n = problem.system.dim
    if dims is not None and max(dims) >= n:
        raise InputError(f"--dims names state {max(dims)}; those of {path} are 0 to {n - 1}")
    files.check_file(plot)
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
    from hz_engine.plotting.reach import draw_reach, picture
    from hz_engine.systems.reach import backward_sets, forward_sets

    kind = "forward" if problem.domain is None or problem.unsafe is None else "backward"
    seconds = SECONDS if time_limit is None else min(SECONDS, time_limit)
    finished: list[list[Floats]] = []

    def outline() -> None:
        if problem.domain is None or problem.unsafe is None:
            assert problem.initial is not None
            sets = forward_sets(problem.system, problem.initial, problem.horizon)
        else:
            sets = backward_sets(problem.system, problem.unsafe, problem.domain, problem.horizon)
        room = PIECES
        for each in sets.outlines(backend=result.backend, time_limit=seconds, limit=PIECES):
            if (room := room - len(each.pieces)) < 0:
                raise LimitError
            finished.append(each.pieces)

    note = None
    try:
        within(seconds + 1, outline)
    except HZError as error:
        causes = {TimeLimitError: f"over {seconds:g} s", LimitError: "too large"}
        note = f"are not drawn ({causes.get(type(error), error)})"
    steps = list(finished)
    if note is not None:
        note = f"{kind} sets from step {len(steps) + 1} on {note}"
    witness = result.counterexample
    with picture(plot) as ax:
        draw_reach(
            ax,
            steps,
            kind=kind,
            dims=dims,
            regions=regions(problem),
            trajectory=None if witness is None else witness.states,
            title=f"{Path(path).stem}: {result.verdict}",
            note=note,
        )
    console.tell("wrote", plot if note is None else f"{plot}; {note}")
