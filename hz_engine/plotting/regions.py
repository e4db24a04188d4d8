"""The sets of a problem in a picture, and the view that shows what matters of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Final, TypeAlias

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import HZError, InputError, LimitError, TimeLimitError, UndecidedError
from hz_engine.model.sublevel_set import SublevelSet
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.plotting import views
from hz_engine.plotting.shapes import projected_pieces
from hz_engine.plotting.style import COLOURS
from hz_engine.sets.hybrid_zonotope import HybridZonotope

_Part: TypeAlias = HybridZonotope | Polyhedron | SublevelSet
#: Each name has a set, or a list that stands for a union.
Regions: TypeAlias = Mapping[str, _Part | Sequence[_Part]]

#: A region's far side is shown if it is no more than this many views away.
_REACH: Final = 3.0
#: The same for a side of the domain, which matters less.
_DOMAIN_REACH: Final = 0.5
#: Each region may take this long even past the time limit, so that plain ones are always drawn.
_LEAST_SECONDS: Final = 1.0


@dataclass(frozen=True, eq=False)
class DrawnRegion:
    """A projected set: pieces that are bounded, and polyhedra with their corners."""

    name: str
    bounded: list[Floats]
    polyhedra: list[tuple[views.Shadow, Floats]]
    #: Those members that are given by inequalities, each with the coordinates that are drawn.
    curved: list[tuple[SublevelSet, Sequence[int]]]

    def slack(self, grid: Floats) -> Floats:
        """Return values at points of the picture that are positive in the `curved` members."""
        slacks = []
        for member, dims in self.curved:
            points = np.zeros((*grid.shape[:-1], member.dim))
            points[..., list(dims)] = grid
            slacks.append(member.slack(points))
        return np.asarray(np.fmax.reduce(slacks))

    def pieces(self, view: Floats) -> list[Floats]:
        frame = views.around(view, margin=True)
        cut = [piece for each, _ in self.polyhedra for piece in each.within(frame, Deadline())]
        return self.bounded + cut

    def meets(self, view: Floats) -> bool:
        """Say whether some of it may be in the view."""
        pieces = self.pieces(view)
        near = ((p.min(axis=0) < view[1]).all() and (p.max(axis=0) > view[0]).all() for p in pieces)
        grid = np.stack(np.meshgrid(*np.linspace(view[0], view[1], 100).T), axis=-1)
        return any(near) or bool(self.curved and (self.slack(grid) > 0).any())

    def boxes(self) -> list[Floats]:
        """Return the corners of each part."""
        own = [np.array([each.min(axis=0), each.max(axis=0)]) for each in self.bounded]
        return own + [corners for _, corners in self.polyhedra]


def projected(
    regions: Regions, dims: Sequence[int], time_limit: float | None = None
) -> tuple[list[DrawnRegion], list[str]]:
    """Return the regions that can be drawn, and a remark on each that is left out."""
    found, remarks, deadline = [], [], Deadline.after(time_limit)
    for name, value in regions.items():
        if name not in COLOURS:
            raise InputError(f"regions has the key {name!r}; expected {', '.join(COLOURS)}")
        own = Deadline(max(deadline.end, Deadline.after(_LEAST_SECONDS).end))
        try:
            found.append(_projected(name, value, dims, own))
        except (LimitError, UndecidedError) as error:
            remarks.append(f"the {name} set is left out: {cause(error)}")
    return sorted(found, key=lambda region: list(COLOURS).index(region.name)), remarks


def cause(error: HZError) -> str:
    """Say in a few words why a picture lacks something."""
    if isinstance(error, TimeLimitError):
        return "out of time"
    return "too large" if isinstance(error, LimitError) else str(error)


def _projected(
    name: str, value: _Part | Sequence[_Part], dims: Sequence[int], deadline: Deadline
) -> DrawnRegion:
    region = DrawnRegion(name, [], [], [])
    for part in value if isinstance(value, Sequence) else [value]:
        if isinstance(part, SublevelSet):
            if len(dims) != 2 or not part._function.used_inputs <= set(dims):
                raise UndecidedError("its inequalities are about other states too")
            region.curved.append((part, dims))
        elif isinstance(part, HybridZonotope):
            region.bounded.extend(projected_pieces(part, dims, None, deadline))
        elif (corners := (shadow := views.Shadow(part, dims)).bounds(deadline)) is not None:
            region.polyhedra.append((shadow, corners))
    return region


def fitted_view(points: Sequence[Floats], regions: Sequence[DrawnRegion], count: int) -> Floats:
    """Return a view of the points, the initial set, and the near side of the other regions.

    A far side is left out if showing it would shrink the rest to a speck.
    """
    boxes = {region.name: region.boxes() for region in regions}
    domain = boxes.pop("domain", [])
    everything = [box for each in boxes.values() for box in each]
    held = _finite([*points, *boxes.get("initial", [])]) or _finite(everything + domain)
    core = views.around(np.concatenate(held or [np.zeros((1, count))]))
    near = [core]
    for region in regions:
        if region.name not in ("safe", "domain"):
            spots = [np.clip(core.mean(axis=0), *box) for box in region.boxes()]
            # An oblique face may keep a polyhedron far from where its box begins.
            for k, (shadow, _) in enumerate(region.polyhedra, len(region.bounded)):
                oblique = (np.count_nonzero(shadow.whole.H, axis=1) > 1).any()
                if oblique and (spot := shadow.nearest(core, Deadline())) is not None:
                    spots[k] = spot
            near += [_beyond(spot, core) for spot in spots]
    view = views.around(np.concatenate(near))
    widths = view[1] - view[0]
    reach = np.maximum(_REACH * widths, min(widths.max(), 10 * _REACH * widths.min()))
    shown = [view]
    for box in everything:
        close = (box >= view[0] - reach) & (box <= view[1] + reach)
        shown.append(np.where(close, box, view))
    for box in domain:
        close = np.abs(box - view) <= _DOMAIN_REACH * widths
        shown.append(np.where(close, box, view))
    return views.around(np.concatenate(shown), margin=True)


def _beyond(spot: Floats, view: Floats) -> Floats:
    """Go a little past a region's nearest point, so that some of its inside shows."""
    return np.asarray(spot + 0.1 * (spot - np.clip(spot, *view)))[None]


def _finite(arrays: Sequence[Floats]) -> list[Floats]:
    rows = (each[np.isfinite(each).all(axis=1)] for each in arrays)
    return [each for each in rows if len(each)]
