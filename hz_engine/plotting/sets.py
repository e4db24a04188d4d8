"""`plot`: one set on the user's own axes."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import InputError
from hz_engine.milp import BackendLike
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron, faces
from hz_engine.plotting import views
from hz_engine.plotting.shapes import MAX_PIECES, projected_pieces, shapes_of
from hz_engine.sets import arguments
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.sets.pieces.leaves import Budget

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot(
    Z: HybridZonotope | Polyhedron,
    ax: "Axes | None" = None,
    *,
    dims: int | Iterable[int] | None = None,
    label: str | None = None,
    backend: BackendLike = None,
    time_limit: float | None = None,
    limit: int = MAX_PIECES,
    edges: bool = True,
    **style: Any,
) -> "Axes":
    """Draw a set, or its projection on one to three coordinates `dims`, and return the axes.

    Without `ax`, pyplot's current axes are used if they have the right number of dimensions.
    `label` is plain text for `ax.legend()`. `style` has the properties of a matplotlib collection,
    such as `color`, `alpha`, `edgecolor` and `hatch`. An unbounded polyhedron fills its part of
    the view, also after the view has changed. With `edges=False`, a set in the plane is drawn as
    its outline, without the edges between its pieces.

    A solver may run. Raises `LimitError` past `limit` pieces, and `TimeLimitError`.
    """
    if not isinstance(Z, HybridZonotope | Polyhedron):
        raise InputError(f"Z is a {type(Z).__name__}; expected a HybridZonotope or a Polyhedron")
    shown = _checked_dims(dims, Z.dim)
    budget = Budget.checked(backend, time_limit, limit)
    _check_axes(ax, len(shown))
    shadow, bounds = None, None
    if isinstance(Z, HybridZonotope):
        pieces = projected_pieces(Z, shown, budget.backend, budget.deadline, budget.limit)
    else:
        shadow, pieces = views.Shadow(Z, shown, budget.backend), []
        bounds = shadow.bounds(budget.deadline)
        if bounds is not None and np.isfinite(bounds).all():
            pieces, bounds = shadow.within(views.around(bounds), budget.deadline), None

    from hz_engine.plotting import artists

    ax = _current_axes(len(shown)) if ax is None else ax
    edges = edges or len(shown) != 2
    had_data, shapes = ax.has_data(), shapes_of(_embedded(pieces), budget.deadline)
    style, stroke = _styled(ax, style, len(shown), len(shapes.polygons) * edges)
    first, *_ = artists.add_shapes(ax, shapes, style, stroke, edges=edges)
    if label is not None:
        first.set_label(artists.literal(label))
    if shadow is None or bounds is None:
        _include(ax, pieces, had_data)
        return ax
    if not had_data:
        _include(ax, [_landmarks(shadow, bounds, budget.deadline)], had_data)
    if len(shown) == 1:
        first.set_linewidth(stroke[1])
    _follow_view(ax, first, shadow)
    return ax


def _checked_dims(dims: int | Iterable[int] | None, dim: int) -> list[int]:
    if dims is None and dim > 3:
        raise InputError(f"the set has {dim} dimensions; choose some to draw, as in dims=(0, 1)")
    shown = arguments.selection(range(dim) if dims is None else dims, dim).indices.tolist()
    if len(shown) > 3 or len(set(shown)) < len(shown):
        raise InputError(f"dims is {shown}; expected one to three different coordinates")
    return list(shown)


def _check_axes(ax: object, count: int) -> None:
    from matplotlib.axes import Axes

    if ax is None:
        return
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}; expected matplotlib axes")
    if ax.name == "3d" and count < 3:
        raise InputError(f"ax is 3-D; expected plain axes for a picture in {count}-D")
    if ax.name != "3d" and count == 3:
        raise InputError(
            "ax is 2-D; make it with projection='3d', or choose two coordinates with dims="
        )


def _current_axes(count: int) -> "Axes":
    from matplotlib import pyplot

    figure = pyplot.gcf()
    if figure.axes:
        if (figure.gca().name == "3d") == (count == 3):
            return figure.gca()
        figure = pyplot.figure()
    ax = figure.add_subplot(projection="3d" if count == 3 else None)
    if count == 1:
        ax.set_yticks([])
    return ax


def _styled(
    ax: "Axes", given: dict[str, Any], count: int, polygons: int
) -> tuple[dict[str, Any], tuple[Any, float]]:
    """Return the style of polygons, and the colour and width of segments and points."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import Collection
    from matplotlib.colors import to_rgba

    try:
        style = normalize_kwargs(given, Collection)
        Collection().set(**style)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"the style is wrong: {error}") from None
    colour = style.pop("color", None)
    for key in ("facecolor", "edgecolor"):
        if colour is None and _visible(style.get(key)):
            colour = style[key]
    if colour is None:
        # The public way to take the next colour of the cycle.
        (probe,) = ax.plot([], [], scalex=False, scaley=False)
        colour = probe.get_color()
        probe.remove()
    alpha = style.get("alpha")
    face = to_rgba(colour, 0.25 if count == 3 else 0.5)
    stroke = style["edgecolor"] if _visible(style.get("edgecolor")) else colour
    width = style.get("linewidth") or (4.0 if count == 1 else 2.0)
    defaults = {"facecolor": face, "edgecolor": colour, "linewidth": 0.8}
    if polygons > 200:
        # Edges as close as these would paint the set over in one flat colour.
        defaults |= {"edgecolor": (*(0.5 * np.array(face[:3])), 0.6), "linewidth": 0.2}
    return defaults | style, (to_rgba(stroke, alpha), width)


