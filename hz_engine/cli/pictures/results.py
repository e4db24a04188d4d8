"""Which picture a result gets."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hz_engine.cli import console, memory
from hz_engine.cli.pictures import plane, timeline
from hz_engine.cli.pictures.request import Picture
from hz_engine.errors import OUT_OF_MEMORY, HZError

if TYPE_CHECKING:
    from hz_engine.analyses.results import Counterexample

#: The steps that are drawn of a horizon without end, unless a run is longer.
ENDLESS_STEPS = 50


def draw_verdict(
    picture: Picture,
    summary: str,
    run: "Counterexample | None",
    run_name: str,
    backend: str | None,
    time_limit: float | None,
    arrived_by: int | None = None,
) -> None:
    """Draw what the loop can do, with one run that stands out. The plane is for two states."""
    from hz_engine.analyses.reachable.tubes import has_exact_sets
    from hz_engine.plotting.quantities import only_reach

    problem, title = picture.problem, f"{picture.name}: {summary}"
    named = None if run is None else (run_name, run)
    if run is not None and run.requirement is not None:
        title += f" ({run.requirement})"
    if arrived_by is not None:
        title += f", every run arrives by step {arrived_by}"
    if arrived_by is not None and only_reach(problem):
        steps = max(arrived_by, 1)
    elif (steps := problem.horizon) == math.inf:
        steps = max(ENDLESS_STEPS, arrived_by or 0, 0 if run is None else run.step)
        title += f" (the first {steps} steps of all time)"
    exact = has_exact_sets(problem.system)
    plain = exact and problem.horizon < math.inf and not problem.requirements
    if picture.view == "time" or len(picture.plane) == 1 or not (picture.view or plain):
        timeline.draw_verdict(picture, title, steps, named, backend, time_limit)
    else:
        draw = plane.draw_verdict if exact else plane.draw_tube
        draw(picture, title + picture.checked, steps, named, backend, time_limit)


@contextmanager
def aside(failure: str) -> Iterator[None]:
    """What follows a result never changes it, nor its exit status."""
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, HZError) else repr(error)
        console.tell("warning", f"{failure}: {OUT_OF_MEMORY if memory.ran_out(error) else cause}")
