"""`hz verify`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hz_engine.cli import console, files, options, verdicts
from hz_engine.cli.pictures import request
from hz_engine.cli.pictures.parts import draw_invariant
from hz_engine.cli.pictures.results import aside, draw_verdict
from hz_engine.cli.progress import progress_bar
from hz_engine.cli.status import Exit
from hz_engine.cli.workers import pool
from hz_engine.deadline import Deadline
from hz_engine.errors import OUT_OF_MEMORY, InputError

if TYPE_CHECKING:
    from hz_engine.analyses.results import Verification
    from hz_engine.model.problem import Problem
    from hz_engine.sets.hybrid_zonotope import HybridZonotope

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
@options.view
@options.edges
@click.option("--confirm", metavar="BACKEND", help="Decide a `safe` again with this solver.")
@click.option("--export-mps", "export", metavar="DIR", help="Write each step's MILP into DIR.")
@click.option("--save", metavar="DIR", help="For horizon = inf: write DIR/invariant.npz.")
@options.certificate
@options.workers
@options.scheduler
def verify(
    paths: tuple[str, ...],
    method: str,
    backend: str | None,
    time_limit: float | None,
    as_json: bool,
    plot: str | None,
    dims: tuple[str, ...] | None,
    view: str | None,
    edges: bool,
    confirm: str | None,
    export: str | None,
    save: str | None,
    certificate: str | None,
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
    if certificate is not None and len(paths) > 1:
        raise InputError(f"--certificate is for one problem, and {len(paths)} were given")
    needed = ("initial", ("unsafe", "safe", "goal", "reach"))
    problems = [files.read_problem(path, "verification", *needed) for path in paths]
    picture = request.check(paths[0], problems[0], plot, dims, view, edges)
    if export is not None:
        from hz_engine.analyses.export import check_unused

        for path, problem, folder in zip(
            paths, problems, _folders(Path(export), paths), strict=True
        ):
            if problem.horizon == math.inf:
                raise InputError(
                    f"{path}: the horizon is inf; --export-mps needs a number of steps"
                )
            files.check_folder(folder, "step-*.mps")
            check_unused(folder)
    if save is not None:
        for path, problem, folder in zip(paths, problems, _folders(Path(save), paths), strict=True):
            if problem.horizon != math.inf:
                raise InputError(f"{path}: --save writes an invariant, which needs horizon = inf")
            files.check_folder(folder, "invariant.npz")
    if certificate is not None:
        files.check_file(certificate)
    deadline = Deadline.after(time_limit)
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
    if certificate is not None:
        from hz_engine.certificates.verdicts import certified

        with progress_bar("certifying"):
            results = [certified(results[0], problems[0], paths[0], certificate, deadline)]
        if results[0].certified:
            console.tell("wrote", certificate)
    worst = next(each for each in _STATUSES if any(r.verdict == each for r in results))
    _print(paths, problems, results, worst, as_json)

    if export is not None:
        for problem, folder in zip(problems, _folders(Path(export), paths), strict=True):
            with aside(f"the export to {folder} is not complete"), progress_bar("exporting"):
                written = hz_engine.export_mps(
                    problem, folder, method=method, backend=backend, time_limit=time_limit
                )
                console.tell("wrote", f"{console.counted(len(written), 'MPS file')} in {folder}")
    if save is not None:
        for result, folder in zip(results, _folders(Path(save), paths), strict=True):
            if invariants := _invariants(result):
                with aside(f"the invariant was not saved in {folder}"), progress_bar("saving"):
                    file = files.make_folder(folder) / "invariant.npz"
                    hz_engine.save_sets(file, invariants())
                    console.tell("wrote", file)
    if picture is not None:
        with aside(f"{plot} was not drawn"), progress_bar("drawing"):
            run, invariant = results[0].counterexample, results[0].invariant
            if invariant and picture.view != "time" and len(picture.plane) == 2:
                draw_invariant(picture, invariant, backend, time_limit)
            else:
                if worst == "safe":
                    picture = replace(picture, safe=True, proof_seconds=results[0].seconds)
                arrived_by = results[0].arrived_by
                draw_verdict(picture, worst, run, "counterexample", backend, time_limit, arrived_by)
    return _STATUSES[worst]


def _invariants(result: "Verification") -> "Callable[[], dict[str, HybridZonotope]] | None":
    """Return what builds and names the sets of all invariants. Requirement K's begin with RK_."""
    each = {f"R{k}_": it for k, it in enumerate((result.requirements or {}).values())}
    found = {
        name: it.invariant
        for name, it in ({"": result.sets or result} | each).items()
        if it.invariant
    }
    if not found:
        return None
    return lambda: {f"{name}S{k}": Z for name, it in found.items() for k, Z in enumerate(it)}


def _print(
    paths: Sequence[str],
    problems: Sequence["Problem"],
    results: Sequence["Verification"],
    worst: str,
    as_json: bool,
) -> None:
    from hz_engine.analyses.labels import names_of

    named = list(zip(paths, problems, results, strict=True))
    if as_json and len(named) == 1:
        console.say_json(results[0].to_dict() | names_of(problems[0].system))
    elif as_json:
        each = [{"problem": path, **r.to_dict(), **names_of(it.system)} for path, it, r in named]
        seconds = sum(result.seconds for result in results)
        console.say_json({"verdict": worst, "seconds": seconds, "results": each})
    elif len(named) == 1:
        console.say_report(verdicts.report(results[0], problems[0]))
    else:
        for path, problem, result in named:
            report = verdicts.report(result, problem)
            if console.quiet.get():
                console.say_report(f"{console.plain(path)}: {report}")
            else:
                console.say(f"{console.plain(path)}\n{report}\n")
        found = [str(result.verdict) for result in results]
        console.say(", ".join(f"{found.count(each)} {each}" for each in reversed(_STATUSES)))


def _folders(root: Path, paths: Sequence[str]) -> list[Path]:
    """Each problem of a batch gets a folder of its own, also where two have the same name."""
    names = [Path(path).stem for path in paths]
    if len({name.casefold() for name in names}) < len(names):
        names = [f"{k}-{name}" for k, name in enumerate(names, 1)]
    return [root / name for name in names] if len(names) > 1 else [root]
