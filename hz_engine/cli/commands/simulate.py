"""`hz simulate`."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from hz_engine.cli import console, files, options
from hz_engine.cli.pictures import plane, request, timeline
from hz_engine.cli.progress import progress_bar
from hz_engine.errors import InputError, located
from hz_engine.files import atomic_file

if TYPE_CHECKING:
    from hz_engine.analyses.simulation import Trajectories
    from hz_engine.model.loop import ClosedLoop


@click.command(cls=options.Command)
@click.argument("path", metavar="PROBLEM")
@click.option(
    "--runs", type=click.IntRange(1), default=100, metavar="N", help="N trajectories (default 100)."
)
@options.steps
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Seed (default 0).")
@click.option("--csv", metavar="FILE", help="Write the CSV to this file.")
@click.option("--inputs", is_flag=True, help="Add inputs and time also if the file gives no names.")
@options.plot
@options.dims
@options.view
def simulate(
    path: str,
    runs: int,
    steps: int | None,
    seed: int,
    csv: str | None,
    inputs: bool,
    plot: str | None,
    dims: tuple[str, ...] | None,
    view: str | None,
) -> None:
    """Sample trajectories from the initial set, as CSV or a picture.

    With neither --csv nor --plot, the CSV goes to standard output. Samples prove nothing.
    """
    import hz_engine

    problem = files.read_problem(path, "a simulation", "initial")
    assert problem.initial is not None
    steps = files.last_step(path, problem, steps)
    files.tell_unchecked(path, problem, "a simulation checks no requirement")
    picture = request.check(path, problem, plot, dims, view)
    if csv is not None:
        files.check_file(csv)
        if plot is not None and os.path.realpath(csv) == os.path.realpath(plot):
            raise InputError(f"--csv and --plot both name {csv}; give each a file of its own")
    with progress_bar("simulating"), located(path):
        sampled = hz_engine.simulate(problem.system, problem.initial, steps, runs, seed=seed)
    if not (inputs or problem.system.states or problem.system.inputs):
        # Programs read these files, and expect no other columns.
        sampled = replace(sampled, inputs=None, times=None, actions=None)
    if csv is not None:
        with atomic_file(csv) as file:
            for lines in _csv(sampled, problem.system):
                file.write(f"{lines}\n".replace("\n", os.linesep).encode())
        console.tell("wrote", csv)
    elif plot is None:
        for lines in _csv(sampled, problem.system):
            console.say(lines)
    if picture is not None:
        title = f"{picture.name}: {console.counted(runs, 'sampled run')}"
        view = picture.view or ("time" if problem.requirements else "plane")
        against_time = view == "time" or len(picture.plane) == 1
        states = timeline.until_ends(picture, sampled.states)
        (timeline if against_time else plane).draw_runs(picture, title, states)


def _csv(sampled: "Trajectories", system: "ClosedLoop") -> Iterator[str]:
    """Yield the header, then the lines of each run."""
    from hz_engine.analyses.labels import Labels, trajectory_table, unused
    from hz_engine.analyses.results import Counterexample

    labels = Labels.of(system)
    names = ("states", "process_noise", "sensor_noise", "inputs", "actions")
    arrays = {name: each for name in names if (each := getattr(sampled, name)) is not None}
    for run, states in enumerate(sampled.states):
        own = {name: each[run] for name, each in arrays.items()}
        own["parameters"] = {k: float(it[run]) for k, it in (sampled.parameters or {}).items()}
        whole = Counterexample(len(states) - 1, "", times=sampled.times, _labels=labels, **own)
        header, rows = trajectory_table(whole)
        if not run:
            yield ",".join(map(_text, [unused("run", header), *header]))
        yield "\n".join(",".join(map(str, [run, *row])) for row in rows)


def _text(name: str) -> str:
    """Return a cell that a spreadsheet takes for text, and never for a formula."""
    cell = f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
    # Where the separator is a semicolon, a formula could follow one in the middle of a cell.
    cell = re.sub(r";(?=[\s\"]*[=+\-@])", ";'", cell)
    return '"{}"'.format(cell.replace('"', '""')) if set(cell) & set(',";') else cell
