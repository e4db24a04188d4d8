"""Building a `Network` from the steps that a reader meets, one after another."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hz_engine import limits
from hz_engine.arrays import Floats, matrix, numbers, vector
from hz_engine.errors import InputError
from hz_engine.networks.activations import Activation, listed
from hz_engine.networks.network import Network


def check_layer_size(rows: int, columns: int) -> None:
    """Refuse a matrix past the limits, before it is made."""
    limits.check_limit(max(rows, columns), limits.NEURONS, "neurons")
    limits.check_limit(rows * columns, limits.WEIGHTS, "weights")


@dataclass(frozen=True, eq=False)
class Affine:
    """The map `W @ x + b`. None stands for the identity matrix, which is seldom needed."""

    W: Floats | None
    b: Floats

    @classmethod
    def identity(cls, width: int) -> Self:
        check_layer_size(width, 1)
        return cls(None, np.zeros(width))

    def dense(self) -> Floats:
        if self.W is not None:
            return self.W
        check_layer_size(self.b.size, self.b.size)
        return np.eye(self.b.size)

    def then(self, W: Floats, b: Floats | float = 0) -> "Affine":
        if self.W is None:
            return Affine(W, W @ self.b + b)
        check_layer_size(len(W), self.W.shape[1])
        return Affine(W @ self.W, W @ self.b + b)

    def scaled(self, factor: Floats | float, shift: Floats | float = 0) -> "Affine":
        if np.all(factor == 1):
            return Affine(self.W, self.b + shift)
        return Affine(np.reshape(factor, (-1, 1)) * self.dense(), factor * self.b + shift)

    def rows(self, indices: ArrayLike) -> "Affine":
        chosen = np.ravel(indices)
        if np.array_equal(chosen, np.arange(self.b.size)):
            return self
        W = self.dense()
        check_layer_size(chosen.size, W.shape[1])
        return Affine(W[chosen], self.b[chosen])

    @classmethod
    def stacked(cls, parts: Sequence["Affine"]) -> "Affine":
        if len(parts) == 1:
            return parts[0]
        check_layer_size(sum(part.b.size for part in parts), parts[0].dense().shape[1])
        return cls(np.vstack([p.dense() for p in parts]), np.concatenate([p.b for p in parts]))


class Chain:
    """The layers so far, and the affine map since. Affine steps in a row become one layer."""

    def __init__(self, n_inputs: int) -> None:
        self.pending = Affine.identity(n_inputs)
        self.notes: list[str] = []
        self._layers: list[tuple[Floats, Floats, Activation]] = []
        self._neurons = self._weights = 0

    @property
    def width(self) -> int:
        return self.pending.b.size

    def linear(self, weight: ArrayLike, bias: ArrayLike | None = None) -> None:
        """Apply a weight of shape (out, in), and a bias."""
        W = matrix(weight, "the weight matrix")
        if W.shape[1] != self.width:
            raise InputError(f"the weight matrix takes {W.shape[1]} inputs; expected {self.width}")
        self.pending = self.pending.then(W, 0 if bias is None else vector(bias, "the bias", len(W)))

    def per_neuron(self, values: ArrayLike, name: str, *, infinite: bool = False) -> Floats:
        """Return a checked vector that has one entry, or one for each of the current values."""
        array = numbers(values, name, infinite=infinite)
        if array.size == 1:
            return array.reshape(())
        return vector(array, name, self.width, infinite=infinite)

    def scale(self, factor: ArrayLike, shift: ArrayLike, what: str) -> None:
        """Apply `x * factor + shift` to the values called `what`, and note it."""
        times, plus = self.per_neuron(factor, "the scale"), self.per_neuron(shift, "the offset")
        if (times != 1).any() or plus.any():
            self.pending = self.pending.scaled(times, plus)
            self.note_folded(what, f"x * {listed(times)} + {listed(plus)}")

    def standardise(self, mean: ArrayLike, deviation: ArrayLike, what: str) -> None:
        """Apply `(x - mean) / deviation` to the values called `what`, and note it."""
        centre, size = self.per_neuron(mean, "the mean"), self.per_neuron(deviation, "the scale")
        if not size.all():
            raise InputError(f"the normalisation divides by zero: x / {listed(size)}")
        if (size != 1).any() or centre.any():
            self.pending = self.pending.scaled(1, -centre).scaled(1 / size)
            self.note_folded(what, f"(x - {listed(centre)}) / {listed(size)}")

    def note_folded(self, what: str, formula: str) -> None:
        self.notes.append(f"{what}: {formula}, folded into the weights.")

    def activate(self, activation: Activation) -> None:
        if activation.n_relus(self.width):
            self._close_layer(activation)

    def network(self) -> Network:
        if self.pending.W is not None or self.pending.b.any() or not self._layers:
            self._close_layer(Activation.identity())
        weights, biases, activations = zip(*self._layers, strict=True)
        return Network(weights, biases, activations, notes=self.notes)

    def _close_layer(self, activation: Activation) -> None:
        W = self.pending.dense()
        self._neurons += len(W)
        self._weights += W.size
        limits.check_limit(self._neurons, limits.NEURONS, "neurons")
        limits.check_limit(self._weights, limits.WEIGHTS, "weights")
        self._layers.append((W, self.pending.b, activation))
        self.pending = Affine.identity(len(W))


def batch_norm(
    gain: ArrayLike, bias: ArrayLike, mean: ArrayLike, variance: ArrayLike, epsilon: float
) -> tuple[Floats, Floats]:
    """Return the factor and the shift that batch normalisation applies at inference."""
    spread = numbers(variance, "the variance") + epsilon
    if not (spread > 0).all():
        raise InputError("the variance plus epsilon is not positive")
    factor = numbers(gain, "the scale") / np.sqrt(spread)
    return factor, numbers(bias, "the bias") - factor * numbers(mean, "the mean")
