"""Sets that belong to no one step: the safe and the unsafe starts, and an invariant."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

from hz_engine.cli.pictures.plane import PIECES, SECONDS
from hz_engine.cli.pictures.request import Picture
from hz_engine.cli.timeout import within
from hz_engine.deadline import Deadline
from hz_engine.errors import HZError, LimitError

if TYPE_CHECKING:
    from hz_engine.analyses.invariants.invariant import Invariant
    from hz_engine.analyses.starts.classification import Starts
    from hz_engine.numerics.arrays import Floats
    from hz_engine.sets.hybrid_zonotope import HybridZonotope

#: Each part gets so many seconds even past the time limit, and is left behind so much later.
_LEAST_SECONDS = 0.5


def draw_starts(
    picture: Picture, result: "Starts", backend: str | None, time_limit: float | None
) -> None:
    from dataclasses import replace

    import numpy as np

    from hz_engine.sets.hybrid_zonotope import unwrap
    from hz_engine.sets.queries.programs import enclosure

    (lower,), (upper,) = enclosure(unwrap(result.divided)).box()
    varying = np.flatnonzero(upper - lower > 1e-9 * np.maximum(upper, -lower)).tolist()
    picture = replace(picture, dims=picture.dims or tuple(varying[:2]) or None)
    notes = []
    if set(varying) - set(picture.plane):
        mixed = 1 not in (result.safe_share, result.unsafe_share, result.undecided_share)
        notes.append(
            "this is a projection" + ": unsafe starts are in front, then safe ones" * mixed
        )
    sets = {
        "undecided": (result.undecided_share, lambda: result.divided),
        "safe": (result.safe_share, lambda: result.safe),
        "unsafe": (result.unsafe_share, lambda: result.unsafe),
    }
    parts = [
        (kind, f"{kind} starts ({_percent(share)})", _lazily(make))
        for kind, (share, make) in sets.items()
        if share
    ]
    _draw(picture, "safe and unsafe starts", parts, notes, backend, time_limit, zoom=True)


def draw_invariant(
    picture: Picture, invariant: "Invariant", backend: str | None, time_limit: float | None
) -> None:
    parts = [("invariant", "invariant, which no run leaves", invariant)]
    _draw(
        picture, f"safe for all time{picture.checked}", parts, [], backend, time_limit, zoom=False
    )


def _draw(
    picture: Picture,
    title: str,
    parts: "Iterable[tuple[str, str, Iterable[HybridZonotope]]]",
    notes: list[str],
    backend: str | None,
    time_limit: float | None,
    *,
    zoom: bool,
) -> None:
    from hz_engine.plotting import files
    from hz_engine.plotting.reach import draw_parts
    from hz_engine.plotting.regions import cause

    deadline = Deadline.after(SECONDS if time_limit is None else min(SECONDS, time_limit))
    drawn, parts = [], list(parts)
    for k, (kind, label, sets) in enumerate(parts):
        seconds = max((deadline.remaining or 0.0) / (len(parts) - k), _LEAST_SECONDS)
        pieces, failure = _pieces(sets, picture.plane, backend, seconds)
        drawn.append((kind, label, pieces))
        if failure is not None:
            notes.append(f"some of the {kind} part is left out: {cause(failure)}")
    with files.picture(picture.file) as ax:
        title = f"{picture.name}: {title}"
        note = draw_parts(
            ax, drawn, title=title, notes=notes, edges=picture.edges, zoom=zoom, **picture.setting()
        )
    picture.tell(note)


def _pieces(
    sets: "Iterable[HybridZonotope]", dims: tuple[int, ...], backend: str | None, seconds: float
) -> "tuple[list[Floats], HZError | None]":
    """Return the projected pieces that are found in time, and why there are no more."""
    from hz_engine.plotting.shapes import member_pieces

    deadline, found = Deadline.after(seconds), list["Floats"]()

    def work() -> None:
        for Z in sets:
            for piece in member_pieces(Z, dims, backend, deadline):
                if len(found) == PIECES:
                    raise LimitError
                found.append(piece)

    try:
        within(seconds + _LEAST_SECONDS, work)
    except HZError as error:
        return list(found), error
    return found, None


def _lazily(make: "Callable[[], HybridZonotope]") -> "Iterator[HybridZonotope]":
    yield make()


def _percent(share: float) -> str:
    """Never round a part up to the whole."""
    return "over 99.9%" if 0.999 < share < 1 else f"{100 * share:.3g}%"
