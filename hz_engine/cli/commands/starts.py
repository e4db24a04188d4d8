"""`hz starts`."""

from typing import TYPE_CHECKING

import click

from hz_engine.cli import console, files, options, verdicts
from hz_engine.cli.pictures import request
from hz_engine.cli.pictures.parts import draw_starts
from hz_engine.cli.pictures.results import aside
from hz_engine.cli.progress import progress_bar
from hz_engine.cli.status import Exit
from hz_engine.cli.workers import pool

if TYPE_CHECKING:
    from hz_engine.analyses.starts.classification import Starts
    from hz_engine.model.problem import Problem


@click.command(cls=options.Command)
@click.argument("path", metavar="PROBLEM")
@click.option("--save", metavar="DIR", help="Write DIR/starts.npz, with `safe` and `unsafe`.")
@click.option(
    "--gap",
    type=float,
    default=1e-3,
    metavar="G",
    help="Where the division is not exact, stop with this share undecided.  [default: 0.001]",
)
@options.steps
@options.backend
@options.time_limit
@options.as_json
@options.plot
@options.dims
@options.edges
@options.workers
@options.scheduler
def starts(
    path: str,
    save: str | None,
    gap: float,
    steps: int | None,
    backend: str | None,
    time_limit: float | None,
    as_json: bool,
    plot: str | None,
    dims: tuple[str, ...] | None,
    edges: bool,
    workers: int | None,
    scheduler: str | None,
) -> Exit:
    """Divide the initial set into safe and unsafe starts.

    With no `initial`, it divides `domain`. Exit status: 0 whatever the shares, 3 if it stopped
    early, with what was proved by then.
    """
    import hz_engine
    from hz_engine.analyses.labels import names_of

    needed = ("initial", "domain"), ("unsafe", "safe", "goal", "reach")
    problem = files.read_problem(path, "dividing the starts", *needed)
    if steps is not None:
        problem = files.with_steps(path, problem, steps)
    picture = request.check(path, problem, plot, dims, plot and "plane", edges)
    if save is not None:
        files.check_folder(save, "starts.npz")
    with pool(workers, scheduler) as where, progress_bar("dividing the starts") as listener:
        result = hz_engine.classify_starts(
            problem, gap, backend=backend, time_limit=time_limit, progress=listener, **where
        )
    if as_json:
        console.say_json(result.to_dict() | names_of(problem.system))
    else:
        console.say_report(_report(result, problem))
    if save is not None:
        file = files.make_folder(save) / "starts.npz"
        with progress_bar("saving"):
            hz_engine.save_sets(file, {"safe": result.safe, "unsafe": result.unsafe})
        console.tell("wrote", file)
    if picture is not None:
        with aside(f"{plot} was not drawn"), progress_bar("drawing"):
            draw_starts(picture, result, backend, time_limit)
    return Exit.DONE if result.reason is None else Exit.UNKNOWN


def _report(result: "Starts", problem: "Problem") -> str:
    def shares(each: "Starts") -> list[object]:
        return [*map(_share, (each.safe_share, each.unsafe_share, each.undecided_share))]

    divided = "domain" if problem.initial is None else "initial set"
    safe, unsafe = _share(result.safe_share), _share(result.unsafe_share)
    undecided = _share(result.undecided_share)
    lines = [f"shares of the {divided}: {safe} safe, {unsafe} unsafe, {undecided} undecided"]
    if result.reason is not None:
        lines.append(console.plain(f"It stopped early: {result.reason}."))
    elif result.safe_share < 1 and not (result.unsafe_share or result.undecided_share):
        lines.append("Some starts, too few to have a share, are not proved safe.")
    lines.append(f"{result.seconds:.3f} s.")
    return "\n".join(
        lines + verdicts.parts(result, ["safe", "unsafe", "undecided"], shares, problem)
    )


def _share(value: float) -> str:
    """Never round a part up to the whole."""
    return f"{value if value == 1 else min(value, 0.999999):.6g}"
