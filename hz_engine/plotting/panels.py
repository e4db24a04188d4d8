"""Quantities against time, a panel for each: what is proved, sampled and forbidden."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Final, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator

from hz_engine.numerics.arrays import Floats
from hz_engine.plotting import style, views
from hz_engine.plotting.quantities import BandKind, TimedBand

#: The view grows by at most so many times the range of the runs, for the bounds and for a band.
_FOR_BOUNDS, _FOR_BANDS = 2.0, 6.0
#: Bounds that pass that view have run away, and are drawn only while within so many such ranges.
_RUNAWAY = 2.0
#: Past so many steps, the run that stands out is drawn thin, or it would hide the rest.
_LONG = 200
_UNSAFE: Final[dict[str, Any]] = {"edgecolor": style.VERMILION, "linewidth": 0.9}
_FORBIDDEN: Final = {**_UNSAFE, "facecolor": style.tint(style.VERMILION, 0.3), "hatch": style.HATCH}
_WANTED: Final = {"edgecolor": style.PURPLE, "facecolor": style.tint(style.PURPLE, 0.4)}
_BANDS: Final[dict[BandKind, tuple[str, dict[str, Any]]]] = {
    BandKind.FORBIDDEN: ("unsafe set", _FORBIDDEN),
    BandKind.SHADOW: (
        "range of the unsafe set",
        {**_UNSAFE, "facecolor": style.tint(style.VERMILION, 0.15), "linestyle": "dashed"},
    ),
    BandKind.OUTSIDE: ("outside the safe set", _FORBIDDEN),
    BandKind.GOAL: ("range of the goal set", _WANTED),
    BandKind.REACH: ("range of the reach set", _WANTED),
}


class Run(NamedTuple):
    """One trajectory that stands out. Its last time may lie between two steps."""

    name: str
    times: Floats
    values: Floats


@dataclass(frozen=True, eq=False)
class Panel:
    label: str
    #: The lower and the upper bound at each step: crossed for an empty set, and ±inf if unknown.
    bounds: Floats | None = None
    #: (run, step)
    runs: Floats | None = None
    run: Run | None = None
    bands: Sequence[TimedBand] = ()


@dataclass(frozen=True)
class Clock:
    """The horizontal axis."""

    steps: int
    dt: float | None = None
    label: str = "step"

    @property
    def times(self) -> Floats:
        return np.arange(self.steps + 1, dtype=np.float64) * (self.dt or 1.0)


def draw_panels(
    figure: Figure,
    panels: Sequence[Panel],
    clock: Clock,
    *,
    title: str,
    bounds: str = "",
    notes: Sequence[str] = (),
) -> None:
    """Fill a figure and set its size. `bounds` is what the legend calls them."""
    columns = 1 if len(panels) < 4 else 2 if len(panels) in (4, 5, 6, 8) else 3
    rows = -(-len(panels) // columns)
    axes = figure.subplots(rows, columns, sharex=True, squeeze=False).ravel()
    entries: dict[str, Artist] = {}
    loose = False
    for k, (ax, whole) in enumerate(zip(axes, panels, strict=False)):
        panel = _tamed(whole)
        view, loose = _view(panel), loose or panel is not whole
        _frame(ax, panel.label, clock, view, small=columns > 2)
        if k + columns >= len(panels):
            ax.set_xlabel(clock.label if clock.dt is None else "time")
            ax.tick_params(labelbottom=True)
        if panel.bounds is not None and _finite(panel.bounds[:, np.less_equal(*panel.bounds)]).size:
            entries[bounds] = _add_bounds(ax, panel.bounds, clock)
        if panel.runs is not None:
            name = "1 sampled run" if len(panel.runs) == 1 else f"{len(panel.runs):,} sampled runs"
            entries[name] = _add_runs(ax, panel.runs, clock)
        if panel.run is not None:
            entries[panel.run.name] = _add_run(ax, panel.run)
        entries |= _add_bands(ax, panel.bands, clock, view)
    for ax in axes[len(panels) :]:
        ax.remove()
    remarks = list(notes)
    if loose:
        remarks.append("bounds that are unknown or dwarf the runs are not drawn")
    if _BANDS[BandKind.SHADOW][0] in entries:
        remarks.append("a run is unsafe only where it is in the unsafe set's range in every state")
    note = style.caption("; ".join(remarks), 110, 4)
    height = {1: 2.9, 2: 1.9}.get(rows, 1.55)
    figure.set_size_inches(7.2, 1.2 + height * rows + 0.15 * len(note.splitlines()))
    figure.suptitle(style.caption(title, 72, 2))
    figure.align_ylabels()
    figure.legend(
        list(entries.values()),
        list(entries),
        title=note or None,
        loc="outside lower center",
        ncols=style.legend_columns(list(entries), figure.get_figwidth()),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )


def _frame(ax: Axes, label: str, clock: Clock, view: Floats, *, small: bool) -> None:
    end, pad = clock.times[-1], (clock.dt or 1.0) * (0.025 * clock.steps or 0.5)
    ax.set(xlim=(-pad, end + pad), ylim=view)
    ax.set_ylabel(style.caption(label, 20, 3), fontsize="small" if small else None)
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=clock.dt is None, min_n_ticks=1)
    )
    ax.tick_params(labelsize="small")
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)


def _range(panel: Panel) -> Floats:
    """Return the least and the greatest value of the runs, or else of the bounds."""
    held, bounds = _finite(panel.runs, panel.run and panel.run.values), _finite(panel.bounds)
    return views.around((held if held.size else np.append(bounds, bounds[:1].sum()))[:, None])


def _tamed(panel: Panel) -> Panel:
    """Leave out bounds that have run away, which would shrink all else to a line."""
    if panel.bounds is None:
        return panel
    (lower, upper), (low, high) = panel.bounds, _range(panel)
    far = (lower < low - _FOR_BOUNDS * (high - low)) | (upper > high + _FOR_BOUNDS * (high - low))
    if not far.any():
        return panel
    wide = far | (upper > lower.clip(max=views.LARGEST) + _RUNAWAY * (high - low))
    return replace(panel, bounds=np.where(wide, np.nan, panel.bounds))


def _view(panel: Panel) -> Floats:
    """Show the runs, the bounds, and the edges of the bands nearby."""
    low, high = _range(panel)
    shown, width = [low, high, _finite(panel.bounds)], high - low
    for band in panel.bands:
        edges = _finite(np.array([band.low, band.high]))
        if edges.size:
            distances = np.abs(edges - edges.clip(low, high))
            nearest = (distances == distances.min()) & (distances <= _FOR_BANDS * width)
            shown.append(edges[nearest | (distances <= width / 2)])
    values = np.concatenate(shown)
    low, high = values.min(), values.max()
    return np.array([low - 0.09 * (high - low), high + 0.09 * (high - low)])


def _finite(*arrays: Any) -> Floats:
    values = np.concatenate([np.empty(0), *(np.ravel(a) for a in arrays if a is not None)])
    return np.asarray(values[np.abs(values) < views.LARGEST])


def _add_bounds(ax: Axes, bounds: Floats, clock: Clock) -> Artist:
    filled = bounds[0] <= bounds[1]
    lower, upper = np.where(filled, bounds, np.nan)
    face = style.tint(style.SKY, 0.75), 0.6
    ax.fill_between(clock.times, lower, upper, facecolor=face, linewidth=0, zorder=2)
    # They hold at the steps, which get a mark. The lines between only lead the eye.
    marks: Any = {"marker": "_" if clock.steps <= 60 else "", "markersize": 3, "zorder": 3}
    for side in (lower, upper):
        ax.plot(clock.times, side, color=style.BLUE, linewidth=0.9, **marks)
    padded = np.pad(filled, 1)
    alone = filled & ~padded[:-2] & ~padded[2:]
    ax.vlines(clock.times[alone], lower[alone], upper[alone], style.BLUE, linewidth=2, zorder=3)
    return Patch(facecolor=face, edgecolor=style.BLUE, linewidth=0.9)


def _add_runs(ax: Axes, runs: Floats, clock: Clock) -> Artist:
    shown = np.where(np.abs(runs) < views.LARGEST, runs, np.nan)
    points = np.stack(np.broadcast_arrays(clock.times, shown), axis=-1)
    look: Any = {"color": "#1d3f5e", "linewidth": 0.5}
    alpha = float(np.clip(2.5 / np.sqrt(len(runs)), 0.05, 0.9))
    lines = LineCollection(list(points), alpha=alpha, zorder=3, **look)
    lines.set_rasterized(runs.size > 100_000)
    ax.add_collection(lines, autolim=False)
    if not clock.steps:
        ax.plot(*points[:, 0].T, ".", **look)
    ending = np.isfinite(shown[:, :-1]) & np.isnan(shown[:, 1:])
    ax.plot(*points[:, :-1][ending].T, ".", markersize=3, zorder=3, **look)
    return Line2D([], [], **look)


def _add_run(ax: Axes, run: Run) -> Artist:
    look: Any = {"color": "black", "marker": "X", "markersize": 7}
    look["linewidth"] = 1.4 if len(run.times) <= _LONG else 0.5
    look |= {"markeredgecolor": "white", "markeredgewidth": 0.6}
    ax.plot(run.times, run.values, markevery=[len(run.times) - 1], zorder=5, **look)
    return Line2D([], [], **look)


def _add_bands(
    ax: Axes, bands: Sequence[TimedBand], clock: Clock, view: Floats
) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    far, unit, span = [], clock.dt or 1.0, view[1] - view[0]
    for kind, low, high, first, last in dict.fromkeys(bands):
        name, look = _BANDS[kind]
        if first > clock.steps or low > high:
            continue
        if low > view[1] or high < view[0]:
            edge = low if low > view[1] else high
            side = "above" if edge == low else "below"
            far.append((abs(edge - view.mean()), f"{name}: {side} {edge:.4g}"))
            continue
        # A single step needs a width, and a band that is there throughout has no ends.
        pad = (0.012 * clock.steps or 0.2) if first == last else 0.0
        start, end = first - pad, last + pad
        if first < last:
            start, end = start or -clock.steps, end if last < clock.steps else 2 * clock.steps + 1
        bottom, top = np.clip([low, high], view[0] - span, view[1] + span)
        box = (start * unit, bottom), (end - start) * unit, top - bottom
        ax.add_artist(Rectangle(*box, zorder=1, facecolor=look["facecolor"], linewidth=0))
        ax.add_artist(Rectangle(*box, zorder=4, **{**look, "facecolor": "none"}))
        entries[name] = Patch(**look)
    if far:
        ax.set_title(min(far)[1], loc="right", fontsize="x-small", color=style.GREY, pad=2)
    return entries
