"""Upper bounds on linear objectives over a relaxation, by back-substitution.

A slope for each open neuron and a multiplier for each bound that a node imposes turn an objective
into a linear function of the factors, whose greatest value is a bound. Any choice gives one, so
gradient steps may look for a good choice carelessly; only the last evaluation counts its rounding.
At the best choice the bound is that of the linear program.

Arrays have a row for each value, and a column for each objective.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.backsubstitution.objectives import Adam, Objective
from hz_engine.domains.backsubstitution.relaxation import Map, NeuronRelaxation, RelaxedLayer
from hz_engine.graphs.ops import affine
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.programs import effort

#: The first gradient step, as a share of each parameter's range, and what is left of it at the end.
RATE, DECAY = 0.25, 0.1
#: Back-substitution stops where all that came before can move an objective by less than this share.
FORGOTTEN = 5e-3
#: It looks for such a place once in so many layers.
STRIDE = 24


@dataclass(frozen=True, eq=False)
class Certificate:
    """The bounds, and for each layer, last first, the objective as `normals` · z + `offsets`."""

    bounds: Floats
    normals: list[Floats]
    offsets: list[Floats]
    #: The same function of the source.
    source: tuple[Floats, Floats]
    #: How much of each bound is there for rounding.
    padding: Floats


class Dual:
    """The slopes and multipliers of some objectives. `owners` is the node of each."""

    def __init__(
        self,
        relaxation: NeuronRelaxation,
        objective: Objective,
        owners: Ints,
        *,
        forgetful: bool = False,
    ) -> None:
        self._objective, self._count = objective, owners.size
        self._owners = owners if relaxation.source[0].shape[1] > 1 else owners[:1]
        self._use(relaxation.relaxed_layers, relaxation.source)
        if forgetful and len(self.relaxed_layers) > 2 * STRIDE:
            self._forget()
        self.effort = 0.0

    def _use(self, relaxed_layers: Sequence[RelaxedLayer], source: tuple[Floats, Floats]) -> None:
        self.relaxed_layers = relaxed_layers
        lower, upper = (each[:, self._owners] for each in source)
        self._centre, self._radius = lower / 2 + upper / 2, upper / 2 - lower / 2
        self._sizes = np.maximum(upper, -lower)
        parts = [np.empty((11, 0, source[0].shape[1])), *(layer.lines for layer in relaxed_layers)]
        lines = np.concatenate(parts, axis=1).take(self._owners, axis=2)
        self._above, self._below = lines[:4], lines[4:8]
        self._spans: list[tuple[slice, slice]] = []
        open_ = constrained = 0
        for layer in relaxed_layers:
            self._spans.append(
                (
                    slice(open_, open_ + layer.open_),
                    slice(constrained, constrained + layer.constrained),
                )
            )
            open_, constrained = open_ + layer.open_, constrained + layer.constrained
        starts = [
            each.start + np.arange(r.constrained)
            for r, (each, _) in zip(relaxed_layers, self._spans, strict=True)
            if r.constrained
        ]
        #: Which of the open neurons are constrained.
        self.constrained: Ints = np.concatenate([np.empty(0, np.intp), *starts])
        self._least, self._most = lines[8:10, self.constrained]
        self._ranges = lines[9] - lines[8]
        rise = self._above[1] - self._below[1]
        chords = rise / np.maximum(self._ranges, 1e-300)
        #: The greatest distance between each open neuron and its chord.
        self.gaps: Floats = (1 - chords) * rise
        #: Whether each neuron is open in the objective's own node.
        self.open_ = (self._above[2] < self._above[3]) | (self._below[2] < self._below[3])
        #: Which neurons are curves. Their pencils say nothing of the three above.
        self.curved = lines[10] >= 0
        if self.curved.any():
            chords = np.where(self.curved, self._above[3], chords)
            self.gaps = np.where(self.curved, lines[10], self.gaps)
            self.open_ = np.where(self.curved, lines[10] > 0, self.open_)
        self.slopes: Floats = np.broadcast_to(chords, (open_, self._count)).copy()
        self.multipliers = np.zeros((constrained, self._count))
        #: The objective's weight on each open neuron's output, and the slope that is used for it.
        self.weights, self._used, self._values = np.empty((3, open_, self._count))
        self._signs: list[Floats] = []

    @property
    def places(self) -> Ints:
        """Where the open neurons are among all the values of a node."""
        each = (layer.places[: layer.open_] for layer in self.relaxed_layers if layer.open_)
        return np.concatenate([np.empty(0, np.intp), *each])

    def improve(self, rounds: int, deadline: Deadline, rate: float = RATE) -> None:
        """Take gradient steps on the slopes, the multipliers and the objective's own weights."""
        slopes, multipliers, units = Adam(), Adam(), np.empty(0)
        for k in range(rounds):
            if deadline.passed:
                break
            pivots = self._trace()
            if not k and self.constrained.size:
                width = (np.abs(self.pull) * self._radius).sum(0)
                width += (np.abs(self.weights) * self.gaps).sum(0)
                ranges = self._ranges[self.constrained]
                units = 0.03 * width / (ranges + 0.1 * ranges.mean(axis=0) + 1e-300)
            step = rate * DECAY ** (k / rounds)
            self.slopes -= slopes.step(self.weights * (self._values - pivots), step)
            np.minimum(np.maximum(self.slopes, 0.0, out=self.slopes), 1.0, out=self.slopes)
            self._objective.improve(self._outputs, step)
            if self.constrained.size:
                old, z = self.multipliers, self._values[self.constrained]
                limit = np.where(old > 0, self._least, z.clip(self._least, self._most))
                sizes = units + np.abs(self.weights[self.constrained]) + np.abs(old)
                new = old - sizes * multipliers.step(z - np.where(old < 0, self._most, limit), step)
                self.multipliers = np.where(new * old >= 0, new, 0.0)
        values = sum(layer.places.size for layer in self.relaxed_layers) + 3 * len(self._centre)
        weights = sum(affine.entries(layer.map.W) for layer in self.relaxed_layers)
        passes = 3 * values + 30 * len(self.slopes) + 25 * self.constrained.size
        each = 12 * len(self.relaxed_layers) + 50, passes * self._count, 2 * weights * self._count
        self.effort += (rounds + 1) * effort.of_arrays(*each)

    def certify(self, *, explained: bool = False) -> Certificate:
        """Return bounds that hold in exact arithmetic."""
        total, terms = self._objective.constants()
        normals, offsets = [], []
        share = affine.rounding(len(self.relaxed_layers) + self._widest())
        for k, map_, pull in self._back():
            if k >= 0:
                layer, (span, constrained) = self.relaxed_layers[k], self._spans[k]
                if layer.open_:
                    weights, used = self.weights[span], self._used[span]
                    z, y = np.where(weights > 0, self._above[:2, span], self._below[:2, span])
                    total = total + (weights * (y - used * z)).sum(axis=0)
                    terms = terms + map_.terms[: layer.open_] @ np.abs(weights)
                if layer.constrained:
                    forces = self.multipliers[constrained]
                    limits = np.where(forces > 0, self._least[constrained], self._most[constrained])
                    total = total - (forces * limits).sum(axis=0)
                    terms = terms + map_.terms[: layer.constrained] @ np.abs(forces)
                terms = terms + map_.terms @ np.abs(pull)
                if explained:
                    normals.append(pull)
                    offsets.append(total + share * terms)
                total = total + map_.b @ pull
            else:
                assert map_.noise is not None
                total = total + (pull * map_.noise[0] + np.abs(pull) * map_.noise[1]).sum(axis=0)
        lengths = np.abs(self.pull)
        padding = share * (terms + (lengths * self._sizes).sum(axis=0))
        total = total + padding
        bounds = total + (self.pull * self._centre + lengths * self._radius).sum(axis=0)
        return Certificate(np.fmin(bounds, np.inf), normals, offsets, (self.pull, total), padding)

    def looseness(self) -> Floats:
        """Estimate what the relaxation of each open neuron adds to the latest bounds.

        That is how far its line is from the kink that the line does not pass through.
        """
        (top, high), (bottom, low) = self._above[:2], self._below[:2]
        other = np.where(self.weights > 0, self._below[2:], self._above[2:])
        heights = (high - low - self._used * (top - bottom)) * (other[0] < other[1])
        heights = np.where(self.curved, self.gaps / 2, heights)
        return np.asarray(np.abs(self.weights) * (heights + 0.1 * self.gaps))

    def factors(self) -> Floats:
        """Return the start and the noise at which the latest linear function is greatest."""
        start = self._centre + self._radius * np.sign(self.pull)
        return np.concatenate([start, *self._signs[::-1]])

    def _back(self) -> Iterator[tuple[int, Map, Floats]]:
        """Yield each layer's number with the weights on its pre-activations, last first.

        The weights on a noise come with the number −1. Those on the source are left in `pull`.
        """
        above = np.minimum(np.maximum(self.slopes, self._above[2]), self._above[3])
        below = np.minimum(np.maximum(self.slopes, self._below[2]), self._below[3])
        pull, map_, self._signs = self._objective.normals(), self._objective.map, []
        for k in range(len(self.relaxed_layers) - 1, -2, -1):
            if map_.noise is not None:
                centre, radius = map_.noise
                pull, own = pull[: -len(centre)], pull[-len(centre) :]
                self._signs.append(centre + radius * np.sign(own))
                yield -1, map_, own
            if k < 0:
                break
            layer, (span, constrained) = self.relaxed_layers[k], self._spans[k]
            map_ = layer.map
            if layer.open_:
                self.weights[span] = weights = pull[: layer.open_]
                self._used[span] = used = np.where(weights > 0, above[span], below[span])
                weights *= used
                if layer.constrained:
                    pull[: layer.constrained] += self.multipliers[constrained]
            yield k, map_, pull
            pull = map_.W.T @ pull
        self.pull: Floats = pull

    def _trace(self) -> Floats:
        """Run the relaxed layers on the worst factors. Return the lines' pivots."""
        for _ in self._back():
            pass
        pivots, heights = np.where(self.weights > 0, self._above[:2], self._below[:2])
        heights -= self._used * pivots
        values, noises = self._centre + self._radius * np.sign(self.pull), list(self._signs)
        for layer, (span, _) in zip(self.relaxed_layers, self._spans, strict=True):
            if layer.map.noise is not None:
                values = np.concatenate([values, noises.pop()])
            values = layer.map.W @ values
            values += layer.map.b[:, None]
            if layer.open_:
                self._values[span] = open_ = values[: layer.open_]
                open_ *= self._used[span]
                open_ += heights[span]
        self._outputs = np.concatenate([values, *noises]) if noises else values
        return np.asarray(pivots)

    def _forget(self) -> None:
        """Start from the box of a layer's outputs, if the loop has forgotten what came before."""
        width = np.zeros(self._count)
        for k, _, pull in self._back():
            if k > 0 and (k % STRIDE == 0 or k == len(self.relaxed_layers) - 1):
                layer, before = self.relaxed_layers[k], self.relaxed_layers[k - 1]
                ranges = (before.upper - before.lower)[:, self._owners]
                reach = (np.abs(layer.map.W.T @ pull)[: len(ranges)] * ranges).sum(axis=0)
                width = np.maximum(width, reach)
                if (reach <= FORGOTTEN * width).all():
                    self._use(self.relaxed_layers[k:], (before.lower, before.upper))
                    return

    def _widest(self) -> int:
        return max([len(self._centre), *(layer.places.size for layer in self.relaxed_layers)])
