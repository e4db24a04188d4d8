"""States against time, a panel for each."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from hz_engine.cli.console import counted
from hz_engine.cli.pictures.request import Picture
from hz_engine.cli.timeout import within
from hz_engine.deadline import Deadline
from hz_engine.errors import HZError

if TYPE_CHECKING:
    from hz_engine.analyses.reachable.boxes import Box
    from hz_engine.analyses.reachable.recursion import ReachableSets
    from hz_engine.analyses.reachable.tubes import Tube
    from hz_engine.analyses.results import Counterexample
    from hz_engine.graphs.expressions import Function
    from hz_engine.numerics.arrays import Floats
    from hz_engine.plotting.panels import Clock, Panel
    from hz_engine.plotting.quantities import Property, Quantity

#: Seconds for narrowing the proved bounds, and for what is under way by then to end.
SECONDS, _GRACE = 6.0, 2.0
#: After a long proof, the bounds get up to so many.
_MOST_SECONDS = 20.0
#: So many runs are simulated, and so many of them drawn. Together they have at most so many steps.
RUNS, DRAWN_RUNS, _MAX_STEPS = 200, 20, 200_000
_WIDE = "the bounds hold, but there was no time to narrow them all"
NOT_THE_PROOF = "the bounds that are drawn may be looser than the verdict's proof"


def draw_verdict(
    picture: Picture,
    title: str,
    steps: int,
    run: "tuple[str, Counterexample] | None",
    backend: str | None,
    time_limit: float | None,
) -> None:
    """Draw the proved bounds and some sampled runs, and one run that has a name."""
    import numpy as np

    from hz_engine.plotting.panels import Clock, Panel, Run
    from hz_engine.plotting.regions import cause

    deadline = deadline_for(picture, time_limit)
    system, runs = picture.problem.system, sampled(picture, steps, deadline)
    runs = until_ends(picture, runs, 0 if run is None else run[1].step, spare=True)
    asked, quantities, notes = _chosen(picture, runs)
    if (drawn_steps := runs.shape[1] - 1) < steps:
        notes.append(f"all sampled runs arrive, so only {drawn_steps} steps are drawn")
    bounds: dict[Quantity, Floats] = {}
    try:
        tube = proved(picture, quantities, runs, backend, deadline, asked.ends)
        bounds = dict(zip(quantities, tube.whole(), strict=True))
        remark = None if tube.narrowed else _WIDE
        if picture.safe:
            loose, bounds = bounds, {it: asked.implied(it, each) for it, each in bounds.items()}
            known = all((each[0] > -np.inf).all() for each in bounds.values())
            remark = remark if known and asked.is_shown(bounds) else NOT_THE_PROOF
            cut = (
                (loose[it] != each) & np.isfinite(each).all(axis=0) for it, each in bounds.items()
            )
            if any(each.any() for each in cut):
                remark = f"{NOT_THE_PROOF}, and are cut at the limits that it proves"
        notes += [remark] if remark else []
    except HZError as error:
        notes.append(f"the proved bounds are left out: {cause(error)}")
    clock, panels = Clock(drawn_steps, system.dt), []
    for each in quantities:
        marked = None
        if run is not None:
            name, states, times = run[0], run[1].states, run[1].times
            marked = Run(name, clock.times[: len(states)] if times is None else times, each(states))
        drawn = each(runs[np.linspace(0, len(runs) - 1, min(len(runs), DRAWN_RUNS), dtype=int)])
        panels.append(Panel(each.label, bounds.get(each), drawn, marked, asked.bands(each)))
    when = "until a run arrives" if asked.ends else "at each step"
    _draw(picture, panels, clock, title, notes, f"proved bounds {when}")


def until_ends(
    picture: Picture, runs: "Floats", least: int = 0, *, spare: bool = False
) -> "Floats":
    """End each run where it reaches its goal, and drop the steps after the last has.

    At `least` so many steps are kept, and some `spare` ones for runs that were not sampled.
    """
    import numpy as np

    from hz_engine.plotting.quantities import Property, only_reach

    if not only_reach(picture.problem):
        return runs
    ended = Property(picture.problem).ended(runs)
    last = int(np.flatnonzero(np.isfinite(ended).any(axis=(0, 2))).max(initial=0))
    return ended[:, : max(last + spare * (last // 2 + 4), least, 1) + 1]


def deadline_for(picture: Picture, time_limit: float | None) -> Deadline:
    """A hard proof takes longer to show. A long time limit buys time too, with a fifth of it."""
    seconds = min(max(SECONDS, 2 * picture.proof_seconds), _MOST_SECONDS)
    return Deadline.after(
        seconds if time_limit is None else min(time_limit, max(seconds, time_limit / 5))
    )


def sampled(picture: Picture, steps: int, deadline: Deadline) -> "Floats":
    from hz_engine.analyses.simulation import simulate

    system, initial = picture.problem.system, picture.problem.initial
    assert initial is not None
    count = max(min(RUNS, _MAX_STEPS // (steps + 1)), 2)
    return within(_allowed(deadline), lambda: simulate(system, initial, steps, count)).states


def proved(
    picture: Picture,
    quantities: "Sequence[Quantity]",
    runs: "Floats",
    backend: str | None,
    deadline: Deadline,
    ends: "Sequence[Function]" = (),
) -> "Tube":
    from hz_engine.analyses.reachable.tubes import tube
    from hz_engine.plotting.quantities import joined
    from hz_engine.sets.pieces.leaves import Budget

    system, initial = picture.problem.system, picture.problem.initial
    assert initial is not None
    measure, budget = joined(quantities), Budget(backend, deadline)
    return within(_allowed(deadline), lambda: tube(system, initial, measure, runs, budget, ends))


def draw_runs(picture: Picture, title: str, states: "Floats") -> None:
    from hz_engine.plotting.panels import Clock, Panel

    asked, quantities, notes = _chosen(picture, states)
    panels = [Panel(each.label, runs=each(states), bands=asked.bands(each)) for each in quantities]
    _draw(picture, panels, Clock(states.shape[1] - 1, picture.problem.system.dt), title, notes)


def boxes_to_draw(
    sets: "ReachableSets", backend: str | None, time_limit: float | None
) -> "list[Box]":
    """Return bounds that are as narrow as a picture can show, or as a short time allows."""
    import numpy as np

    rough = sets.boxes(time_limit=0)[:2]
    widths = np.concatenate([box.upper - box.lower for box in rough])
    gap = 0.01 * float(min(widths[np.isfinite(widths) & (widths > 0)], default=0.0))
    seconds = 2 * SECONDS if time_limit is None else time_limit
    return sets.boxes(gap, backend=backend, time_limit=seconds)


def draw_boxes(picture: Picture, title: str, kind: str, boxes: "Sequence[Box]") -> None:
    """Draw the range of each state in each of the forward or backward sets."""
    import numpy as np

    from hz_engine.analyses.labels import state_labels
    from hz_engine.plotting.panels import Clock, Panel
    from hz_engine.plotting.quantities import MAX_PANELS

    corners, system = np.swapaxes([tuple(box) for box in boxes], 0, 1), picture.problem.system
    if kind.endswith("forward"):
        asked, quantities, notes = _chosen(picture, corners, combined=False)
        clock = Clock(len(boxes) - 1, system.dt)
        panels = [Panel(each.label, each(corners), bands=asked.bands(each)) for each in quantities]
    else:
        dims, names = picture.dims or range(min(system.dim, MAX_PANELS)), state_labels(system)
        notes = [] if picture.dims else _left_out(system.dim - len(dims))
        clock = Clock(len(boxes) - 1, label="steps to the target")
        panels = [Panel(names[i], corners[..., i]) for i in dims]
    if any(box.reason is not None for box in boxes):
        notes.append(_WIDE)
    if empty := [t for t, box in enumerate(boxes) if (box.lower > box.upper).any()]:
        notes.append(f"the sets are empty from step {empty[0]} on")
    _draw(picture, panels, clock, title, notes, f"proved bounds on the {kind} sets")


def _chosen(
    picture: Picture, runs: "Floats", *, combined: bool = True
) -> "tuple[Property, list[Quantity], list[str]]":
    from hz_engine.plotting.quantities import Property

    asked = Property(picture.problem)
    if picture.dims is not None:
        return asked, asked.states(picture.dims), []
    quantities, missing = asked.quantities(runs, combined=combined)
    return asked, quantities, _left_out(missing)


def _left_out(count: int) -> list[str]:
    return [f"there is no room for {counted(count, 'more state')}"] if count else []


def _allowed(deadline: Deadline) -> float:
    return (deadline.remaining or 0.0) + _GRACE


def _draw(
    picture: Picture,
    panels: "Sequence[Panel]",
    clock: "Clock",
    title: str,
    notes: Sequence[str],
    bounds: str = "",
) -> None:
    from hz_engine.plotting.files import sheet
    from hz_engine.plotting.panels import draw_panels

    with sheet(picture.file) as figure:
        draw_panels(figure, panels, clock, title=title, bounds=bounds, notes=notes)
    picture.tell("; ".join(notes))
