"""Sound bounds on a circuit's values, for a batch of input sets at once.

Each value is enclosed by an affine function of the inputs, plus a zonotope for what the ReLUs
bend away from it, plus an interval for rounding error. Callers ignore numpy's overflow
warnings: an infinite or NaN bound proves nothing, because every test on a bound is strict.
"""

import copy

import numpy as np

from hz_engine.arrays import Bools, Floats, Ints
from hz_engine.program.circuit import Stage
from hz_engine.search.cells import groups
from hz_engine.tolerances import ROUNDING

#: Rounding error is kept as an interval, which grows fast, for at most this many stages.
STAGES_BETWEEN_REDUCTIONS = 8


class Enclosure:
    """Values that flow through stages. Its methods change it in place.

    `terms` has shape (term, set, value): the centre, then `inputs` coefficients, then
    generators. The inputs range over the hull of `corners` (set, vertex, input), or over the
    unit box if there are none. `bounds` encloses the values, where that is already known.
    """

    def __init__(self, terms: Floats, corners: Floats | None, size: Floats, budget: int) -> None:
        self.terms = terms
        self.inputs = len(terms) - 1
        self.corners = corners
        self.budget = budget
        #: A bound on the magnitudes in each value, and so on the next rounding error.
        self.size = size
        self.fuzz: Floats = np.zeros_like(size)
        self.bounds: tuple[Floats, Floats] | None = None
        self._counts: Ints = np.empty(0, np.intp)
        #: The neurons and sizes (generator, set) of generators that are not yet in `terms`.
        self._fresh: tuple[Ints, Floats] | None = None
        self._stages = 0

    @classmethod
    def of_boxes(cls, lower: Floats, upper: Floats, budget: int) -> "Enclosure":
        """Enclose boxes given as rows. `budget` is how many generators a reduction keeps."""
        terms = np.concatenate([(lower / 2 + upper / 2)[None], _diagonal(upper / 2 - lower / 2)])
        result = cls(terms, None, np.maximum(upper, -lower), budget)
        result.bounds = lower, upper
        return result

    @classmethod
    def of_hulls(cls, vertices: Floats, counts: Ints, budget: int) -> "Enclosure":
        """Enclose polytopes given as (set, vertex, coordinate), in order of their `counts`."""
        centres = vertices[:, 0]
        terms = np.concatenate([centres[None], _diagonal(np.ones_like(centres))])
        size = np.abs(vertices).max(axis=(1, 2))[:, None].repeat(centres.shape[1], 1)
        result = cls(terms, vertices - centres[:, None], size, budget)
        result._counts = counts
        return result

    def copy(self) -> "Enclosure":
        """Return an enclosure that can go another way. No array is ever changed once shared."""
        return copy.copy(self)

    def keep(self, chosen: Bools) -> None:
        self.flush()
        self.terms = self.terms.compress(chosen, 1)
        self.size, self.fuzz = self.size[chosen], self.fuzz[chosen]
        if self.corners is not None:
            self._counts = self._counts[chosen]
            self.corners = self.corners[chosen, : self._counts[-1]]
        if self.bounds is not None:
            self.bounds = self.bounds[0][chosen], self.bounds[1][chosen]

    def append_box(self, lower: Floats, upper: Floats) -> None:
        """Append values that range over a box, independently of the others."""
        self.flush()
        count, sets, width = self.terms.shape
        terms = np.zeros((count + lower.size, sets, width + lower.size))
        terms[:count, :, :width] = self.terms
        terms[0, :, width:] = lower / 2 + upper / 2
        terms[count:, :, width:] = np.diag(upper / 2 - lower / 2)[:, None]
        size = np.tile(np.maximum(np.abs(lower), np.abs(upper)), (sets, 1))
        self.terms, self.size, self.bounds = terms, np.hstack([self.size, size]), None
        self.fuzz = np.hstack([self.fuzz, np.zeros_like(size)])

    def apply(self, stage: Stage) -> tuple[Floats, Floats]:
        """Apply a stage, and return the bounds on its pre-activations."""
        if self._stages >= STAGES_BETWEEN_REDUCTIONS:
            self.reduce()
        self._stages += 1
        self._map(stage)
        lower, upper = self._range(self.fuzz)
        self.size = np.maximum(upper, -lower)
        self.bounds = self._relax(stage, lower, upper) if stage.bends else (lower, upper)
        return lower, upper

    def box(self) -> tuple[Floats, Floats]:
        """Return bounds on the values."""
        if self.bounds is None:
            self.bounds = self._range(self.fuzz + ROUNDING * self.size)
        return self.bounds

    def flush(self) -> None:
        """Write the latest stage's generators into `terms`."""
        if self._fresh is not None:
            (neurons, gaps), self._fresh = self._fresh, None
            axes = neurons[..., None] == np.arange(self.terms.shape[2])
            self.terms = np.concatenate([self.terms, axes * gaps[..., None]])

    def reduce(self) -> None:
        """Turn the rounding interval, and the generators past the budget, into a box."""
        self.flush()
        self._stages = 0
        fixed = 1 + self.inputs
        kept, box = self.terms[fixed:], self.fuzz
        if (surplus := len(kept) - self.budget) > 0:
            lengths = np.abs(kept)
            order = lengths.dot(np.ones(kept.shape[2])).argpartition(surplus - 1, axis=0)
            sets = np.arange(kept.shape[1])
            box = box + np.add.reduce(lengths[order[:surplus], sets])
            kept = kept[order[surplus:], sets]
        self.terms = np.concatenate([self.terms[:fixed], kept, _diagonal(box)])
        self.fuzz = np.zeros(box.shape)

    def _map(self, stage: Stage) -> None:
        count, sets, width = self.terms.shape
        flat = self.terms.reshape(count * sets, width)
        if self._fresh is None:
            self.terms = flat.dot(stage.transposed).reshape(count, sets, -1)
        else:
            # A fresh generator has one entry, so its image is a row of the weights.
            (neurons, gaps), self._fresh = self._fresh, None
            self.terms = np.empty((count + len(gaps), sets, stage.b.size))
            flat.dot(stage.transposed, self.terms[:count].reshape(count * sets, -1))
            np.multiply(stage.transposed.take(neurons, 0), gaps[..., None], self.terms[count:])
        self.terms[0] += stage.b
        rounding = ROUNDING * max(1.0, (width + count) / 400)
        self.fuzz = (self.fuzz + rounding * self.size).dot(stage.magnitudes)

    def _range(self, fuzz: Floats) -> tuple[Floats, Floats]:
        terms, centres = self.terms, self.terms[0]
        spread = fuzz + ROUNDING * np.abs(centres)
        fixed = 1 if self.corners is None else 1 + self.inputs
        if len(terms) > fixed:
            spread += np.add.reduce(np.abs(terms[fixed:]))
        if self.corners is None:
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

    def _relax(self, stage: Stage, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """With λ the chord's slope, clip(z) − λ z lies between (1 − λ) times the clipped bounds."""
        least, most = stage.clip(lower), stage.clip(upper)
        rise = most - least
        slope = rise / np.maximum(upper - lower, 1e-300)
        half = 0.5 - 0.5 * slope
        gap = half * rise
        self.terms *= slope
        self.terms[0] += half * (least + most)
        # A neuron whose sign is open only by rounding is not worth a generator.
        bent = gap > 8 * self.fuzz
        large = gap * bent
        self.fuzz = self.fuzz * slope + (gap - large)
        self.size = self.size * slope + np.maximum(most, -least)
        if len(bent) == 1:
            neurons = bent[0].nonzero()[0][:, None]
        else:
            neurons = (~bent).argsort(axis=1, kind="stable")[:, : bent.sum(axis=1).max()].T
        if neurons.size:
            self._fresh = neurons, large[np.arange(len(bent)), neurons]
        return least, most


def _diagonal(radii: Floats) -> Floats:
    """Return the generators (generator, set, value) of boxes given as rows of radii."""
    generators: Floats = np.eye(radii.shape[1])[:, None] * radii
    return generators