def _visible(colour: object) -> bool:
    return colour is not None and not (isinstance(colour, str) and colour in ("none", "face"))


def _embedded(pieces: Sequence[Floats]) -> list[Floats]:
    """Lay intervals along the x-axis."""
    return [np.pad(each, ((0, 0), (0, 1))) if each.shape[1] == 1 else each for each in pieces]


def _view(ax: "Axes", count: int) -> Floats:
    return np.sort([getattr(ax, f"get_{axis}lim")() for axis in "xyz"[:count]]).T


def _landmarks(shadow: views.Shadow, bounds: Floats, deadline: Deadline) -> Floats:
    """Return points that a view should hold to show an unbounded polyhedron's edge."""
    anchor = shadow.nearest(np.outer([-1.0, 1.0], np.ones(len(shadow.dims))), deadline)
    points = np.where(np.isfinite(bounds), bounds, 0.0 if anchor is None else anchor)
    # That point may be deep inside, so the nearest face that the picture has is added.
    H, h = faces(shadow.whole)
    normals = H[:, list(shadow.dims)]
    own = normals.any(axis=1) & (np.count_nonzero(H, axis=1) == np.count_nonzero(normals, axis=1))
    if own.any():
        normals, start = normals[own], points[0]
        ways = normals * ((h[own] - normals @ start) / (normals**2).sum(axis=1))[:, None]
        points = np.vstack([points, start + ways[np.linalg.norm(ways, axis=1).argmin()]])
    view = views.around(points)
    return view + np.outer([-0.5, 0.5], view[1] - view[0])


def _include(ax: Any, pieces: Sequence[Floats], had_data: bool) -> None:
    """Widen the view to hold the pieces, unless the user has fixed it."""
    if not pieces:
        return
    points = np.concatenate(_embedded(pieces))
    corners = np.array([points.min(axis=0), points.max(axis=0)])
    if ax.name == "3d":
        ax.auto_scale_xyz(*corners.T, had_data=had_data)
    else:
        ax.update_datalim(corners)
        ax.autoscale_view()


def _follow_view(ax: "Axes", collection: Any, shadow: views.Shadow) -> None:
    count, last = len(shadow.dims), np.empty(0)

    def clip(_: object = None) -> None:
        nonlocal last
        view = _view(ax, count)
        if collection.axes is None or np.array_equal(view, last):
            return
        last = view
        # Plain axes hide what is outside them, and so the edges that only the view has made.
        frame = view if count == 3 else views.around(view, margin=True)
        shapes = shapes_of(_embedded(shadow.within(frame, Deadline())))
        collection.set_verts(shapes.polygons + shapes.segments)

    for axis in "xyz"[:count]:
        ax.callbacks.connect(f"{axis}lim_changed", clip)
    clip()
