"""Building a `Network` from steps on one vector, which a reader meets one after another."""

from numpy.typing import ArrayLike

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.affine import plus
from hz_engine.formats.networks.graph.builder import NetworkBuilder
from hz_engine.formats.networks.graph.kinks import activated
from hz_engine.formats.networks.graph.signals import Value, as_signal
from hz_engine.graphs.ops.activation import Activation
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import Floats, matrix, numbers, vector


class Chain:
    """The steps so far. Affine steps in a row become one layer."""

    def __init__(self, n_inputs: int) -> None:
        self._builder = NetworkBuilder()
        self._x: Value = self._builder.input("input", (n_inputs,))
        self.notes = self._builder.notes

    @property
    def width(self) -> int:
        return self._x.size

    def linear(self, weight: ArrayLike, bias: ArrayLike | None = None) -> None:
        """Apply a weight of shape (out, in), and a bias."""
        W = matrix(weight, "the weight matrix")
        if W.shape[1] != self.width:
            raise InputError(f"the weight matrix takes {W.shape[1]} inputs; expected {self.width}")
        self._x = as_signal(self._x).mapped(W, (len(W),))
        if bias is not None:
            self._x = plus(self._x, vector(bias, "the bias", len(W)))

    def scale(self, factor: ArrayLike, shift: ArrayLike, what: str) -> None:
        """Apply `x * factor + shift` to the values called `what`, and note it."""
        parts = self._per_neuron(factor, "the scale"), self._per_neuron(shift, "the offset")
        self._x = self._builder.scale(self._x, *parts, what)

    def standardise(self, mean: ArrayLike, deviation: ArrayLike, what: str) -> None:
        """Apply `(x - mean) / deviation` to the values called `what`, and note it."""
        parts = self._per_neuron(mean, "the mean"), self._per_neuron(deviation, "the scale")
        self._x = self._builder.standardise(self._x, *parts, what)

    def activate(self, activation: Activation) -> None:
        self._x = activated(self._x, activation)

    def network(self) -> Network:
        return self._builder.network([("output", self._x)])

    def _per_neuron(self, values: ArrayLike, name: str) -> Floats:
        """Return a checked vector that has one entry, or one for each of the current values."""
        array = numbers(values, name)
        return array.reshape(()) if array.size == 1 else vector(array, name, self.width)
