"""A network from named arrays, as .mat and .npz files hold them."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hz_engine.arrays import Floats, matrix, vector
from hz_engine.errors import InputError, located
from hz_engine.formats.networks.chain import Chain
from hz_engine.networks.activations import Activation
from hz_engine.networks.network import Network

Variables = dict[str, NDArray[Any]]

_WEIGHTS = ("W", "w", "Ws", "weight", "weights")
_BIASES = ("b", "bs", "bias", "biases")
_ACTIVATIONS = ("act_fcns", "act", "activations", "activation_fcns")
_SCALING = ("X_mean", "X_std", "Y_mean", "Y_std")
#: NNV writes these beside the weights, whose shapes say the same.
_REDUNDANT = ("layer_sizes", "number_of_layers", "number_of_inputs", "number_of_outputs")


def network_of(variables: Variables, variable: str | None = None) -> Network:
    left = dict(variables)
    if variable is not None:
        if variable not in _WEIGHTS:
            raise InputError(f"variable is {variable!r}; expected one of {', '.join(_WEIGHTS)}")
        left = {k: v for k, v in left.items() if k == variable or k not in _WEIGHTS}
    weights, biases = _layers(left, _WEIGHTS), _layers(left, _BIASES)
    if not weights or len(weights) != len(biases):
        raise InputError(
            f"found {len(weights)} weight matrices and {len(biases)} bias vectors among the "
            f"variables {list(variables)[:12]}; expected cell arrays W and b (or Ws and bs, or "
            "weights and biases) of one length, or W0, b0, W1, b1 and so on"
        )
    names = _activation_names(left, len(weights))
    scaling = {name: left.pop(name) for name in _SCALING if name in left}
    if unknown := [name for name in left if name not in _REDUNDANT]:
        raise InputError(
            f"the variable {unknown[0]!r} is not understood, and may change what the network "
            "computes; fold it into the weights, or save the file without it"
        )
    for mean, deviation in (_SCALING[:2], _SCALING[2:]):
        if (mean in scaling) != (deviation in scaling):
            raise InputError(f"only one of {mean} and {deviation} is there; expected both")

    offsets = [vector(b, name) for name, b in biases.items()]
    matrices, notes = _oriented([matrix(W, name) for name, W in weights.items()], offsets)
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


def _layers(left: Variables, stems: tuple[str, ...]) -> Variables:
    """Take out one array a layer: the cells of a variable, or variables that are numbered."""
    for stem in stems:
        if stem in left:
            value = left.pop(stem)
            if value.dtype != object:
                return {stem: value}
            return {f"{stem}{{{k}}}": cell for k, cell in enumerate(_cells(value, stem), 1)}
        numbered = sorted(
            (int(match[1]), name)
            for name in left
            if (match := re.fullmatch(rf"{stem}_?(\d+)", name))
        )
        if numbered:
            first = min(numbered[0][0], 1)
            if [k for k, _ in numbered] != list(range(first, first + len(numbered))):
                names = [name for _, name in numbered[:12]]
                raise InputError(f"found {names}; expected them numbered from 0 or 1 with no gap")
            return {name: left.pop(name) for _, name in numbered}
    return {}


def _cells(value: NDArray[Any], name: str) -> list[Any]:
    if sum(length > 1 for length in value.shape) > 1:
        raise InputError(f"{name} has shape {value.shape}; expected one row or column of cells")
    return list(value.ravel())


def _activation_names(left: Variables, depth: int) -> list[str] | None:
    key = next((name for name in _ACTIVATIONS if name in left), None)
    if key is None:
        return None
    cells = [np.asarray(cell) for cell in _cells(left.pop(key), key)]
    if any(cell.dtype.kind not in "US" or cell.size != 1 for cell in cells):
        raise InputError(f"{key} is not a list of names; expected one such as 'relu' a layer")
    if len(cells) != depth:
        raise InputError(
            f"{key} names {len(cells)} activations; expected {depth}, the output layer's included"
        )
    return [cell.astype(str).item() for cell in cells]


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
