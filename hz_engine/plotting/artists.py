"""Shapes and text as matplotlib's artists: one collection for each kind of shape."""

from collections.abc import Mapping, Sequence
from typing import Any, Final, cast

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.path import Path

from hz_engine.numerics.arrays import Floats
from hz_engine.plotting.shapes import Shapes, beside_polygons, merged

#: Past this many shapes, a vector file holds them as one image.
_MAX_VECTOR_SHAPES: Final = 20_000
#: Past this many polygons, merging them takes too long, and they are drawn with no outline.
_MAX_MERGED: Final = 5000
#: What segments and points take of a style, which is made for polygons.
_STROKE_KEYS: Final = ("zorder", "visible", "clip_on", "rasterized")


def printable(text: object) -> str:
    """Spell out control characters, which no font has and SVG forbids."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def literal(text: object) -> str:
    """Return text that matplotlib shows as it stands, in a legend too."""
    shown = printable(text)
    if rcParams["text.parse_math"] or rcParams["text.usetex"]:
        shown = shown.replace("$", r"\$")
    # A legend leaves out what starts with an underscore.
    return " " + shown if shown.startswith("_") else shown


def add_polygons(ax: Axes, polygons: Sequence[Floats], style: Mapping[str, Any]) -> PolyCollection:
    """Add filled polygons, which leave the limits of the axes as they are."""
    style = {"rasterized": len(polygons) > _MAX_VECTOR_SHAPES, "joinstyle": "round", **style}
    if ax.name == "3d":
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        collection: PolyCollection = Poly3DCollection(polygons, **style)
    else:
        collection = PolyCollection(polygons, **style)
    ax.add_collection(collection, autolim=False)
    return collection


def add_union(ax: Axes, polygons: Sequence[Floats], style: Mapping[str, Any]) -> PolyCollection:
    """Add polygons in the plane as one shape, with no edges between them."""
    if len(polygons) > _MAX_MERGED and style["facecolor"] != "none":
        return add_polygons(ax, polygons, {**style, "edgecolor": "face", "linewidth": 0.3})
    if not 1 < len(polygons) <= _MAX_MERGED:
        return add_polygons(ax, polygons, style)
    paths = [
        Path.make_compound_path(*(Path(ring, closed=True) for ring in part))
        for part in merged(polygons)
    ]
    collection: Any = add_polygons(ax, [], style)
    collection.set_verts_and_codes([p.vertices for p in paths], [p.codes for p in paths])
    return cast("PolyCollection", collection)


def add_shapes(
    ax: Axes,
    shapes: Shapes,
    style: Mapping[str, Any],
    stroke: tuple[Any, float],
    *,
    edges: bool = True,
) -> list[Collection]:
    """Add polygons in a style, and segments and points in the colour and width of `stroke`.

    The first of the collections stands for them all in a legend; no shapes give an empty one.
    """
    (colour, width), added = stroke, list[Collection]()
    shared = {key: style[key] for key in _STROKE_KEYS if key in style}
    if not edges:
        shapes = beside_polygons(shapes)
    if shapes.polygons or not (shapes.segments or shapes.points):
        added.append((add_polygons if edges else add_union)(ax, shapes.polygons, style))
    if shapes.segments:
        kind: Any = LineCollection
        if ax.name == "3d":
            from mpl_toolkits.mplot3d.art3d import Line3DCollection

            kind = Line3DCollection
        dashes = style.get("linestyle", "solid")
        lines = kind(shapes.segments, color=colour, linewidth=width, linestyle=dashes, **shared)
        added.append(ax.add_collection(lines, autolim=False))
    if shapes.points:
        marks = {"s": (2.5 * width) ** 2, "color": colour, "linewidths": 0, "zorder": 2, **shared}
        added.append(ax.scatter(*np.concatenate(shapes.points).T, **marks))
    return added
