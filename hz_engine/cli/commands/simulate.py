"""`hz simulate`."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hz_engine.cli import console, files, options, pictures
from hz_engine.cli.progress import progress_bar
from hz_engine.cli.verdicts import trajectory_table
from hz_engine.errors import InputError, located
from hz_engine.files import atomic_path

if TYPE_CHECKING:
    from hz_engine.systems.simulation import Trajectories


@click.command(cls=options.Command)
@click.argument("path", metavar="PROBLEM")
@click.option(
    "--runs", type=click.IntRange(1), default=100, metavar="N", help="N trajectories (default 100)."
)
@options.steps
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Other samples.")
@click.option("--csv", metavar="FILE", help="Write the CSV to this file.")
@options.plot
@options.dims
def simulate(
    path: str,
    runs: int,
    steps: int | None,
    seed: int,
    csv: str | None,
    plot: str | None,
    dims: tuple[int, ...] | None,
) -> None:
    """Sample trajectories from the initial set, as CSV or a picture.

    With neither --csv nor --plot, the CSV goes to standard output. Samples prove nothing.
    """
    import hz_engine

    problem = files.read_problem(path, "a simulation", "initial")
    assert problem.initial is not None
    shown = pictures.check(plot, dims, path, problem)
    if csv is not None:
        files.check_file(csv)
        if plot is not None and os.path.realpath(csv) == os.path.realpath(plot):
            raise InputError(f"--csv and --plot both name {csv}; give each a file of its own")
    with progress_bar("simulating"), located(path):
        steps = problem.horizon if steps is None else steps
        sampled = hz_engine.simulate(problem.system, problem.initial, steps, runs, seed=seed)
    if csv is not None:
        with atomic_path(csv) as temporary, temporary.open("w", encoding="ascii") as file:
            file.writelines(f"{lines}\n" for lines in _csv(sampled))
        console.tell("wrote", csv)
    elif plot is None:
        for lines in _csv(sampled):
            console.say(lines)
    if plot is not None:
        from hz_engine.plotting.reach import draw_trajectories, picture

        title = f"{Path(path).stem}: {console.counted(runs, 'sampled run')}"
        with picture(plot) as ax:
            draw_trajectories(
                ax, sampled.states, dims=shown, regions=pictures.regions(problem), title=title
            )
        console.tell("wrote", plot)


def _csv(sampled: "Trajectories") -> Iterator[str]:
    """Yield the header, then the lines of each run."""
    for run in range(len(sampled.states)):
        noises = (
            None if v is None else v[run] for v in (sampled.process_noise, sampled.sensor_noise)
        )
        header, rows = trajectory_table(sampled.states[run], *noises)
        if not run:
            yield ",".join(["run", *header])
        yield "\n".join(",".join(map(str, [run, *row])) for row in rows)
