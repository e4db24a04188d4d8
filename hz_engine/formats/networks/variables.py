"""A network from named arrays, as .mat and .npz files hold them."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from hz_engine.errors import InputError, located
from hz_engine.formats.matrices.workspace import Array, CellArray, Struct, Unread, Value, array_of
from hz_engine.formats.networks import candidates, unused_variables
from hz_engine.formats.networks.chain import Chain
from hz_engine.graphs.ops.activation import Activation
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import Floats, matrix, vector

SCALING = ("X_mean", "X_std", "Y_mean", "Y_std")


def network_of(variables: Struct, variable: str | None = None) -> Network:
    """Return the one network among the variables, or the one that `variable` names."""
    found = candidates.find(variables)
    chosen = candidates.choose(found, variable, variables)
    struct, prefix = chosen.struct, chosen.prefix
    weights, biases = chosen.layers(chosen.weights), chosen.layers(chosen.biases)
    matrices = [matrix(array_of(W, name), name) for name, W in weights.items()]
    offsets = [vector(array_of(b, name), name) for name, b in biases.items()]
    matrices, notes = _oriented(matrices, offsets)

    used, names, scaling = [*chosen.weights, *chosen.biases], None, {}
    if key := next(filter(None, map(chosen.beside, candidates.ACTIVATIONS)), None):
        names = _activation_names(struct[key], prefix + key, len(matrices))
        used.append(key)
    for name in SCALING:
        if key := chosen.beside(name):
            scaling[name] = array_of(struct[key], prefix + key)
            used.append(key)
    widths = [matrices[0].shape[1], *(b.size for b in offsets)]
    taken = {prefix + key for key in used}
    notes += unused_variables.left_out(variables, chosen, found, taken, widths, names)
    return layered(matrices, offsets, names, scaling, notes)


def layered(
    matrices: list[Floats],
    offsets: list[Floats],
    names: list[str] | None,
    scaling: Mapping[str, ArrayLike],
    notes: list[str],
) -> Network:
    """Return the layers with these activations, between the scalings that `SCALING` names."""
    for mean, deviation in (SCALING[:2], SCALING[2:]):
        if (mean in scaling) != (deviation in scaling):
            raise InputError(f"only one of {mean} and {deviation} is there; expected both")
    chain = Chain(matrices[0].shape[1])
    chain.notes += notes
    if names is None:
        names = ["relu"] * (len(matrices) - 1) + ["linear"]
        chain.notes.append(
            "The file names no activations: ReLU is assumed on hidden layers, and a linear output."
        )
    with located("X_mean and X_std"):
        chain.standardise(scaling.get("X_mean", 0), scaling.get("X_std", 1), "Input normalisation")
    for k, (W, b, name) in enumerate(zip(matrices, offsets, names, strict=True), 1):
        with located(f"layer {k}"):
            chain.linear(W, b)
            chain.activate(Activation.named(name))
    with located("Y_mean and Y_std"):
        chain.scale(scaling.get("Y_std", 1), scaling.get("Y_mean", 0), "Output scaling")
    return chain.network()


def _activation_names(value: Value, key: str, depth: int) -> list[str]:
    names: list[str] = []
    parts = candidates.cells(value, key) if isinstance(value, CellArray) else {key: value}
    for name, part in parts.items():
        is_text = isinstance(part, Array) and part.is_text
        if not is_text and not isinstance(part, Unread):
            raise InputError(f"{key} is not a list of names; expected one such as 'relu' a layer")
        names += array_of(part, name).astype(str).ravel().tolist()
    if len(names) != depth:
        raise InputError(
            f"{key} names {len(names)} activations; expected {depth}, the output layer's included"
        )
    return names


def _oriented(weights: list[Floats], biases: list[Floats]) -> tuple[list[Floats], list[str]]:
    """Return the matrices as (out, in), and a note if the shapes allow or demand the other way."""

    def fit(matrices: list[Floats]) -> bool:
        widths = [matrices[0].shape[1], *(b.size for b in biases)]
        return all(W.shape == (widths[k + 1], widths[k]) for k, W in enumerate(matrices))

    transposed = [W.T for W in weights]
    if not fit(transposed) or all(W.size == 1 for W in weights):
        return weights, []
    if fit(weights):
        return weights, ["Every weight matrix is square: a layer is assumed to be W x + b."]
    return transposed, ["The weight matrices fit only as (in, out): a layer is read as x W + b."]
