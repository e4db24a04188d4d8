"""A relaxation's layers as flat arrays, and back-substitution through them in machine code."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.backsubstitution.duality import DECAY, FORGOTTEN, RATE, STRIDE, Dual
from hz_engine.domains.backsubstitution.objectives import Blend, Objective
from hz_engine.domains.backsubstitution.relaxation import Map, NeuronRelaxation, RelaxedLayer
from hz_engine.domains.native import thread_pool
from hz_engine.domains.native.loading import LOADER
from hz_engine.domains.native.tables import LANES, aligned, record
from hz_engine.graphs.ops import affine
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.programs import effort

#: A sparse matrix with more entries than this, zeros included, is left to numpy.
MAX_SPARSE = 1 << 17
#: So is a relaxation of more numbers than this.
MAX_NUMBERS = 1 << 23
#: Matrices are padded with zeros to a multiple of this many rows and columns.
TILE = 4
#: The effort of one call, after which the time limit is looked at, and the least that is shared.
CALL_EFFORT, SHARED_EFFORT = 0.02, 5e-4
#: The effort, for a set of lanes in one round, of a weight, of an open neuron, and of a layer.
WEIGHT, NEURON, PASSAGE = 4.5e-10, 1e-8, 6e-8

#: The last `noise` of a layer's `inputs` are noise. The `first_…` count those of the layers before.
#: The rest are places among the numbers: of W; of b, the terms, and the noise's centre and radius;
#: of the lines, as (11, node, neuron); and of the outputs' bounds, as (2, value, node).
#: After the last comes one with no W, for the inputs of the objectives.
RELAXED_LAYER = record(
    "width inputs noise open tied first_open first_tied first_noise weights biases lines limits"
)
#: The objectives from `first` to `end`. Every `stride` layers, if that is not 0, they may forget.
JOB = record("first end nodes rounds stride", "rate fading forgotten share")

# On a bench, each parameter is followed by two sums of its gradients. These are the places of what
# is kept for an open neuron, which begins with its lines…
ABOVE, BELOW, LEAST, MOST, GAP, SLOPE, PULL, USED, PER_NEURON = 0, 4, 8, 9, 10, 11, 14, 15, 16
# …and for a tie or a function of a blend, which begins with its weight.
UNIT, VALUE, PER_WEIGHT = 3, 4, 5


class Duals(NamedTuple):
    """With slopes, they and the multipliers are improved in place. Otherwise bounds are written."""

    slopes: Floats
    multipliers: Floats
    bounds: Floats


class Bench(NamedTuple):
    """What one thread works in."""

    neurons: Floats
    ties: Floats
    noises: Floats
    #: Two halves, for the inputs and the values of a product.
    values: Floats
    #: The lower and the upper bound of each value that the objectives end at.
    box: Floats
    #: The objectives' own normal, then each function's normal and offset; and the weights.
    functions: Floats
    weights: Floats
    #: The number of each lane's objective, node and column.
    lanes: Ints

    @classmethod
    def new(cls, top: Any, width: int, functions: int) -> "Bench":
        """`top` is the record that comes after all layers."""
        return cls(
            aligned(LANES * PER_NEURON * top["first_open"]),
            aligned(LANES * PER_WEIGHT * top["first_tied"]),
            aligned(LANES * (top["first_noise"] + top["noise"])),
            aligned(LANES * 2 * (width + TILE)),
            aligned(LANES * 2 * width),
            aligned(LANES * (1 + functions) * (top["inputs"] + 1)),
            aligned(LANES * PER_WEIGHT * functions),
            np.empty((3, LANES), np.intp),
        )


class PackedRelaxation:
    """It follows a relaxation as that grows. Its first layer stands for the source."""

    def __init__(self, relaxation: NeuronRelaxation) -> None:
        self._relaxation, self._nodes = relaxation, relaxation.source[0].shape[1]
        self._relaxed_layers, self._count = np.zeros(8, RELAXED_LAYER), 0
        self._numbers, self._size = np.empty(0), 0
        #: The widest layer, the effort of a round, and whether it is still small enough.
        self._width, self._round, self._fits = 0, 0.0, True
        self.effort = 0.0

    def ready(self) -> bool:
        """Say whether machine code can take the relaxation as it now is."""
        if not self._fits or (code := LOADER.routines()) is None:
            return False
        self._substitute, source = code.substitute, self._relaxation.source
        if not self._count:
            self._write(len(source[0]), 0, 0, 0, 0, [0, 0, 0, self._store(*source)])
            self._count = 1
        for layer in self._relaxation.relaxed_layers[self._count - 1 :]:
            size = layer.map.W.shape[0] * layer.map.W.shape[1]
            most = MAX_NUMBERS - self._size if isinstance(layer.map.W, np.ndarray) else MAX_SPARSE
            if size > most or self._size > MAX_NUMBERS:
                self._fits = False
                break
            self._append(layer)
        return self._fits

    def bounds(self, objective: Objective, owners: Ints, rounds: int, deadline: Deadline) -> Floats:
        """Return the bounds that a forgetful `Dual` would certify after so many rounds."""
        none, share = np.empty((0, 0)), affine.rounding(self._count + self._width)
        duals, stride = Duals(none, none, np.full(owners.size, np.inf)), STRIDE // 3
        self._run(objective, owners, duals, (rounds, stride, RATE, share), deadline)
        constants, terms = objective.constants()
        return np.asarray(np.fmin(duals.bounds + (constants + share * terms), np.inf))

    def improve(
        self, dual: Dual, objective: Objective, rounds: int, deadline: Deadline, rate: float
    ) -> None:
        """Do what `dual.improve` does, where each node has one objective."""
        duals = Duals(dual.slopes, dual.multipliers, np.empty(0))
        self._run(objective, np.arange(self._nodes), duals, (rounds, 0, rate, 0.0), deadline)

    def _run(
        self,
        objective: Objective,
        owners: Ints,
        duals: Duals,
        settings: tuple[int, int, float, float],
        deadline: Deadline,
    ) -> None:
        (rounds, stride, rate, share), size, blend = settings, self._size, objective.blend()
        inputs, noise = objective.map.W.shape[1], _noise(objective.map)
        self._write(0, inputs, noise[0].size, 0, 0, [-1, self._store(*noise), 0, 0])
        relaxed_layers, self._size = self._relaxed_layers[: self._count + 1], size
        each = (rounds + 1) * (self._round + 2 * WEIGHT * len(blend.weights) * inputs + PASSAGE)
        blocks, owners = -(-owners.size // LANES), np.ascontiguousarray(owners)
        steps = rounds, stride, rate, DECAY ** (1 / max(rounds, 1)), FORGOTTEN, share

        def work(span: tuple[int, int]) -> None:
            if not deadline.passed:
                jobs = np.array([(*span, self._nodes, *steps)], JOB)
                bench = Bench.new(relaxed_layers[-1], max(self._width, inputs), len(blend.weights))
                self._substitute(jobs, relaxed_layers, self._numbers, owners, blend, duals, bench)

        hands = thread_pool.size() if each * blocks > SHARED_EFFORT else 1
        calls = min(hands * (1 + int(each * blocks / (hands * CALL_EFFORT))), blocks)
        ends = [min(LANES * (k * blocks // calls), owners.size) for k in range(1, calls + 1)]
        thread_pool.each(work, list(pairwise([0, *ends])))
        self.effort += effort.of_arrays(60, 0) + each * blocks

    def _append(self, layer: RelaxedLayer) -> None:
        map_, noise = layer.map, _noise(layer.map)
        width, inputs = map_.W.shape
        W = np.zeros((tiled(width), tiled(inputs)))
        W[:width, :inputs] = affine.dense(map_.W)
        places = [
            self._store(W),
            self._store(map_.b, map_.terms, *noise),
            self._store(layer.lines.swapaxes(1, 2)),
            self._store(layer.lower, layer.upper),
        ]
        self._write(width, inputs, noise[0].size, layer.open_, layer.constrained, places)
        self._count += 1
        self._round += WEIGHT * W.size + NEURON * layer.open_ + PASSAGE
        self.effort += effort.of_arrays(15, 2 * (self._size - places[0]))

    def _write(
        self, width: int, inputs: int, noise: int, open_: int, tied: int, places: list[int]
    ) -> None:
        """Write the record after those that count."""
        if self._count == len(self._relaxed_layers):
            self._relaxed_layers = np.concatenate([self._relaxed_layers, self._relaxed_layers])
        firsts = 0, 0, 0
        if self._count:
            _, _, noises, opens, ties, *before = self._relaxed_layers[self._count - 1].tolist()
            firsts = before[0] + opens, before[1] + ties, before[2] + noises
        self._relaxed_layers[self._count] = width, inputs, noise, open_, tied, *firsts, *places
        self._width = max(self._width, width, inputs)

    def _store(self, *arrays: Floats) -> int:
        """Append the arrays to the numbers, and return the place of the first."""
        place, end = self._size, self._size + sum(each.size for each in arrays)
        if end > self._numbers.size:
            kept, self._numbers = self._numbers[:place], np.empty(2 * end)
            self._numbers[:place] = kept
        np.concatenate(arrays, axis=None, out=self._numbers[place:end])
        self._size = end
        return place


def tiled(count: int) -> int:
    return (count + TILE - 1) & -TILE


def _noise(map_: Map) -> tuple[Floats, Floats]:
    return map_.noise or (np.empty(0), np.empty(0))


def example() -> tuple[Any, ...]:
    """Return arguments of the types that `substitute` takes."""
    relaxed_layers, row, table, indices = (
        np.zeros(1, RELAXED_LAYER),
        np.zeros(1),
        np.zeros((2, 2)),
        np.arange(2),
    )
    blend = Blend(table, np.zeros((2, 2, 2)), table, indices, table, table)
    duals, bench = Duals(table, table, row), Bench.new(relaxed_layers[0], 1, 1)
    return np.zeros(1, JOB), relaxed_layers, row, indices, blend, duals, bench
