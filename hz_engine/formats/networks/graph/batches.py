"""Telling a batch of fixed size from an input that really has several rows."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hz_engine.graphs import matrices
from hz_engine.graphs.ops.activation import are_equal, of_neurons
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import Ints, Sparse


def one_row(
    network: Network, rows: int, inputs: Sequence[int], outputs: Sequence[int]
) -> Network | None:
    """Return the network for one row, if it treats each row alike and alone.

    `inputs` and `outputs` are the sizes of the tensors, whose first axis is the batch.
    """
    if any(size % rows for size in outputs):
        return None
    owners, layers = _owners(inputs, rows), []
    for k, (W, b, f) in enumerate(
        zip(network.weights, network.biases, network.activations, strict=True), 1
    ):
        M, before = sparse.csr_array(W), np.argsort(owners, kind="stable")
        if b.size % rows:
            return None
        # A neuron belongs to the row that it reads. One that reads none goes by its place.
        reads, read = matrices.used_rows(M), owners
        owners = _owners(outputs if k == len(network.biases) else [b.size], rows)
        if k < len(network.biases):
            owners[reads] = read[M.indices[M.indptr[:-1][reads]]]
        order, height = np.argsort(owners, kind="stable"), b.size // rows
        M, first = M[order][:, before], order[:height]
        block = M[:height, : M.shape[1] // rows]
        repeated = np.tile(first, rows)
        if (
            (sparse.kron(sparse.eye_array(rows), block, format="csr") != M).nnz
            or not np.array_equal(b[order], b[repeated])
            or not are_equal(of_neurons(f, order), of_neurons(f, repeated))
        ):
            return None
        weights = matrices.as_weights(block)
        layers.append((weights, b[first], of_neurons(f, first)))
    return Network(*zip(*layers, strict=True), notes=network.notes)


def first_row(inputs: Sequence[int], rows: int) -> Sparse:
    """Return the matrix that makes a batch of one row's inputs, with zeros in the other rows."""
    return matrices.selection(first_places(inputs, rows), sum(inputs) // rows)


def first_places(sizes: Sequence[int], rows: int) -> Ints:
    """Return the place of each entry of a batch within the first row, or -1 for another row's."""
    first = _owners(sizes, rows) == 0
    return np.where(first, first.cumsum() - 1, -1)


def _owners(sizes: Sequence[int], rows: int) -> Ints:
    return np.concatenate([np.repeat(np.arange(rows), size // rows) for size in sizes])
