"""A feed-forward network."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.graphs import symbols
from hz_engine.graphs.graph import Graph
from hz_engine.graphs.matrices import as_weights
from hz_engine.graphs.ops.activation import Activation, curves_of
from hz_engine.graphs.passes.encoding import encoded
from hz_engine.graphs.passes.layering import layers_of
from hz_engine.graphs.unfolded import UNRECORDED, Unfolded
from hz_engine.numerics.arrays import Floats, Sparse, check_shape, matrix, numbers, vector

Entry = TypeVar("Entry")
#: The name and the size of each tensor that is part of a vector, in order.
Ports: TypeAlias = tuple[tuple[str, int], ...]


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Network:
    """The function whose layer k is `activations[k](weights[k] @ x + biases[k])`, in float64.

    `weights[k]` has shape (out, in). A SciPy sparse matrix is kept as a read-only `csr_array`, and
    any other as a read-only numpy array. `activations` has an entry for every layer, the last
    included: an `Activation` or its name. By default the hidden layers are ReLU and the last is
    linear. `notes` are sentences on what a reader assumed or folded into the weights.

    Raises `InputError` for shapes that do not chain and for numbers that are not finite.
    """

    weights: tuple[Floats | Sparse, ...]
    biases: tuple[Floats, ...]
    activations: tuple[Activation, ...]
    notes: tuple[str, ...]
    #: The graph that it was read as, if that has products. Its layers have each as two squares.
    _products: Graph | None
    #: If it ends in a softmax, the graph without that.
    _scores: Graph | None
    #: Its inputs and its outputs, if it was read from a model that names them.
    _ports: tuple[Ports, Ports] | None
    #: Its operations, unless they are just its layers.
    _operations: Unfolded | None

    def __init__(
        self,
        weights: Iterable[ArrayLike | Sparse],
        biases: Iterable[ArrayLike],
        activations: Iterable[Activation | str] | None = None,
        *,
        notes: Iterable[str] = (),
    ) -> None:
        matrices: list[Floats | Sparse] = []
        for k, W in enumerate(_entries(weights, "weights")):
            width = matrices[-1].shape[0] if matrices else None
            matrices.append(_weight(W, f"weights[{k}]", width))
            if 0 in matrices[k].shape:
                raise InputError(f"weights[{k}] is empty: it has shape {matrices[k].shape}")
        depth = len(matrices)
        if not depth:
            raise InputError("weights is empty; expected a matrix for every layer")
        limits.check_limit(sum(W.shape[0] for W in matrices), limits.NEURONS, "neurons")
        limits.check_limit(sum(W.size for W in matrices), limits.WEIGHTS, "weights")
        if activations is None:
            activations = [Activation.relu()] * (depth - 1) + [Activation.identity()]
        vars(self).update(
            weights=tuple(matrices),
            biases=tuple(
                vector(b, f"biases[{k}]", matrices[k].shape[0])
                for k, b in enumerate(_entries(biases, "biases", depth))
            ),
            activations=tuple(
                _activation(given, f"activations[{k}]", matrices[k].shape[0])
                for k, given in enumerate(_entries(activations, "activations", depth))
            ),
            notes=(notes,) if isinstance(notes, str) else tuple(notes),
            _products=None,
            _scores=None,
            _ports=None,
            _operations=None,
        )

    @property
    def _graph(self) -> Graph:
        return self._products or self._chain

    @cached_property
    def _chain(self) -> Graph:
        return Graph.chain(self.weights, self.biases, self.activations)

    @property
    def _unfolded(self) -> Unfolded:
        return self._operations or Unfolded.chain(self.weights, self.biases, self.activations)

    @property
    def n_inputs(self) -> int:
        """The length of an input vector."""
        return int(self.weights[0].shape[1])

    @property
    def n_outputs(self) -> int:
        """The length of an output vector."""
        return self.biases[-1].size

    @property
    def n_neurons(self) -> int:
        """The paper's N, the ReLUs it takes: a two-sided clip counts 2, and a smooth neuron 0."""
        return sum(f.n_relus(b.size) for f, b in zip(self.activations, self.biases, strict=True))

    @property
    def n_smooth(self) -> int:
        """How many neurons have a smooth activation, such as tanh."""
        layers = zip(self.activations, self.biases, strict=True)
        return sum(b.size - curves_of(f, b.size).count(None) for f, b in layers)

    def __call__(self, x: ArrayLike) -> Floats:
        """Return the output at a point, or at each row of a batch. It can be traced."""
        # A simulation that diverges must be able to go on, so NaN and inf pass through.
        is_float = isinstance(x, np.ndarray) and x.dtype.kind == "f"
        if not is_float and (traced := symbols.called(self._graph, x)) is not None:
            return cast(Floats, traced)
        values = np.atleast_1d(
            np.asarray(x, dtype=np.float64) if is_float else numbers(x, "x", infinite=True)
        )
        if values.shape[-1] != self.n_inputs:
            n = self.n_inputs
            raise InputError(f"x has shape {values.shape}; expected ({n},) or (points, {n})")
        if self._products is not None:
            return self._products(values)
        for W, b, activation in zip(self.weights, self.biases, self.activations, strict=True):
            values = activation(_product(values, W) + b)
        return values

    def describe(self) -> str:
        """Return the sizes, a table of the layers, and the notes."""
        lines = [
            f"inputs:  {self.n_inputs}",
            f"outputs: {self.n_outputs}",
            f"ReLUs:   {self.n_neurons}",
            *([f"smooth:  {self.n_smooth}"] if self.n_smooth else []),
            "",
            "layer  inputs  outputs  activation",
        ]
        for k, (W, activation) in enumerate(zip(self.weights, self.activations, strict=True), 1):
            lines.append(f"{k:>5}  {W.shape[1]:>6}  {W.shape[0]:>7}  {activation}")
        return "\n".join([*lines, "", *self.notes] if self.notes else lines)

    def __repr__(self) -> str:
        widths = [str(self.n_inputs), *(str(b.size) for b in self.biases)]
        if len(widths) > 10:
            widths[4:-2] = ["..."]
        smooth = f", {self.n_smooth} smooth neurons" if self.n_smooth else ""
        return f"<Network {'-'.join(widths)}, {self.n_neurons} ReLUs{smooth}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, since an array comes out of a pickle writeable.
        kept = ("notes", "_products", "_scores", "_ports", "_operations")
        state = {name: vars(self)[name] for name in kept}
        return type(self), (self.weights, self.biases, self.activations), state


