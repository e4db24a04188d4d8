"""`hz verify`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hz_engine.cli import console, files, memory, options, pictures, verdicts
from hz_engine.cli.progress import progress_bar
from hz_engine.cli.status import Exit
from hz_engine.cli.workers import pool
from hz_engine.errors import OUT_OF_MEMORY, HZError, InputError

if TYPE_CHECKING:
    from hz_engine.systems.results import Verification

# From the worst to the best: a batch has the worst verdict of its problems.
_STATUSES = {"unsafe": Exit.UNSAFE, "unknown": Exit.UNKNOWN, "safe": Exit.DONE}


@click.command(cls=options.Command, unknown=f"unknown: {OUT_OF_MEMORY}")
@click.argument("paths", metavar="PROBLEM...", nargs=-1, required=True)
@click.option(
    "--method",
    type=click.Choice(["auto", "milp", "paper", "relaxed"]),
    default="auto",
    help="auto: the tuned search (default). milp: the solver alone. paper: Proposition 1 as"
    " printed. relaxed: linear programs only.",
)
@options.backend
@options.time_limit
@options.as_json
@options.plot
@options.dims
@click.option("--confirm", metavar="BACKEND", help="Decide a `safe` again with this solver.")
@click.option("--export-mps", "export", metavar="DIR", help="Write each step's MILP into DIR.")
@options.workers
@options.scheduler
def verify(
    paths: tuple[str, ...],
    method: str,
    backend: str | None,
    time_limit: float | None,
    as_json: bool,
    plot: str | None,
    dims: tuple[int, ...] | None,
    confirm: str | None,
    export: str | None,
    workers: int | None,
    scheduler: str | None,
) -> Exit:
    """Decide whether a closed loop is safe.

    Exit status: 0 safe, 1 unsafe, 3 unknown. Several problem files make a batch, with the time
    limit for each and the status of the worst.
    """
    import hz_engine

    if method != "auto" or confirm is not None:
        import scipy.sparse  # noqa: F401 (now, since `seconds` leaves out imports)
    if plot is not None and len(paths) > 1:
        raise InputError(f"--plot draws one problem, and {len(paths)} were given")
    needed = ("initial", ("unsafe", "safe", "goal", "reach"))
    problems = [files.read_problem(path, "verification", *needed) for path in paths]
    shown = pictures.check(plot, dims, paths[0], problems[0])
    if export is not None:
        for folder in _folders(Path(export), paths):
            files.check_folder(folder, "step-*.mps")
    with pool(workers, scheduler) as where, progress_bar("verifying") as listener:
        how: dict[str, Any] = {
            "method": method,
            "backend": backend,
            "time_limit": time_limit,
            "confirm": confirm,
        }
        if len(problems) == 1:
            results = [hz_engine.verify(problems[0], progress=listener, **how, **where)]
        else:
            results = hz_engine.verify_many(problems, progress=listener, **how, **where)
    worst = next(each for each in _STATUSES if any(r.verdict == each for r in results))
    _print(paths, results, worst, as_json)

    if export is not None:
        for problem, folder in zip(problems, _folders(Path(export), paths), strict=True):
            with _aside(f"the export to {folder} is not complete"), progress_bar("exporting"):
                written = hz_engine.export_mps(
                    problem, folder, method=method, backend=backend, time_limit=time_limit
                )
                console.tell("wrote", f"{console.counted(len(written), 'MPS file')} in {folder}")
    if plot is not None:
        with _aside(f"{plot} was not drawn"), progress_bar("drawing"):
            pictures.draw_verdict(plot, shown, paths[0], problems[0], results[0], time_limit)
    return _STATUSES[worst]


def _print(
    paths: Sequence[str], results: Sequence["Verification"], worst: str, as_json: bool
) -> None:
    named = list(zip(paths, results, strict=True))
    if as_json and len(named) == 1:
        console.say_json(results[0].to_dict())
    elif as_json:
        each = [{"problem": path, **result.to_dict()} for path, result in named]
        seconds = sum(result.seconds for result in results)
        console.say_json({"verdict": worst, "seconds": seconds, "results": each})
    elif len(named) == 1:
        console.say_report(verdicts.report(results[0]))
    else:
        for path, result in named:
            if console.quiet.get():
                console.say_report(f"{console.plain(path)}: {verdicts.report(result)}")
            else:
                console.say(f"{console.plain(path)}\n{verdicts.report(result)}\n")
        found = [str(result.verdict) for result in results]
        console.say(", ".join(f"{found.count(each)} {each}" for each in reversed(_STATUSES)))


def _folders(root: Path, paths: Sequence[str]) -> list[Path]:
    """Each problem of a batch gets a folder of its own, also where two have the same name."""
    names = [Path(path).stem for path in paths]
    if len({name.casefold() for name in names}) < len(names):
        names = [f"{k}-{name}" for k, name in enumerate(names, 1)]
    return [root / name for name in names] if len(names) > 1 else [root]


@contextmanager
def _aside(failure: str) -> Iterator[None]:
    """What follows the verdict never changes it, nor its exit status."""
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, HZError) else repr(error)
        console.tell("warning", f"{failure}: {OUT_OF_MEMORY if memory.ran_out(error) else cause}")
