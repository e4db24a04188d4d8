"""A smooth circuit over a box as a piecewise-linear one, with a bound on each output's error.

Replace the curves by polylines a stage at a time, from the last. Each replacement errs only at the
true arguments, which are in known ranges, and its error then passes through polylines and clips,
whose slopes are known everywhere. The sum of those errors bounds the whole.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from hz_engine.deadline import Deadline
from hz_engine.errors import InputError, LimitError
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops import affine
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.ops.mixed import Mixed
from hz_engine.graphs.passes import polylines
from hz_engine.graphs.passes.polylines import Polyline
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import ENCLOSURE, ROUNDING
from hz_engine.reach.piecewise import ranges

#: How often the error is shared out anew, when the polylines turn out steeper than was expected.
ATTEMPTS = 12


def checked_tolerance(given: Any, size: int) -> Floats:
    """Return a caller's tolerance for each of so many coordinates."""
    values = arrays.numbers(ENCLOSURE if given is None else given, "tolerance")
    values = arrays.vector(values if values.ndim else np.full(size, values), "tolerance", size)
    if not (values > 0).all():
        raise InputError(f"tolerance has {values.min():g}; expected positive numbers")
    return values


@np.errstate(all="ignore")
def straightened(
    circuit: Circuit, box: Polyhedron, allowed: Floats, deadline: Deadline
) -> tuple[Circuit, Floats]:
    """Return a piecewise-linear circuit, and its errors on the box, which are within `allowed`."""
    if not circuit.smooth:
        return circuit, np.zeros(allowed.size)
    layers, size = [], np.maximum(box.upper, -box.lower)
    for stage, bounds in zip(
        circuit.stages, ranges.checked(circuit, ranges.cells(box)), strict=True
    ):
        layers.append(_CurvedStage.of(stage, bounds, size))
        size = np.abs(stage.activation.range(*bounds)).max(axis=0)
    gains, rounding = _gains(layers)
    for attempt in range(ATTEMPTS):
        if not (room := 0.999 * 0.9**attempt * (allowed - rounding)).min() > 0:
            break
        for layer, shares in zip(layers, _shared_out(layers, gains, room), strict=True):
            layer.fit(shares, deadline)
        polylines.check_kinks(sum(line.kinks.size for each in layers for line in each.lines))
        gains, rounding = _gains(layers)
        errors = rounding + sum(
            gain @ np.array([line.error for line in layer.lines])
            for layer, gain in zip(layers, gains, strict=True)
        )
        if (errors <= allowed).all():
            return Circuit.chain(stage for layer in layers for stage in layer.stages()), errors
    raise LimitError("rounding errors over this set exceed the tolerance; use a larger tolerance")


@dataclass
class _CurvedStage:
    """A stage, and what stands in for its curves."""

    stage: Stage
    #: The least and the greatest argument of each value, and its least and greatest slope.
    bounds: Floats
    slopes: Floats
    #: The error that the rounding of its weights may have made in each argument.
    rounding: Floats
    #: For each curve, about how many segments an error of 1 would take.
    needs: Floats
    lines: list[Polyline]

    @classmethod
    def of(cls, stage: Stage, bounds: Floats, size: Floats) -> "_CurvedStage":
        """Guess the slopes and the needs from a few cells."""
        node = stage.activation
        edges = np.linspace(bounds[0], bounds[1], 33).clip(*bounds)
        slope, _, gap = node.band(edges[:-1], edges[1:])
        known = [node.carried, np.ones(stage.b.size)]
        slopes = np.where(node.curved, [slope.min(axis=0), slope.max(axis=0)], known)
        rounding = ROUNDING * (stage.spread(size) + stage.magnitudes[1])
        return cls(stage, bounds, slopes, rounding, np.sqrt(gap).sum(axis=0)[node.curved], [])

    def fit(self, allowed: Floats, deadline: Deadline) -> None:
        if not isinstance(node := self.stage.activation, Mixed):
            return
        self.lines = []
        curves = [(k, curve) for k, curve in enumerate(node.curves) if curve is not None]
        for (k, curve), share in zip(curves, allowed, strict=True):
            deadline.check()
            line = polylines.fitted(curve, self.bounds[0, k], self.bounds[1, k], share)
            self.lines.append(line)
            self.slopes[:, k] = line.slopes.min(), line.slopes.max()

    def stages(self) -> list[Stage]:
        """Return the affine map, a ReLU for each kink beside its values, and their sums."""
        stage, n = self.stage, self.stage.b.size
        if not self.lines:
            return [stage]
        curved, kinks = stage.activation.curved, [line.kinks for line in self.lines]
        owners = np.r_[:n, np.flatnonzero(curved).repeat([each.size for each in kinks])]
        count, clip = owners.size - n, stage.activation.kinks
        weights, offsets = np.ones(n), np.zeros(n)
        weights[curved] = [line.slopes[0] for line in self.lines]
        offsets[curved] = [line.offset for line in self.lines]
        weights = np.concatenate([weights, *(np.diff(line.slopes) for line in self.lines)])
        places, shape = (np.arange(owners.size), owners), (owners.size, n)
        copies = scipy.sparse.csr_array((np.ones(owners.size), places), shape=shape)
        sums = scipy.sparse.csr_array((weights, places), shape=shape).T
        node = Clip(np.r_[clip.lower, np.zeros(count)], np.r_[clip.upper, np.full(count, np.inf)])
        return [
            Stage(stage.W, stage.b, Clip.identity(n), terms=stage.terms),
            Stage(affine.stored(copies), -np.concatenate([np.zeros(n), *kinks]), node),
            Stage.affine(affine.stored(sums), offsets),
        ]


def _gains(layers: list[_CurvedStage]) -> tuple[list[Floats], Floats]:
    """Bound how much each curve's value moves each output, and how much rounding does.

    An output that no curve moves is left as exact as any piecewise-linear map is.
    """
    centre = np.eye(layers[-1].stage.b.size)
    radius, gains, rounding = np.zeros(centre.shape), [], np.zeros(len(centre))
    for layer in reversed(layers):
        stage, (least, most) = layer.stage, layer.slopes
        gains.append((np.abs(centre) + radius)[:, stage.activation.curved] * (1 + 1e-9))
        radius = radius * np.maximum(most, -least) + np.abs(centre) * (most - least) / 2
        centre = centre * (least + most) / 2
        rounding += (np.abs(centre) + radius) @ layer.rounding
        radius = affine.times(radius + ROUNDING * np.abs(centre), stage.magnitudes[0])
        centre = stage.pulled_back(centre)
    return gains[::-1], np.where(np.hstack(gains).any(axis=1), rounding, 0.0)


def _shared_out(layers: list[_CurvedStage], gains: list[Floats], room: Floats) -> list[Floats]:
    """Allow each curve an error. Σ need / √error is least with error ∝ (need / gain)^⅔."""
    costs = np.hstack(gains) / room[:, None]
    needs = np.concatenate([layer.needs for layer in layers])
    errors = ((needs + 1e-100) / (costs.max(axis=0) + 1e-100)) ** (2 / 3)
    # A curve that one segment serves still needs room for that segment's error.
    errors /= np.where(costs > 0, (costs @ errors)[:, None], 0.0).max(axis=0)
    polylines.check_kinks((needs / np.sqrt(errors)).sum())
    return np.split(errors, np.cumsum([layer.needs.size for layer in layers])[:-1])
