"""Forward bounds on a circuit's values, for a batch of input sets at once.

Each value is enclosed by an affine function of the inputs, plus a zonotope for what the nodes
bend away from it, plus an interval for rounding error. Callers ignore numpy's overflow
warnings: an infinite or NaN bound proves nothing, because every test on a bound is strict.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hz_engine.domains.zonotopes.sparse_generators import SparseGenerators
from hz_engine.geometry.cells import groups
from hz_engine.graphs.circuit import Stage
from hz_engine.graphs.ops.affine import Affine, dense, rounding
from hz_engine.graphs.ops.elementwise import Elementwise
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs.steps import Step, hull

#: Rounding error is kept as an interval, which grows fast, for at most this many stages.
STAGES_BETWEEN_REDUCTIONS = 8
#: Generators that would take more numbers than this are given up for their box.
MAX_NUMBERS = 1 << 23
#: For cells with fewer numbers than this, a box beside the zonotope costs more calls than it saves.
FEW_NUMBERS = 16_000
#: A generator shorter than this share of all together is not worth keeping.
NEGLIGIBLE_SHARE = 1e-6


class HalfSpaces(NamedTuple):
    """For each set, the values z with `normals` · z ≥ `offsets`."""

    normals: Floats
    offsets: Floats


class Enclosure:
    """Values that flow through stages. Its methods change it in place.

    `terms` has shape (term, set, value): the centre, then `inputs` coefficients, then
    generators. The inputs range over the hull of `corners` (set, vertex, input), or over the
    unit box if there are none. `bounds` encloses the values, where that is already known.
    """

    def __init__(self, centres: Floats, axes: Ints, radii: Floats, size: Floats, budget: int):
        self.terms = centres[None]
        #: The coordinates that the inputs stand for.
        self.axes = axes
        self.corners: Floats | None = None
        #: How many generators a reduction keeps.
        self.budget = budget
        #: A bound on the magnitudes in each value, and so on the next rounding error.
        self.size = size
        self.remainder: Floats = np.zeros(size.shape)
        #: How far each value may be from its affine function of the inputs, right after `bound`.
        self.slack: Floats | None = None
        self.bounds: tuple[Floats, Floats] | None = None
        self._counts: Ints = np.empty(0, np.intp)
        #: Generators of one entry that are not yet in `terms`: places and sizes (generator, set).
        self._fresh: tuple[Ints, Floats] | None = axes[:, None], radii.T
        #: Further generators of a lone set, which are too many for `terms`.
        self._sparse: SparseGenerators | None = None
        self._stages = 0

    @classmethod
    def of_boxes(cls, lower: Floats, upper: Floats, budget: int) -> "Enclosure":
        """Enclose boxes given as rows."""
        axes = np.flatnonzero((lower < upper).any(axis=0))
        radii = (upper / 2 - lower / 2)[:, axes]
        result = cls(lower / 2 + upper / 2, axes, radii, np.maximum(upper, -lower), budget)
        result.bounds = lower, upper
        return result

    @classmethod
    def of_hulls(cls, vertices: Floats, counts: Ints, budget: int) -> "Enclosure":
        """Enclose polytopes given as (set, vertex, coordinate), in order of their `counts`."""
        centres = vertices[:, 0]
        size = np.abs(vertices).max(axis=(1, 2))[:, None].repeat(centres.shape[1], 1)
        result = cls(centres, np.arange(centres.shape[1]), np.ones(centres.shape), size, budget)
        result.corners, result._counts = vertices - centres[:, None], counts
        return result

    @property
    def inputs(self) -> int:
        return self.axes.size

    @property
    def vertices(self) -> int:
        return 0 if self.corners is None else self.corners.shape[1]

    @property
    def is_reduced(self) -> bool:
        """Whether it has taken no stage since it was made or reduced."""
        return not self._stages

    def grouped_corners(self, chosen: Bools) -> Iterator[tuple[slice, Floats]]:
        """Yield runs of the chosen sets with their corners, of which few are only padding."""
        assert self.corners is not None
        (sets,), counts = chosen.nonzero(), self._counts[chosen]
        end = sets.size
        while end:
            first = int(counts.searchsorted(0.6 * counts[end - 1]))
            first *= bool(first * counts[end - 1] > 2000)
            yield slice(first, end), self.corners[sets[first:end], : counts[end - 1]]
            end = first

    def copy(self) -> "Enclosure":
        """Return an enclosure that can go another way. No array is ever changed once shared."""
        return copy.copy(self)

    def keep(self, chosen: Bools) -> None:
        self.flush()
        self.terms = self.terms.compress(chosen, 1)
        self.size, self.remainder, self.slack = self.size[chosen], self.remainder[chosen], None
        if self.corners is not None:
            self._counts = self._counts[chosen]
            self.corners = self.corners[chosen, : self._counts[-1]]
        if self.bounds is not None:
            self.bounds = self.bounds[0][chosen], self.bounds[1][chosen]

    def append_box(self, lower: Floats, upper: Floats) -> None:
        """Append values that range freely over a box, or over a row of boxes for each set."""
        self.flush()
        count, sets, width = self.terms.shape
        if lower.ndim == 1:
            lower, upper = lower[None].repeat(sets, 0), upper[None].repeat(sets, 0)
        terms = np.zeros((count, sets, width + lower.shape[1]))
        terms[:, :, :width] = self.terms
        terms[0, :, width:] = lower / 2 + upper / 2
        axes, size = np.flatnonzero((lower < upper).any(axis=0)), np.maximum(upper, -lower)
        self._fresh = width + axes[:, None], (upper / 2 - lower / 2).T[axes]
        self.terms, self.size, self.bounds = terms, np.hstack([self.size, size]), None
        self.remainder, self.slack = np.hstack([self.remainder, np.zeros(size.shape)]), None

    def follow(self, step: Step) -> None:
        """Take a step, whatever it requires."""
        if step.noise is not None:
            self.append_box(hull(step.noise).lower, hull(step.noise).upper)
        for stage in step.circuit.folded:
            self.apply(stage)

    def apply(self, stage: Stage) -> tuple[Floats, Floats]:
        """Apply a stage, and return the bounds on its pre-activations."""
        lower, upper = self.bound(stage)
        self.activate(stage.activation, lower, upper)
        return lower, upper

    def bound(self, stage: Affine) -> tuple[Floats, Floats]:
        """Apply an affine map, and return the bounds on its values."""
        if self._stages >= STAGES_BETWEEN_REDUCTIONS and self._sparse is None:
            self.reduce()
        self._stages += 1
        # After a node that bends, its outputs' box knows of limits that the zonotope does not.
        box = self.bounds if self.slack is None and self._stages > 1 else None
        if self.corners is not None and self.terms.size < FEW_NUMBERS:
            box = None
        self._map(stage)
        lower, upper = self._range(self.remainder)
        self.size = np.maximum(upper, -lower)
        if box is not None:
            centres = stage.before(box[0] / 2 + box[1] / 2)
            radii = stage.spread(
                box[1] / 2 - box[0] / 2 + rounding(stage.inputs) * np.maximum(box[1], -box[0])
            )
            radii += ROUNDING * stage.magnitudes[1]
            lower, upper = np.fmax(lower, centres - radii), np.fmin(upper, centres + radii)
        self.bounds = lower, upper
        return lower, upper

    def activate(self, activation: Elementwise, lower: Floats, upper: Floats) -> None:
        """Follow `bound`, for those runs whose values are within these bounds."""
        self.bounds = least, most = activation.range(lower, upper)
        if not activation.bends:
            return
        slope, offset, gap = activation.band(lower, upper)
        self.slack = None
        self.terms *= slope
        self.terms[0] += offset
        if self._sparse is not None:
            self._sparse = self._sparse.scaled(slope[0])
        # A neuron whose sign is open only by rounding is not worth a generator.
        bent = gap > 8 * self.remainder
        large = gap * bent
        slope = np.abs(slope)
        self.remainder = self.remainder * slope + (gap - large)
        self.size = self.size * slope + np.maximum(most, -least)
        if len(bent) == 1:
            neurons = bent[0].nonzero()[0][:, None]
        else:
            neurons = (~bent).argsort(axis=1, kind="stable")[:, : bent.sum(axis=1).max()].T
        if neurons.size:
            self._fresh = neurons, large[np.arange(len(bent)), neurons]

    def box(self) -> tuple[Floats, Floats]:
        """Return bounds on the values."""
        if self.bounds is None:
            self.flush()
            self.bounds = self._range(self.remainder + ROUNDING * self.size)
        return self.bounds

    def zonotope(self) -> Floats:
        """Return the centre and generators of a lone set, as rows, with its rounding errors."""
        whole = self.copy()
        whole.flush()
        errors = np.diag(whole.remainder[0] + ROUNDING * whole.size[0])
        return np.vstack([whole.terms[:, 0], errors])

    def within(self, cuts: HalfSpaces, chosen: Ints) -> tuple[Floats, Floats]:
        """Bound the chosen values of zonotopes that are cut by a half-space each, after `bound`.

        Return the upper bounds of the values and of their negatives, (side, set, value), and the
        cuts' multipliers. Any multiplier gives a bound, and the best is a weighted quantile.
        """
        normals, centres, G = cuts.normals, self.terms[0], self.terms[1:, :, chosen]
        remainder = self.remainder + rounding(len(G) + normals.shape[1]) * self.size
        if self._sparse is not None:
            remainder += self._sparse.radii()
        along = np.einsum("gsv,sv->gs", self.terms[1:], normals)[..., None]
        room = (centres * normals + remainder * np.abs(normals)).sum(axis=1) - cuts.offsets
        room = room[:, None] + ROUNDING * np.abs(cuts.offsets[:, None])
        multipliers = np.zeros((2, *G.shape[1:]))
        if len(G):
            corners = (G / np.where(along == 0, 1.0, -along)).transpose(1, 2, 0)
            order, sets = corners.argsort(), np.arange(len(normals))[:, None, None]
            weights = np.abs(along[..., 0].T)[sets, order].cumsum(axis=2)
            for side, sign in enumerate((1.0, -1.0)):
                quantile = (weights[..., -1] - sign * room) / 2
                place = (weights[..., :-1] < quantile[..., None]).sum(axis=2, keepdims=True)
                best = np.take_along_axis(corners, np.take_along_axis(order, place, 2), 2)
                multipliers[side] = np.fmax(sign * best[..., 0], 0.0)
        bounds = multipliers * room + remainder[:, chosen]
        bounds[0] += centres[:, chosen] + np.abs(multipliers[0] * along + G).sum(axis=0)
        bounds[1] += np.abs(multipliers[1] * along - G).sum(axis=0) - centres[:, chosen]
        return bounds, multipliers

    def flush(self) -> None:
        """Write all generators into `terms`, or with no room, their box into `remainder`."""
        if self._sparse is not None:
            self.remainder, self._sparse = self.remainder + self._sparse.radii(), None
        if self._fresh is not None:
            self._afford(self.terms.shape[2])
        if self._fresh is not None:
            (places, sizes), self._fresh = self._fresh, None
            axes = places[..., None] == np.arange(self.terms.shape[2])
            self.terms = np.concatenate([self.terms, axes * sizes[..., None]])

    def reduce(self) -> None:
        """Turn the rounding interval, and the generators past the budget, into a box."""
        self.flush()
        self._stages = 0
        fixed = 1 + self.inputs
        kept, box = self.terms[fixed:], self.remainder
        if (surplus := len(kept) - self.budget) > 0 or len(kept) > 32:
            lengths = np.abs(kept)
            totals = lengths.dot(np.ones(kept.shape[2]))
            if len(kept) > 32:
                small = totals <= NEGLIGIBLE_SHARE * totals.sum(axis=0)
                surplus = max(surplus, int(small.sum(axis=0).min()))
            if surplus > 0:
                order, sets = totals.argpartition(surplus - 1, axis=0), np.arange(kept.shape[1])
                box = box + np.add.reduce(lengths[order[:surplus], sets])
                self.terms = np.concatenate([self.terms[:fixed], kept[order[surplus:], sets]])
        self._fresh, self.remainder = (np.arange(box.shape[1])[:, None], box.T), np.zeros(box.shape)

    def _afford(self, width: int) -> None:
        """Keep the terms of values of this width within `MAX_NUMBERS`."""
        count, sets, _ = self.terms.shape
        room = MAX_NUMBERS // (sets * width)
        if self.corners is not None:
            return
        if self._fresh is not None and count + len(self._fresh[1]) > room:
            (places, sizes), self._fresh = self._fresh, None
            self.remainder = self.remainder.copy()
            self.remainder[np.arange(sets), places] += sizes
        if count > max(room, 1):
            self.remainder = self.remainder + np.abs(self.terms[1:]).sum(axis=0)
            self.terms = self.terms[:1]
        if self._fresh is None and len(self.terms) <= self.inputs:
            self.axes = self.axes[:0]

    def _mapped_sparse(self, stage: Affine) -> Floats | None:
        """Map the generators that are better kept sparse. Return those that now are not."""
        count, sets, width = self.terms.shape
        sparse, room = self._sparse, MAX_NUMBERS // stage.b.size - count
        if self._fresh is not None and sets == 1 and self.corners is None:
            wide = len(self._fresh[1]) > room and not isinstance(stage.W, np.ndarray)
            if wide or sparse is not None:
                (places, sizes), self._fresh = self._fresh, None
                sparse = (sparse or SparseGenerators.none(width)).with_axes(
                    places[:, 0], sizes[:, 0]
                )
                self.axes = self.axes[: 0 if count == 1 else None]
        self._sparse = None
        if sparse is None:
            return None
        if sparse.count <= room:
            return sparse.mapped(stage.W).dense()
        if not isinstance(stage.W, np.ndarray) and sparse.fits(stage.W):
            self._sparse = sparse.mapped(stage.W)
        else:
            self.remainder = self.remainder + sparse.radii()
        return None

    def _map(self, stage: Affine) -> None:
        more = self._mapped_sparse(stage)
        self._afford(stage.b.size)
        count, sets, width = self.terms.shape
        flat, transposed = self.terms.reshape(count * sets, width), stage.transposed
        if self._fresh is None:
            self.terms = stage.linear(flat).reshape(count, sets, -1)
        else:
            # A fresh generator has one entry, so its image is a row of the weights.
            (places, sizes), self._fresh = self._fresh, None
            self.terms = np.empty((count + len(sizes), sets, stage.b.size))
            if isinstance(transposed, np.ndarray):
                flat.dot(transposed, self.terms[:count].reshape(count * sets, -1))
                rows = transposed[places]
            else:
                self.terms[:count] = stage.linear(flat).reshape(count, sets, -1)
                rows = dense(transposed[places.ravel()]).reshape(*places.shape, stage.b.size)
            np.multiply(rows, sizes[..., None], self.terms[count:])
        if more is not None:
            self.terms = np.concatenate([self.terms, more])
        self.terms[0] += stage.b
        self.remainder = stage.spread(self.remainder + rounding(width + count) * self.size)
        if stage.terms is not None:
            self.remainder += ROUNDING * stage.terms[1]

    def _range(self, remainder: Floats) -> tuple[Floats, Floats]:
        terms, centres = self.terms, self.terms[0]
        spread, fixed = remainder + ROUNDING * np.abs(centres), 1 + self.inputs
        if len(terms) > fixed:
            spread += np.add.reduce(np.abs(terms[fixed:]))
        if self._sparse is not None:
            spread += self._sparse.radii() * (1 + rounding(self._sparse.count))
        self.slack = spread
        if self.corners is None:
            spread = (spread + np.add.reduce(np.abs(terms[1:fixed]))) * (1 + rounding(len(terms)))
            return centres - spread, centres + spread
        linear, (sets, width) = terms[1:fixed].swapaxes(0, 1), centres.shape
        if sets == 1:
            values = self.corners[0].dot(linear[0])
            least, most = np.minimum.reduce(values), np.maximum.reduce(values)
        else:
            least, most = np.empty((2, sets, width))
            for group, count in groups(self._counts, width):
                # Vertices first, since numpy reduces fastest over the outer axis.
                values = np.empty((count, group.stop - group.start, width))
                np.matmul(self.corners[group, :count], linear[group], out=values.swapaxes(0, 1))
                np.minimum.reduce(values, out=least[group])
                np.maximum.reduce(values, out=most[group])
        return centres + least - spread, centres + most + spread
