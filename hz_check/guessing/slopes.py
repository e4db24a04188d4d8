"""The lines that stand for open neurons in a back-substitution, and gradient steps on them."""

from typing import NamedTuple

import numpy as np

from hz_check.guessing.simplex import maximise
from hz_check.trusted.claim import Bools, Floats
from hz_check.trusted.kernel import Enclosure, Forms, Neurons, Substitution

#: The first gradient step, as a share of a slope's range, and the share of it that the last is.
FIRST_STEP, LAST_STEP = 0.5, 0.25


class Lines(NamedTuple):
    """The lines above and below the deviations, by side, cell and neuron.

    Each goes through a corner, `z` and `deviation`, with a slope from `least` to `most`.
    """

    z: Floats
    deviation: Floats
    least: Floats
    most: Floats
    #: Halfway from the band's slope to the one that is best in the middle of the neuron's range.
    plain: Floats

    @classmethod
    def of(cls, neurons: Neurons) -> "Lines":
        """The slopes are those of the hull's edges at its highest and at its lowest corner."""
        sides = np.array([1.0, -1.0])[:, None, None]
        z, heights = neurons.corners[:, None], neurons.deviations[:, None] * sides
        top = heights.argmax(axis=0)[None]
        peak_z = np.take_along_axis(np.broadcast_to(z, heights.shape), top, axis=0)[0]
        peak = heights.max(axis=0)
        slopes = (heights - peak) / (z - peak_z)
        least = np.where(z > peak_z, slopes, -np.inf).max(axis=0)
        most = np.where(z < peak_z, slopes, np.inf).min(axis=0)
        # At an end of the range only one edge is of use.
        least, most = np.where(least > -np.inf, least, most), np.where(most < np.inf, most, least)
        least, most = (np.where(np.isfinite(each), each, 0) for each in (least, most))
        plain = np.where(z[0] + z[-1] > 2 * peak_z, least, most)
        ends = least * sides, most * sides
        return cls(peak_z, peak * sides, np.minimum(*ends), np.maximum(*ends), plain * sides / 2)


class Relaxer:
    """Chooses the lines for the lemmas of one enclosure."""

    def __init__(self, enclosure: Enclosure) -> None:
        self.enclosure = enclosure
        self._lines: list[Lines] = []

    @property
    def lines(self) -> list[Lines]:
        self._lines += map(Lines.of, self.enclosure.neurons[len(self._lines) :])
        return self._lines

    def substitution(self, forms: Forms, used: Bools, rounds: int) -> Substitution:
        lines, neurons, base = self.lines, self.enclosure.neurons, self.enclosure.n_base
        if not rounds or not lines:
            return lambda k, p: p * np.where(p > 0, *lines[k].plain[:, :, None])
        slopes = self._improved(forms, used, rounds)
        spans = [np.s_[..., n.first - base : n.first - base + n.error.shape[1]] for n in neurons]
        return lambda k, p: p * np.where(p > 0, *slopes[spans[k]])

    def _improved(self, forms: Forms, used: Bools, rounds: int) -> Floats:
        """Return the slopes above and below, by side, cell, value and neuron."""
        enclosure, base = self.enclosure, self.enclosure.n_base
        lines = Lines(
            *(np.concatenate(x, axis=2)[:, :, None] for x in zip(*self.lines, strict=True))
        )
        box = enclosure.lower[:, 1:base], enclosure.upper[:, 1:base]
        width, spread = enclosure.lower.shape[1], lines.most - lines.least
        blocks = [
            (slice(n.first - base, n.first - base + n.error.shape[1]), n.inputs.coefficients)
            for n in enclosure.neurons
        ]
        # One share of the range of slopes serves both sides, since a lemma uses only one.
        start = np.where(spread > 0, (lines.plain - lines.least) / spread, 0).max(axis=0)
        shares = np.repeat(start, used.shape[1], axis=1)
        best, least = shares.copy(), np.full(used.shape, np.inf)
        momentum, scale = np.zeros((2, *shares.shape))
        for iteration in range(rounds + 1):
            slopes = lines.least + shares * spread
            total = np.zeros((*used.shape, width))
            total[:, :, : forms.coefficients.shape[2]] = forms.coefficients
            p, slope = total[:, :, base:], np.empty_like(shares)
            for span, z in reversed(blocks):
                own = p[:, :, span]
                slope[:, :, span] = chosen = np.where(own > 0, *slopes[..., span])
                total[:, :, : z.shape[2]] += (own * chosen) @ z
            above = p > 0
            corner = np.where(above, *lines.z)
            offset = np.where(above, *lines.deviation) - slope * corner
            points = np.ones_like(total)
            facts = enclosure.facts.coefficients
            points[:, :, 1:base] = maximise(total[:, :, 1:base], used, facts, *box).points
            value = np.einsum("cvk,cvk->cv", total[:, :, :base], points[:, :, :base])
            value += np.einsum("cvk,cvk->cv", p, offset)
            better = value < least
            best[better], least[better] = shares[better], value[better]
            if iteration == rounds:
                break
            inputs = np.empty_like(shares)
            for span, z in blocks:
                inputs[:, :, span] = own = points[:, :, : z.shape[2]] @ z.swapaxes(1, 2)
                points[:, :, base:][:, :, span] = offset[:, :, span] + slope[:, :, span] * own
            gradient = p * (inputs - corner) * np.where(above, *spread)
            if not gradient.any():
                break
            momentum += (gradient - momentum) / min(iteration + 1, 1.5)
            scale += (np.abs(gradient) - scale) / min(iteration + 1, 4)
            step = FIRST_STEP * LAST_STEP ** (iteration / rounds)
            shares = np.clip(shares - step * momentum / (scale + 1e-200), 0, 1)
        return np.asarray(lines.least + best * spread)
