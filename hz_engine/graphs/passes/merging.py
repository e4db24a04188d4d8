"""The same circuit with fewer neurons: equal ones become one, and ReLU(−z) is ReLU(z) − z.

Networks that were built and not trained, such as lattices of minima and maxima, repeat most of
their neurons. A search would split each copy by itself.
"""

from dataclasses import replace

import numpy as np
import scipy

from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops import affine
from hz_engine.graphs.ops.affine import Affine
from hz_engine.graphs.ops.clip import Clip
from hz_engine.numerics.arrays import Floats, Sparse

#: The row that a neuron takes, and the limits to which it clips that.
Neuron = tuple[int, float, float]


def merged(circuit: Circuit) -> Circuit:
    """Return the circuit without repeated neurons, and with its mostly empty layers sparse."""
    stages = list(circuit.folded)
    for k in range(len(stages) - 1):
        if (found := _distinct(stages[k])) is not None:
            stages[k], stages[k + 1] = _joined(*found, stages[k + 1])
    stages = [
        each if (W := affine.compact(each.W)) is each.W else replace(each, W=W) for each in stages
    ]
    same = all(new is old for new, old in zip(stages, circuit.folded, strict=True))
    return circuit if same else Circuit.chain(stages)


def _distinct(stage: Stage) -> tuple[Stage, Sparse] | None:
    """Return fewer or simpler neurons, and the sums of those that give the stage's own."""
    if stage.smooth or stage.terms is not None or not _may_repeat(stage):
        return None
    W, signs, neurons = _neurons(stage)
    present, places = set(neurons), dict[Neuron, int]()
    entries = []
    for i, (neuron, sign) in enumerate(zip(neurons, signs, strict=True)):
        row, lower, upper = neuron
        terms = [(neuron, sign)]
        if (lower, upper) == (-np.inf, 0.0) and (row, 0.0, np.inf) in present:
            terms = [((row, -np.inf, np.inf), sign), ((row, 0.0, np.inf), -sign)]
        entries += [(i, places.setdefault(each, len(places)), weight) for each, weight in terms]
    if len(entries) == len(places):
        return None
    first, lower_limits, upper_limits = map(np.array, zip(*places, strict=True))
    W = (scipy.sparse.diags_array(signs) @ W).tocsr()[first]
    rows, columns, weights = zip(*entries, strict=True)
    sums = scipy.sparse.csr_array((weights, (rows, columns)), (stage.b.size, len(places)))
    return Stage(W, (signs * stage.b)[first], Clip(lower_limits, upper_limits)), sums


def _may_repeat(stage: Stage) -> bool:
    """Equal and mirrored neurons have the same size at any point, and others seldom have."""
    point = np.sin(np.arange(1.0, stage.inputs + 1))
    sizes = np.sort(np.abs(stage.W @ point + stage.b))
    return bool((np.diff(sizes) <= 1e-12 * sizes[-1]).any())


def _neurons(stage: Stage) -> tuple[Sparse, Floats, list[Neuron]]:
    """Write each value as a sign times a neuron whose first weight is positive."""
    W, clip = scipy.sparse.csr_array(stage.W, copy=True), stage.clip
    W.eliminate_zeros()
    W.sort_indices()
    firsts: dict[tuple[bytes, bytes, float], int] = {}
    signs, neurons = np.ones(stage.b.size), []
    for i, (start, end) in enumerate(zip(W.indptr, W.indptr[1:], strict=False)):
        sign = signs[i] = -1.0 if start < end and W.data[start] < 0 else 1.0
        key = (
            W.indices[start:end].tobytes(),
            (sign * W.data[start:end]).tobytes(),
            sign * stage.b[i],
        )
        lower, upper = sorted((sign * clip.lower[i] + 0.0, sign * clip.upper[i] + 0.0))
        neurons.append((firsts.setdefault(key, i), lower, upper))
    return W, signs, neurons


def _joined(stage: Stage, sums: Sparse, following: Stage) -> tuple[Stage, Stage]:
    """Put the sums into the following stage, and leave out the neurons that then cancel."""
    following = replace(following, W=affine.compact(following.W))
    both = following.after(Affine(sums, np.zeros(sums.shape[0])))
    if following.terms is not None or not _sums_are_exact(following):
        return stage, Stage(both.W, both.b, following.activation, terms=both.terms)
    # One neuron stays in any case, since no stage is empty.
    used = np.flatnonzero(abs(both.W).sum(axis=0))
    used = used if used.size else np.zeros(1, np.intp)
    kept = Stage(stage.W[used], stage.b[used], stage.activation.select(used))
    return kept, Stage(both.W[:, used], following.b, following.activation)


def _sums_are_exact(stage: Stage) -> bool:
    """Say whether every signed sum of a row's weights is a float, as with float32's mostly."""
    W = scipy.sparse.csr_array(stage.W)
    quanta = np.frexp(abs(W).sum(axis=1))[1] - 52
    multiples = np.ldexp(W.data, -quanta.repeat(np.diff(W.indptr)))
    return bool(((multiples == multiples.round()) & ((multiples != 0) == (W.data != 0))).all())
