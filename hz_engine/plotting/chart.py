"""The layout that the pictures of reachable sets and of simulations have in common."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from hz_engine.geometry.hulls import measures
from hz_engine.numerics.arrays import Floats
from hz_engine.plotting import artists, style, views
from hz_engine.plotting.regions import DrawnRegion
from hz_engine.plotting.shapes import Shapes, bars, shapes_of

_STEP_COLOURS: Final = LinearSegmentedColormap.from_list("steps", style.STEPS)
#: With more steps than this, a colour bar takes the place of their entries in the legend.
_MAX_ENTRIES: Final = 8
#: With more pieces than this in a step, their edges are thinner, or they would hide their colour.
_MAX_EDGED: Final = 500
#: A set smaller than this share of the view gets a dot, or it could not be seen.
_SPECK: Final = 0.008
_RUN_COLOUR: Final = style.BLUE
_DASHES: Final = {"safe": "dashed", "domain": "dotted"}
_PARTS: Final = {
    "undecided": (style.GREY, 0.15),
    "safe": (style.BLUE, 0.35),
    "unsafe": (style.VERMILION, 0.85),
    "invariant": (style.BLUE, 0.35),
}
#: A set of nonlinear inequalities is traced on so many points each way.
_GRID: Final = 400
# Layers, from the bottom.
_GROUND, _SETS, _REGIONS, _RUNS, _TEXT = range(1, 6)


class Chart:
    """Axes with a fixed view. One coordinate is drawn upward, against the step."""

    def __init__(self, ax: Axes, labels: Sequence[str], view: Floats, steps: int) -> None:
        self._ax, self._steps, self._view = ax, steps, view
        self._by_step = len(labels) == 1
        self._entries: list[tuple[Artist, str]] = []
        self._frame = np.column_stack([[-0.5, steps + 0.5], view]) if self._by_step else view
        across, up = ["step", *(style.caption(label, 60, 2) for label in labels)][-2:]
        ax.set(xlim=self._frame[:, 0], ylim=self._frame[:, 1], xlabel=across, ylabel=up)
        if self._by_step:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.grid(color="0.92", linewidth=0.6)
        ax.set_axisbelow(True)

    def add_regions(self, regions: Sequence[DrawnRegion]) -> None:
        for region in regions:
            pieces, colour = region.pieces(self._view), style.COLOURS[region.name]
            if self._by_step:
                pieces = bars(pieces, self._steps / 2, self._steps + 2)
            shapes, dashes = self._shapes(pieces), _DASHES.get(region.name)
            edge: dict[str, Any] = {
                "edgecolor": colour,
                "linewidth": 1.4,
                "linestyle": dashes or "-",
            }
            wide = dashes or region.curved or (self._extent(pieces) > 0.9).any()
            strength = {"safe": 0.08, "domain": 0.0}.get(region.name, 0.3 if wide else 0.55)
            fill: dict[str, Any] = {
                "facecolor": (*style.tint(colour, strength), 0.7 * bool(strength))
            }
            if colour == style.VERMILION:
                fill["hatch"] = style.HATCH
            layer = _GROUND - bool(dashes) / 10 if wide else self._layer(pieces)
            inside = {**fill, "edgecolor": colour, "linewidth": 0, "zorder": layer}
            artists.add_union(self._ax, shapes.polygons, inside)
            outline = {**edge, "facecolor": "none", "zorder": _REGIONS}
            artists.add_shapes(self._ax, shapes, outline, (colour, 2.4), edges=False)
            if region.curved:
                self._add_curved(region, inside, outline)
            name = "domain" if region.name == "domain" else f"{region.name} set"
            # The domain has only its outline.
            if region.meets(self._view) and not (name == "domain" and self._surrounds(pieces)):
                self._entries.append((Patch(**fill, **edge), name))

    def add_sets(
        self, pieces_by_step: Sequence[Sequence[Floats]], kind: str, *, edges: bool
    ) -> None:
        count = len(pieces_by_step)
        few = count <= _MAX_ENTRIES
        scale = Normalize(1, max(count, 2)) if few else Normalize(0.5, count + 0.5)
        layers = []
        for step, pieces in enumerate(pieces_by_step, 1):
            face = np.array(_STEP_COLOURS(scale(step)))
            # On a dark colour, only a light line shows.
            edge = face * [0.5, 0.5, 0.5, 1.0] if face[1] > 0.4 else 0.55 + 0.45 * face
            look: Any = {"facecolor": (*face[:3], 0.85), "edgecolor": edge}
            look["linewidth"] = 0.4 if edges else 0.7
            if edges and len(pieces) > _MAX_EDGED:
                look["linewidth"] = 0.1
            if few:
                name = f"{kind} set {step}" + ("" if len(pieces) else " (empty)")
                self._entries.append((Patch(**look), name))
            if len(pieces):
                layers.append((bars(pieces, step, 0.7) if self._by_step else pieces, look))
        for pieces, look in reversed(layers):
            self._add_set(pieces, {**look, "zorder": self._layer(pieces)}, edges=edges)
        if not few:
            self._add_colour_bar(scale, kind, [t for t, p in enumerate(pieces_by_step, 1) if not p])

    def add_part(self, kind: str, label: str, pieces: Sequence[Floats], *, edges: bool) -> None:
        """Draw a set that belongs to no step, over the parts before it."""
        colour, strength = _PARTS[kind]
        look: Any = {"facecolor": style.tint(colour, strength), "edgecolor": colour}
        look["linewidth"] = 0.3 if edges else 0.8
        if len(pieces):
            self._entries.append((Patch(**look), label))
            self._add_set(pieces, {**look, "zorder": _SETS}, edges=edges)

    def add_trajectory(self, states: Floats, name: str, *, backward: bool) -> None:
        """Draw one run with its steps. Against the step, a `backward` one counts down."""
        steps = np.arange(len(states))
        points = self._placed(states, steps[::-1] if backward else steps)
        halo: Any = [withStroke(linewidth=2.5, foreground="white")]
        look: Any = {"color": "black", "markersize": 3.5, "linewidth": 1.1, "path_effects": halo}
        (line,) = self._ax.plot(*points.T, "o-", zorder=_RUNS, **look)
        self._entries.append((line, f"{name}, by step"))
        # Numbers that would overlap are left out, but never the first or the last.
        places = (points - self._frame[0]) / (self._frame[1] - self._frame[0])
        numbered = list(dict.fromkeys([0, len(points) - 1]))
        for step in range(1, len(points) - 1):
            if (np.abs(places[numbered] - places[step]).max(axis=1) > 0.04).all():
                numbered.append(step)
        for step in numbered:
            offset = (5, -11) if step and np.abs(places[step] - places[0]).max() <= 0.04 else (5, 4)
            self._ax.annotate(
                str(step),
                tuple(points[step]),
                xytext=offset,
                textcoords="offset points",
                fontsize="small",
                path_effects=halo,
                zorder=_TEXT,
            )

    def add_runs(self, states: Floats) -> None:
        runs = self._placed(states, np.arange(states.shape[1]))
        alpha = float(np.clip(3 / np.sqrt(max(len(runs), 1)), 0.05, 0.9))
        many = runs.size > 200_000
        lines = LineCollection(list(runs), color=_RUN_COLOUR, linewidth=0.8, alpha=alpha)
        lines.set(zorder=_REGIONS, rasterized=many)
        self._ax.add_collection(lines, autolim=False)
        (key,) = self._ax.plot([], [], color=_RUN_COLOUR, linewidth=0.8)
        self._entries.append((key, f"{len(runs):,} sampled run{'s' * (len(runs) > 1)}"))
        last = states.shape[1] - 1
        ends = last - np.isfinite(runs[:, ::-1]).all(axis=2).argmax(axis=1)
        marked = [("step 0", runs[:, 0], ".", style.GREEN)]
        name = f"step {last}" if (ends == last).all() else "end of a run"
        marked += [(name, runs[np.arange(len(runs)), ends], "x", "black")] * bool(last)
        for label, points, marker, colour in marked:
            look: Any = {"color": colour, "markersize": 4, "zorder": _RUNS, "rasterized": many}
            (marks,) = self._ax.plot(*points.T, marker, **look)
            self._entries.append((marks, label))

    def finish(self, title: str, note: str | None) -> None:
        """Put the title above the axes, and the note and the legend below, clear of the data."""
        ax = self._ax
        ax.set_title(style.caption(title, 64, 2))
        if self._entries or note:
            below = offset_copy(ax.transAxes, ax.figure, y=-34, units="points")  # type: ignore[arg-type]
            ax.legend(
                [handle for handle, _ in self._entries],
                [label for _, label in self._entries],
                title=note and style.caption(note, 85, 4),
                loc="upper center",
                bbox_to_anchor=(0.5, 0),
                bbox_transform=below,
                ncols=style.legend_columns(
                    [label for _, label in self._entries],
                    0.85 * ax.figure.bbox.width / ax.figure.dpi,
                ),
                frameon=False,
                fontsize="small",
                title_fontsize="small",
            )

    def _add_set(self, pieces: Sequence[Floats], look: dict[str, Any], *, edges: bool) -> None:
        shapes = self._shapes(pieces)
        # Beside solid pieces, flat ones are mostly their borders.
        borders = shapes.polygons and edges
        stroke = (look["edgecolor"], 0.6) if borders else (look["facecolor"], 2.0)
        artists.add_shapes(self._ax, shapes, look, stroke, edges=edges)

    def _add_curved(
        self, region: DrawnRegion, inside: dict[str, Any], outline: dict[str, Any]
    ) -> None:
        across, up = np.meshgrid(*np.linspace(self._view[0], self._view[1], _GRID).T)
        slack = np.nan_to_num(region.slack(np.stack([across, up], axis=-1)), nan=-1.0)
        slack = slack.clip(-views.LARGEST, views.LARGEST)
        if (top := slack.max()) > 0:
            look: Any = {"colors": [inside["facecolor"]], "hatches": [inside.get("hatch")]}
            filled = self._ax.contourf(across, up, slack, [0, top], **look)
            filled.set(edgecolor=inside["edgecolor"], linewidth=0, zorder=inside["zorder"])
        if slack.min() < 0 < top:
            self._ax.contour(across, up, slack, [0]).set(**outline)

    def _surrounds(self, pieces: Sequence[Floats]) -> bool:
        """Say whether the pieces reach past the view on every side."""
        corners = np.concatenate([self._frame.mean(axis=0, keepdims=True), *pieces])
        return bool((np.array([-1, 1])[:, None] * (views.around(corners) - self._frame) > 0).all())

    def _add_colour_bar(self, scale: Normalize, kind: str, empty: Sequence[int]) -> None:
        colours, ticks = ScalarMappable(scale, _STEP_COLOURS), MaxNLocator(integer=True)
        self._ax.figure.colorbar(colours, ax=self._ax, ticks=ticks, label=f"step of the {kind} set")
        if empty:
            if len(empty) == 1:
                which = f"step {empty[0]}"
            elif empty[-1] - empty[0] < len(empty):
                which = f"steps {empty[0]} to {empty[-1]}"
            else:
                which = f"{len(empty)} steps"
            self._entries.append((Patch(facecolor="none", edgecolor="0.6"), f"empty at {which}"))

    def _shapes(self, pieces: Sequence[Floats]) -> Shapes:
        if len(pieces) and (self._extent(pieces) < _SPECK).all():
            return Shapes([], [], [pieces[0].mean(axis=0, keepdims=True)])
        return shapes_of(pieces)

    def _layer(self, pieces: Sequence[Floats]) -> float:
        """Sets often nest, one way or the other, so a larger one goes underneath."""
        if not len(pieces):
            return _SETS
        # By its hull, since the box around a set that turns from step to step swells and shrinks.
        (share,) = measures([np.concatenate(pieces) / np.ptp(self._frame, axis=0)])
        return round(_SETS + 0.9 * (1 - min(float(share), 1.0)), 9)

    def _extent(self, pieces: Sequence[Floats]) -> Floats:
        """Return the share of the view that the pieces span, along each axis."""
        if not len(pieces):
            return np.zeros(2)
        return np.asarray(np.ptp(np.concatenate(pieces), axis=0) / np.ptp(self._frame, axis=0))

    def _placed(self, states: Floats, steps: Any) -> Floats:
        if not self._by_step:
            return states
        return np.stack(np.broadcast_arrays(steps, states[..., 0]), axis=-1)
