"""A piecewise-linear circuit as flat arrays, and its enclosure on Taylor models in machine code."""

from typing import Any, NamedTuple

import numpy as np

from hz_engine.domains.native.loading import LOADER
from hz_engine.domains.native.tables import MAX_WEIGHTS, MAX_WIDTH, Records, aligned, record
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.circuit import Circuit
from hz_engine.graphs.ops.affine import dense
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.programs import effort

#: A product works on this many rows and columns at once.
ROWS, COLUMNS = 4, 16
#: So many open neurons get a generator, which keeps the bounds of the later ones tight.
GENERATORS = 128
#: The most inputs and outputs. Each takes a row through the whole circuit.
MAX_ENDS = 32
#: The effort of a multiplication, and of a value of a stage.
PRODUCT, VALUE = 8e-11, 1.5e-8

#: `first` is the place of a stage's values. The others are the places of W for products from the
#: left, of its magnitudes for those, and of W for products from the right.
POLICY_STAGE = record("width inputs first forward magnitudes backward")
#: The rows of `PolicyTables.values`.
BIAS, BIAS_SIZE, FLOOR, CAP = range(4)
#: The rows of `PolicyBench.neurons`.
SLOPE, GAP, ERROR, RADIUS = range(4)


class PolicyTables(NamedTuple):
    """A matrix is stored in blocks of `COLUMNS` columns, with zeros in what is left of the last."""

    stages: Records
    weights: Floats
    values: Floats


class PolicyBench(NamedTuple):
    #: Two halves, for the inputs and the values of a stage: the centre, the slope by each input of
    #: the circuit, and the generators.
    rows: Floats
    #: The same for the remainder and the size.
    sizes: Floats
    #: For every value of every stage, and for each parameter its share in that value.
    neurons: Floats
    shares: Floats
    #: The values that are not exactly 0, and those that wait for their generator.
    lists: Ints
    #: The inputs' terms and last their remainders, as shares of their radii.
    units: Floats


class PackedPolicy:
    def __init__(self, circuit: Circuit) -> None:
        stages, weights, values = [], list[Floats](), list[Floats]()
        for stage in circuit.folded:
            W, (magnitudes, terms) = dense(stage.W), stage.magnitudes
            places = []
            for each in (W.T, dense(magnitudes).T, W):
                places.append(sum(map(len, weights)))
                blocks = _padded(each).reshape(len(each), -1, COLUMNS)
                weights.append(blocks.swapaxes(0, 1).ravel())
            stages.append((*W.shape, sum(each.shape[1] for each in values), *places))
            values.append(_padded(np.array([stage.b, terms, stage.clip.lower, stage.clip.upper])))
        flat = aligned(sum(map(len, weights)))
        flat[:] = np.concatenate(weights)
        self._tables = PolicyTables(np.array(stages, POLICY_STAGE), flat, np.hstack(values))
        self._width = max(2 * COLUMNS, *(each.shape[1] for each in values))

    @staticmethod
    def accepts(circuit: Circuit) -> bool:
        """Say whether the machine code is loaded, and takes this circuit."""
        shapes = [stage.W.shape for stage in circuit.folded]
        return (
            bool(shapes)
            and not circuit.smooth
            and max(shapes[0][1], shapes[-1][0]) <= MAX_ENDS
            and max(map(max, shapes)) <= MAX_WIDTH
            and sum(rows * columns for rows, columns in shapes) <= MAX_WEIGHTS
            and LOADER.routines() is not None
        )

    def enclosed(self, inputs: TaylorModels, *, leads: bool) -> tuple[TaylorModels, Floats, float]:
        """Return what `policies.enclosed` does, with no further generators, and the effort.

        For `leads`, the output that is greatest at a set's centre is subtracted from all.
        """
        tables, (count, sets, width), code = self._tables, inputs.terms.shape, LOADER.routines()
        assert code is not None
        outputs, values = tables.stages[-1]["width"], tables.values.shape[1]
        # Rows that are a power of two apart would share their places in the cache.
        height, stride = GENERATORS + MAX_ENDS + 2 * ROWS, self._width + COLUMNS // 2
        bench = PolicyBench(
            aligned(2 * height * stride).reshape(2, height, stride),
            aligned(2 * ROWS * stride).reshape(2, ROWS, stride),
            np.zeros((4, values)),
            np.zeros((inputs.parameters, values)),
            np.zeros((2, stride), np.intp),
            np.zeros((count + 1, width)),
        )
        terms, remainder = np.zeros((count, sets, outputs)), np.zeros((sets, outputs))
        scores, counts = np.zeros((sets, inputs.parameters)), np.array([leads, 0], np.intp)
        given = map(np.ascontiguousarray, (inputs.terms, inputs.remainder, inputs.radius))
        code.enclose(tables, bench, *given, terms, remainder, scores, counts)
        spent = effort.of_arrays(30, 0) + PRODUCT * counts[1] + VALUE * sets * values
        return TaylorModels(terms, remainder, inputs.parameters), scores, float(spent)


def _padded(matrix: Floats) -> Floats:
    return np.pad(matrix, [(0, 0), (0, -matrix.shape[1] % COLUMNS)])


def example() -> tuple[Any, ...]:
    """Return arguments of the types that `enclose` takes."""
    table, block = np.zeros((2, 2)), np.zeros((2, 2, 2))
    tables = PolicyTables(np.zeros(1, POLICY_STAGE), np.zeros(1), table)
    bench = PolicyBench(block, block, table, table, np.zeros((2, 2), np.intp), table)
    return tables, bench, block, table, table, block, table, table, np.zeros(2, np.intp)
