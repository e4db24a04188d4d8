"""`hz reach`."""

import time
from typing import TYPE_CHECKING, Any

import click

from hz_engine.cli import console, files, options
from hz_engine.cli.pictures import plane, request, timeline
from hz_engine.cli.progress import progress_bar
from hz_engine.cli.reachable_sets import Reach, build_briefly
from hz_engine.cli.status import Exit
from hz_engine.cli.workers import pool
from hz_engine.errors import InputError, UndecidedError

if TYPE_CHECKING:
    from hz_engine.analyses.reachable.boxes import Box
    from hz_engine.analyses.reachable.outlines import Outline
    from hz_engine.numerics.arrays import Floats
    from hz_engine.sets.hybrid_zonotope import HybridZonotope

#: Seconds for building sets of which only the sizes are wanted, beside their bounds.
SIZES = 2.0


@click.command(cls=options.Command)
@click.argument("path", metavar="PROBLEM")
@click.option("--forward", is_flag=True, help="Forward sets from `initial`, not backward ones.")
@options.steps
@click.option(
    "--encoding",
    type=click.Choice(["compact", "paper"]),
    default="compact",
    help="How a ReLU is written (default compact); the sets are the same.",
)
@click.option(
    "--max-binaries",
    type=click.IntRange(0),
    metavar="N",
    help="Outer sets, with binaries for at most N ReLUs in each step.",
)
@click.option(
    "--tolerance",
    type=float,
    metavar="E",
    help="With smooth functions, the greatest error of one step in each state (default 0.001).",
)
@click.option("--bounds", is_flag=True, help="Give the least and greatest value of each state.")
@options.gap
@click.option("--pieces", is_flag=True, help="Count each set's convex pieces; give its volume.")
@click.option(
    "--max-pieces",
    type=click.IntRange(1),
    metavar="N",
    help="The limit on the pieces of one step (default 200,000).",
)
@options.as_json
@options.plot
@options.dims
@options.view
@options.edges
@click.option("--save", metavar="DIR", help="Write DIR/backward.npz, or DIR/forward.npz.")
@options.backend
@options.time_limit
@options.workers
@options.scheduler
def reach(
    path: str,
    forward: bool,
    steps: int | None,
    encoding: str,
    max_binaries: int | None,
    tolerance: float | None,
    bounds: bool,
    gap: float | None,
    pieces: bool,
    max_pieces: int | None,
    as_json: bool,
    plot: str | None,
    dims: tuple[str, ...] | None,
    view: str | None,
    edges: bool,
    save: str | None,
    backend: str | None,
    time_limit: float | None,
    workers: int | None,
    scheduler: str | None,
) -> Exit:
    """Compute backward or forward reachable sets.

    The backward set of step t holds the states of `domain` that are in `unsafe` t steps later,
    and in `domain` until then. At a limit, the steps that were finished are still reported.
    """
    import scipy.sparse  # noqa: F401 (now, since `seconds` leaves out imports)

    import hz_engine
    from hz_engine.analyses import labels
    from hz_engine.deadline import Deadline
    from hz_engine.milp import find_backend

    if gap is not None and not bounds:
        raise InputError("--gap says how close the bounds must be; give --bounds too")
    kind, needed = ("forward", ["initial"]) if forward else ("backward", ["domain", "unsafe"])
    problem = files.read_problem(path, f"a {kind} set", *needed)
    steps = files.last_step(path, problem, steps)
    files.tell_unchecked(
        path,
        problem,
        "forward sets depend on no requirement"
        if forward
        else "backward sets lead to the `unsafe` of [sets] alone",
    )
    picture = request.check(path, problem, plot, dims, view, edges)
    in_plane = picture is not None and picture.view != "time"
    if save is not None:
        files.check_folder(save, f"{kind}.npz")
    if backend is not None:
        find_backend(backend)

    started, deadline = time.perf_counter(), Deadline.after(time_limit)
    outlines: list[list[Floats]] = []
    measured: list[dict[str, Any]] = []
    boxes: list[Box] = []
    with pool(workers, scheduler) as where, progress_bar(f"{kind} sets") as listener:
        # Half of the time is kept for the bounds.
        share = deadline.within(time_limit / 2) if bounds and time_limit else deadline
        found = Reach(problem, kind, share, steps, encoding, max_binaries, tolerance)

        def note(outline: "Outline") -> None:
            measured.append({"pieces": outline.count, "volume": outline.volume} if pieces else {})
            outlines.append(outline.pieces if in_plane else [])
            if listener is not None:
                listener(hz_engine.Progress(len(outlines), found.steps, 0))

        outlined, failure = pieces or in_plane, None
        only_boxes = (bounds or picture is not None) and not outlined and save is None
        if (unbuilt := found.unbuilt if only_boxes else None) is None:
            failure = found.run(note if outlined else None, backend, max_pieces)
        # Work that was left behind may add more.
        finished, sets = list(outlines), unbuilt or found.sets
        if bounds:
            boxes = sets.boxes(gap or 0.0, backend=backend, time_limit=deadline.remaining, **where)
        if unbuilt is not None:
            build_briefly(unbuilt, deadline.within(SIZES))
    rows = [_sizes(t, Z) for t, Z in enumerate(sets) if t]
    for row, more in zip(rows, measured[: len(finished)], strict=False):
        row |= more
    for row, box in zip(rows, boxes[1:], strict=False):
        row |= _bounds(box)
    if failure is not None:
        cause = str(failure).replace("pass a larger limit= to go on", "raise --max-pieces")
        what = f"pieces of step {len(finished) + 1}" if outlined else f"set of step {len(sets)}"
        failure = type(failure)(f"{path}: the {what}: {cause}")
    elif wide := [t for t, box in enumerate(boxes) if t and box.reason is not None]:
        which = f"{console.counted(len(wide), 'step')}, from step {wide[0]},"
        cause = f"hold but may be too wide: {boxes[wide[0]].reason}"
        failure = UndecidedError(f"{path}: the bounds of {which} {cause}")
    seconds = time.perf_counter() - started

    error = None if sets.tolerance is None else float(sets.tolerance.max())
    if as_json:
        reason = None if failure is None else str(failure)
        result = {"kind": kind, "encoding": encoding, "seconds": seconds, "reason": reason}
        names = labels.names_of(problem.system)
        console.say_json(
            {**result, "exact": sets.exact, "tolerance": error, "steps": rows, **names}
        )
    else:
        header = ["step", "continuous", "binary", "constraints", *["pieces", "volume"] * pieces]
        quality = "Exact" if sets.exact else "Outer"
        within = "" if error is None else f" tolerance {error:g} a step,"
        console.say(f"{quality} {kind} sets,{within} {encoding} encoding, {seconds:.3f} s.\n")
        cells = [["-" if row.get(k) is None else row[k] for k in header] for row in rows]
        console.say(console.table(header, cells))
        if any(row["binary"] is None for row in rows):
            console.say("Sets with no sizes were not built, since their bounds do not need it.")
        if bounds and error is not None and max_binaries is None:
            console.say("\nThe bounds are those of the true sets, which the outer ones hold.")
        if bounds:
            console.say(f"\n{_bounds_table(boxes, labels.state_labels(problem.system))}")
    if save is not None:
        file = files.make_folder(save) / f"{kind}.npz"
        hz_engine.save_sets(file, {f"{'R' if forward else 'P'}{t}": Z for t, Z in enumerate(sets)})
        console.tell("wrote", file)
    if picture is not None:
        which = kind if sets.exact else f"outer {kind}"
        title = f"{picture.name}: {which} reachable sets"
        if in_plane:
            plane.draw_sets(picture, which, finished, title, failure, Deadline.after(time_limit))
        else:
            with progress_bar("drawing"):
                boxes = boxes or timeline.boxes_to_draw(sets, backend, time_limit)
                timeline.draw_boxes(picture, title, which, boxes)
    if failure is not None:
        raise failure
    return Exit.DONE


def _bounds(box: "Box") -> dict[str, Any]:
    sides = {"lower": box.lower.tolist(), "upper": box.upper.tolist()}
    return {**sides, "gap": box.gap, "empty": bool((box.lower > box.upper).any())}


def _bounds_table(boxes: "list[Box]", names: list[str]) -> str:
    rows: list[list[object]] = []
    for t, box in enumerate(boxes[1:], 1):
        if (box.lower > box.upper).any():
            rows.append([t, "(empty)", "-", "-", "-"])
            continue
        for name, low, high in zip(names, box.lower, box.upper, strict=True):
            rows.append([t, name, *console.outward(low, high), f"{box.gap:.2g}"])
    return console.table(["step", "state", "lower", "upper", "gap"], rows)


def _sizes(step: int, Z: "HybridZonotope") -> dict[str, Any]:
    from hz_engine.analyses.reachable.deferred import is_built

    if not is_built(Z):
        return {"step": step, **dict.fromkeys(["continuous", "binary", "constraints"])}
    sizes = {"continuous": Z.n_continuous, "binary": Z.n_binary, "constraints": Z.n_constraints}
    return {"step": step, **{name: int(size) for name, size in sizes.items()}}
