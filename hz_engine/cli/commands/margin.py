"""`hz margin`."""

from dataclasses import replace
from typing import TYPE_CHECKING

import click

from hz_engine.cli import console, files, options, verdicts
from hz_engine.cli.pictures import request
from hz_engine.cli.pictures.results import aside, draw_verdict
from hz_engine.cli.progress import progress_bar
from hz_engine.cli.status import Exit
from hz_engine.cli.workers import pool

if TYPE_CHECKING:
    from hz_engine.analyses.margins import Margin
    from hz_engine.model.problem import Problem


@click.command(cls=options.Command)
@click.argument("path", metavar="PROBLEM")
@click.option(
    "--gap", type=float, metavar="G", help="Close the bounds to G.  [default: 0.1% of the margin]"
)
@options.steps
@options.backend
@options.time_limit
@options.as_json
@options.plot
@options.dims
@options.view
@options.edges
@options.workers
@options.scheduler
def margin(
    path: str,
    gap: float | None,
    steps: int | None,
    backend: str | None,
    time_limit: float | None,
    as_json: bool,
    plot: str | None,
    dims: tuple[str, ...] | None,
    view: str | None,
    edges: bool,
    workers: int | None,
    scheduler: str | None,
) -> Exit:
    """Find by how much a closed loop is safe, or is not.

    The margin is the least slack of any trajectory, in the units of the deciding inequality, and
    negative for a violation. Exit status: 0 whatever its sign, 3 if the bounds did not close.
    """
    import hz_engine
    from hz_engine.analyses.labels import names_of

    problem = files.read_problem(path, "a margin", "initial", ("unsafe", "safe", "goal", "reach"))
    problem = files.with_steps(path, problem, steps)
    picture = request.check(path, problem, plot, dims, view, edges)
    with pool(workers, scheduler) as where, progress_bar("bounding the margin") as listener:
        result = hz_engine.margin(
            problem, gap, backend=backend, time_limit=time_limit, progress=listener, **where
        )
    if as_json:
        console.say_json(result.to_dict() | names_of(problem.system))
    else:
        console.say_report(_report(result, problem))
    if picture is not None:
        with aside(f"{plot} was not drawn"), progress_bar("drawing"):
            picture = replace(picture, view=picture.view or "time")
            summary = f"margin {_range(result, 4)}"
            draw_verdict(
                picture, summary, result.trajectory, "worst run found", backend, time_limit
            )
    return Exit.DONE if result.reason is None else Exit.UNKNOWN


def _range(result: "Margin", digits: int) -> str:
    lower, upper = console.outward(result.lower, result.upper, digits)
    return f"from {lower:.{digits}g} to {upper:.{digits}g}"


def _report(result: "Margin", problem: "Problem") -> str:
    run, meaning = result.trajectory, "the bounds leave open whether the property holds"
    if result.lower > 0:
        meaning = "every trajectory has the property"
    elif result.upper < 0 or (result.upper == 0 and run is not None and run.violates == "unsafe"):
        meaning = "a trajectory breaks the property"
    lines = [f"margin: {_range(result, 7)}; {meaning}"]
    if result.reason is not None:
        lines.append(console.plain(f"The bounds did not close: {result.reason}."))
    if run is not None:
        whose = "" if run.requirement is None else console.plain(f" of `{run.requirement}`")
        lines.append(
            f"The least slack found is to the {run.violates} set{whose}, {verdicts.when(run)}."
        )
    lines.append(f"{result.seconds:.3f} s.")
    lines += verdicts.parts(
        result, ["margin", ""], lambda each: [_range(each, 7), each.reason or ""], problem
    )
    if run is not None:
        lines += ["", verdicts.table(run)]
    return "\n".join(lines)
