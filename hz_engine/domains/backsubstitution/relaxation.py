"""Layers with each open neuron replaced by its hull, for a batch of nodes at once.

Neurons that are constant in all the nodes are left out, and the open ones come first, so the
work on a layer is two matrix products and a few passes over its open neurons. Arrays here have a
row for each value and a column for each node.
"""

from dataclasses import dataclass

import numpy as np

from hz_engine.domains.backsubstitution.layers import UnrolledLayer
from hz_engine.graphs.ops import affine
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.blocks import Matrix


@dataclass(frozen=True, eq=False)
class Map:
    """Values as a function of the last layer's values, followed by the noise."""

    W: Matrix
    b: Floats
    #: A bound on the magnitudes that are summed in each value, for its rounding error.
    terms: Floats
    #: The centre and the radius of the noise, as columns.
    noise: tuple[Floats, Floats] | None


@dataclass(frozen=True, eq=False)
class RelaxedLayer:
    """The first `open_` neurons are relaxed, and the first `constrained` kept in bounds."""

    map: Map
    #: Where its neurons are among all the values of a node.
    places: Ints
    open_: int
    constrained: int
    #: The pencils above and below the open neurons, their bounds, and the width of the band
    #: around each curve, which is −1 for a kink: (11, neuron, node).
    lines: Floats
    #: The bounds on its outputs.
    lower: Floats
    upper: Floats


class NeuronRelaxation:
    """The source's boxes, and the layers so far."""

    def __init__(self, lower: Floats, upper: Floats) -> None:
        """The arguments of its methods have a row for each node."""
        self.source = lower.T, upper.T
        self.relaxed_layers: list[RelaxedLayer] = []
        self.open_ = 0
        #: How many values a node has up to here.
        self.size = lower.shape[1]
        #: Of the last layer's outputs: those that are kept, the others' values, and all sizes.
        self._live: Ints | None = None
        self._constants = np.zeros(self.size)
        self._magnitudes = np.maximum(upper, -lower).max(axis=0)

    def map(self, stage: affine.Affine, layer: UnrolledLayer | None = None) -> Map:
        """Return what the stage computes, if it comes next."""
        live, constants, magnitudes, noise = self._live, self._constants, self._magnitudes, None
        if layer is not None and (box := layer.noise) is not None:
            noise = (box.lower / 2 + box.upper / 2)[:, None], (box.upper - box.lower)[:, None] / 2
            live = None if live is None else np.append(live, constants.size + np.arange(box.dim))
            constants = np.append(constants, np.zeros(box.dim))
            magnitudes = np.append(magnitudes, np.maximum(box.upper, -box.lower))
        terms = stage.spread(magnitudes) + stage.magnitudes[1]
        if live is None:
            return Map(stage.W, stage.b, terms, noise)
        return Map(stage.W[:, live], stage.before(constants), terms, noise)

    def append(
        self, layer: UnrolledLayer, map_: Map, lower: Floats, upper: Floats, constrained: Bools
    ) -> None:
        """Add a layer whose inputs have these bounds, which splits set where `constrained`."""
        activation, width = layer.stage.activation, layer.width
        low, high = activation.range(lower, upper)
        order, open_, kept = np.arange(width), 0, width
        if layer.stage.bends or constrained.any():
            plain = activation.is_identity(lower, upper).all(axis=0)
            constant = low.min(axis=0) == high.max(axis=0)
            kinds = np.where(constrained, 0, np.where(plain, 2, np.where(constant, 3, 1)))
            order = kinds.argsort(kind="stable")
            open_, kept = int((kinds < 2).sum()), int((kinds < 3).sum())
        live, chosen, lines = order[:kept], order[:open_], np.empty((11, 0, len(lower)))
        if open_:
            least, most = lower[:, chosen], upper[:, chosen]
            node, widths = activation.select(chosen), np.full(least.shape, -1.0)
            above, below = node.pencils(least, most)
            if layer.stage.smooth:
                gaps = np.where(node.depths(least, most) > 0, node.band(least, most).gap, 0.0)
                widths = np.where(node.curved, 2 * gaps, widths)
            lines = np.array([*above, *below, least, most, widths]).swapaxes(1, 2)
        self._magnitudes = np.maximum(high, -low).max(axis=0)
        terms = map_.terms + self._magnitudes + np.maximum(upper, -lower).max(axis=0)
        W = map_.W[live] if open_ or kept < width else map_.W
        self._live = live if open_ or kept < width else None
        self._constants = low[0].copy()
        self._constants[live] = 0.0
        part = Map(W, map_.b[live], terms[live], map_.noise)
        bounds = low.T[live], high.T[live]
        self.relaxed_layers.append(
            RelaxedLayer(part, self.size + live, open_, int(constrained.sum()), lines, *bounds)
        )
        self.size, self.open_ = self.size + width, self.open_ + open_
