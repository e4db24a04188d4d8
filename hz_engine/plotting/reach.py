"""The pictures of the command line: reachable sets by step, and simulated runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hz_engine.numerics.arrays import Floats
from hz_engine.plotting.files import check_picture_path, picture
from hz_engine.plotting.regions import Regions, fitted_view, projected
from hz_engine.plotting.shapes import bars
from hz_engine.plotting.views import LARGEST

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["check_picture_path", "draw_parts", "draw_reach", "draw_trajectories", "picture"]


def draw_reach(
    ax: "Axes",
    pieces_by_step: Sequence[Sequence[Floats]],
    *,
    kind: str,
    dims: Sequence[int],
    regions: Regions,
    labels: Sequence[str] | None = None,
    trajectory: Floats | None = None,
    trajectory_name: str = "counterexample",
    title: str = "",
    note: str | None = None,
    edges: bool = False,
    time_limit: float | None = None,
) -> str | None:
    """Draw the "backward" or "forward" sets of steps 1, 2, … on one or two coordinates `dims`.

    A piece is an array whose rows are states, and `trajectory` has a row for each step from 0.
    `labels` has one for each state. The keys of `regions` are a problem's names for its sets. One
    that is too large, or not outlined in time, is left out. Return the note, which says so.
    """
    from hz_engine.plotting.chart import Chart

    shown, (areas, remarks) = list(dims), projected(regions, dims, time_limit)
    if labels is not None and len(labels) > len(shown):
        remarks.append("this is a projection: sets that overlap here may be apart in other states")
    note = "; ".join([note, *remarks] if note else remarks) or None
    layers = [[piece[:, shown] for piece in pieces if len(piece)] for pieces in pieces_by_step]
    run = np.empty((0, len(shown))) if trajectory is None else _drawable(trajectory, shown)
    points = [run, *(np.concatenate(pieces) for pieces in layers if pieces)]
    view = fitted_view(points, areas, len(shown))
    chart = Chart(ax, _named(shown, labels), view, max(len(layers), len(run) - 1))
    chart.add_regions(areas)
    backward = kind.endswith("backward")
    if len(run):
        chart.add_trajectory(run, trajectory_name, backward=backward)
    chart.add_sets(layers, kind, edges=edges)
    if len(shown) == 1 and backward:
        ax.set_xlabel("steps to the target")
    chart.finish(title, note)
    return note


def draw_trajectories(
    ax: "Axes",
    states: Floats,
    *,
    dims: Sequence[int],
    regions: Regions,
    labels: Sequence[str] | None = None,
    title: str = "",
) -> None:
    """Draw `states[run, step]` on one or two coordinates `dims`, with `draw_reach`'s regions."""
    from hz_engine.plotting.chart import Chart

    shown, (areas, remarks) = list(dims), projected(regions, dims)
    runs = _drawable(states, shown)
    view = fitted_view([runs.reshape(-1, len(shown))], areas, len(shown))
    chart = Chart(ax, _named(shown, labels), view, runs.shape[1] - 1)
    chart.add_regions(areas)
    chart.add_runs(runs)
    chart.finish(title, "; ".join(remarks) or None)


def draw_parts(
    ax: "Axes",
    parts: Sequence[tuple[str, str, Sequence[Floats]]],
    *,
    dims: Sequence[int],
    regions: Regions,
    labels: Sequence[str],
    title: str,
    notes: Sequence[str],
    edges: bool,
    zoom: bool,
) -> str | None:
    """Draw each kind of part, with its label and its projected pieces. Return the note.

    With `zoom` the view holds these alone, and of the regions only the property's that are in it.
    """
    from hz_engine.plotting.chart import Chart

    if zoom:
        regions = {k: Z for k, Z in regions.items() if k not in ("initial", "domain")}
    # One coordinate is laid out as a strip.
    strip = len(dims) == 1
    areas, remarks = projected({} if strip else regions, dims, 0)
    if strip:
        parts = [(*part[:2], [each[:, ::-1] for each in bars(part[2], 0, 1)]) for part in parts]
        ax.set_yticks([])
    points = [np.concatenate(pieces) for _, _, pieces in parts if len(pieces)]
    view = fitted_view(points, [] if zoom else areas, 2)
    chart = Chart(ax, [*_named(dims, labels), ""][:2], view, 0)
    for kind, label, pieces in parts:
        chart.add_part(kind, label, pieces, edges=edges)
    chart.add_regions([each for each in areas if not zoom or each.meets(view)])
    chart.finish(title, note := "; ".join([*notes, *remarks]) or None)
    return note


def _named(dims: Sequence[int], labels: Sequence[str] | None) -> list[str]:
    return [f"x{i}" if labels is None else labels[i] for i in dims]


def _drawable(states: Floats, dims: list[int]) -> Floats:
    shown = np.asarray(states, np.float64)[..., dims]
    return np.where(np.abs(shown) < LARGEST, shown, np.nan)
