"""A piecewise-linear formula as a circuit."""

import numpy as np

from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.passes.algebra import Algebra, Sum
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import Matrix


def piecewise_circuit(function: Function) -> Circuit:
    """Return a stage of ReLUs for each depth of `min`, `max` and `abs`, and then the outputs."""
    algebra = Algebra(function.n_inputs)
    outputs, atoms = algebra.outputs(function), algebra.atoms
    known, stages = list(range(1, function.n_inputs + 1)), []
    waiting = list(range(function.n_inputs + 1, len(atoms)))
    while waiting:
        blocked = set(waiting)
        ready = [k for k in waiting if blocked.isdisjoint(term[0] for term in atoms[k].operands[0])]
        waiting = sorted(blocked.difference(ready))
        later = [*outputs, *(atoms[k].operands[0] for k in waiting)]
        carried = sorted({term[0] for each in later for term in each}.intersection(known))
        sums = [*(((k, 1.0, 1.0),) for k in carried), *(atoms[k].operands[0] for k in ready)]
        relus = Clip(np.zeros(len(ready)), np.full(len(ready), np.inf))
        stages.append(_stage(sums, known, relus.between(len(carried), 0)))
        known = carried + ready
    return Circuit.chain([*stages, _stage(outputs, known, Clip.identity(len(outputs)))])


def _stage(sums: list[Sum], known: list[int], node: Clip) -> Stage:
    columns = {atom: column for column, atom in enumerate([0, *known])}
    values, sizes = np.zeros((2, len(sums), len(columns)))
    for row, each in enumerate(sums):
        for atom, value, size in each:
            values[row, columns[atom]], sizes[row, columns[atom]] = value, size
    terms: tuple[Matrix, Floats] | None = sizes[:, 1:], sizes[:, 0]
    exact = (sizes == np.abs(values)).all()
    return Stage(values[:, 1:].copy(), values[:, 0].copy(), node, terms=None if exact else terms)
