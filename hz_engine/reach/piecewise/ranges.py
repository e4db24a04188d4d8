"""Bounds on a circuit's values over a box, from zonotopes and intervals on a grid of cells."""

from collections.abc import Iterator, Sequence

import numpy as np

from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.errors import InputError, LimitError
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops.affine import rounding, times
from hz_engine.graphs.ops.mixed import Mixed
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron

#: The most cells, and the generators that each keeps.
CELLS, GENERATORS = 256, 24
#: How often a cell on which a curve may be undefined is divided again, before that is believed.
ZOOMS = 4


def whole(box: Polyhedron) -> Enclosure:
    return Enclosure.of_boxes(box.lower[None], box.upper[None], GENERATORS)


@np.errstate(all="ignore")
def box_of(enclosure: Enclosure) -> Polyhedron:
    """Return a box around all the enclosed sets."""
    lower, upper = enclosure.box()
    return polyhedron.box(np.fmax(lower.min(axis=0), -np.inf), np.fmin(upper.max(axis=0), np.inf))


def around(boxes: Sequence[Polyhedron]) -> Polyhedron:
    lower, upper = zip(*((each.lower, each.upper) for each in boxes), strict=True)
    return polyhedron.box(np.min(lower, axis=0), np.max(upper, axis=0))


@np.errstate(all="ignore")
def cells(box: Polyhedron) -> Enclosure:
    """Enclose the cells of a grid over the box."""
    return Enclosure.of_boxes(*_grid(box), GENERATORS)


def _grid(box: Polyhedron) -> tuple[Floats, Floats]:
    lower, upper = box.lower[None], box.upper[None]
    axes = np.flatnonzero(box.lower < box.upper)
    for axis in np.resize(axes, CELLS.bit_length() - 1 if axes.size else 0):
        count, middles = len(lower), lower[:, axis] / 2 + upper[:, axis] / 2
        lower, upper = np.tile(lower, (2, 1)), np.tile(upper, (2, 1))
        upper[:count, axis] = lower[count:, axis] = middles
    return lower, upper


@np.errstate(all="ignore")
def followed(circuit: Circuit, enclosure: Enclosure) -> list[Floats]:
    """Take the enclosure through the circuit. Return each stage's least and greatest arguments."""
    each = _arguments(circuit, enclosure)
    return [np.array([lower.min(axis=0), upper.max(axis=0)]) for _, lower, upper in each]


def _arguments(circuit: Circuit, enclosure: Enclosure) -> Iterator[tuple[Stage, Floats, Floats]]:
    for stage in circuit.stages:
        least, most = _by_intervals(stage, *enclosure.box())
        lower, upper = enclosure.bound(stage)
        lower, upper = np.fmax(lower, least), np.fmin(upper, most)
        enclosure.activate(stage.activation, lower, upper)
        yield stage, lower, upper


def checked(circuit: Circuit, enclosure: Enclosure) -> list[Floats]:
    """Return `followed`, or raise if a bound is not finite or a curve may be undefined."""
    found = followed(circuit, enclosure)
    for stage, bounds in zip(circuit.stages, found, strict=True):
        if not np.isfinite(bounds).all():
            raise LimitError("the bounds over the set grow past what float64 can hold")
        if isinstance(node := stage.activation, Mixed):
            for curve, gap, least, most in zip(
                node.curves, node.band(*bounds).gap, *bounds, strict=True
            ):
                if curve is not None and not gap < np.inf:
                    raise InputError(
                        f"{curve.name} is undefined or overflows for some argument from {least:.6g}"
                        f" to {most:.6g}, which are its bounds over the set; use a smaller set or"
                        " fewer steps"
                    )
    return found


@np.errstate(all="ignore")
def check_defined(circuit: Circuit, box: Polyhedron) -> None:
    """Raise as `checked` does, if the bounds still fail on a cell that is divided many times."""
    part = box
    for _ in range(ZOOMS):
        failed = np.zeros(len(_grid(part)[0]), np.bool_)
        for stage, lower, upper in _arguments(circuit, cells(part)):
            if stage.smooth:
                failed |= ~(stage.activation.band(lower, upper).gap < np.inf).all(axis=1)
        if not failed.any():
            return
        part = polyhedron.box(*(ends[failed][failed.sum() // 2] for ends in _grid(part)))
    checked(circuit, cells(box))


def _by_intervals(stage: Stage, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Unlike a zonotope, this knows that a sum of squares is not negative."""
    rising, falling = (abs(stage.W) + stage.W).T / 2, (abs(stage.W) - stage.W).T / 2
    share = rounding(stage.inputs)
    lower, upper = lower - share * np.abs(lower), upper + share * np.abs(upper)
    error = share * stage.magnitudes[1]
    if stage.terms is not None:
        cancelled = abs(stage.terms[0] - abs(stage.W)).T
        error = error + share * times(np.maximum(upper, -lower), cancelled)
    return (
        times(lower, rising) - times(upper, falling) + (stage.b - error),
        times(upper, rising) - times(lower, falling) + (stage.b + error),
    )