def network_of(graph: Graph, operations: Unfolded = UNRECORDED) -> Network:
    W, b, activations, _ = zip(*layers_of(encoded(graph, None)), strict=True)
    network = Network(map(as_weights, W), b, activations)
    vars(network).update(_products=None if graph.is_layered else graph, _operations=operations)
    return network


def scores_of(network: Network) -> Network:
    """Return the network without a last softmax, which cannot change the largest output."""
    if network._scores is None:
        return network
    scores = network_of(network._scores, network._unfolded.scores or UNRECORDED)
    note = "The softmax at the end is left off, since it keeps the largest score the largest."
    vars(scores).update(notes=(*network.notes, note))
    return scores


def _weight(given: Any, name: str, columns: int | None) -> Floats | Sparse:
    if not hasattr(given, "tocsr"):
        return matrix(given, name, columns=columns)
    from scipy.sparse import csr_array

    check_shape(given.shape, name, None, columns)
    limits.check_limit(max(given.shape), limits.NEURONS, "neurons")
    W = csr_array(given, copy=True)
    W.data = numbers(W.data, name).copy()
    # SciPy would otherwise do this in place later, when the arrays are read-only.
    W.sum_duplicates()
    W.eliminate_zeros()
    W.data = numbers(W.data, name)
    W.indices.flags.writeable = W.indptr.flags.writeable = False
    return W


def _product(values: Floats, W: Floats | Sparse) -> Floats:
    if isinstance(W, np.ndarray):
        return values @ W.T
    product: Floats = (W @ values.reshape(-1, W.shape[1]).T).T
    return product.reshape(*values.shape[:-1], W.shape[0])


def _entries(values: Iterable[Entry], name: str, depth: int | None = None) -> list[Entry]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{name} is a {type(values).__name__}; expected a list, one entry a layer")
    entries = list(values)
    if depth is not None and len(entries) != depth:
        raise InputError(
            f"{name} has {len(entries)} entries; expected {depth}, one for every layer"
        )
    return entries


def _activation(given: object, name: str, width: int) -> Activation:
    if isinstance(given, str):
        try:
            return Activation.named(given)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if not isinstance(given, Activation):
        raise InputError(f"{name} is a {type(given).__name__}; expected an Activation or its name")
    for part in (given.lower, given.upper, given.slope, given._curves):
        if part.ndim and part.size != width:
            raise InputError(f"{name} has parameters for {part.size} neurons; expected {width}")
    return given
