"""Linear layers under PyTorch's names, such as `0.weight` or `actor.fc1.bias`.

The names tell neither the activations nor, in general, the order of the layers.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.matrices.workspace import Array, Struct, array_of, names
from hz_engine.formats.networks import variables as plain
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import matrix, vector

#: The variables, or keys of the metadata, that list names.
LISTS = ("activations", "layers")
#: How far a policy's samples spread, which has no part in its mean.
_SPREAD = re.compile(r"(.*[._])?log_?std", re.IGNORECASE)
#: Series of layers whose orders are tried.
_MOST_SERIES = 6
_HOW = "as a variable of an .npz file, or with commas between in a safetensors file's metadata"


def has_layers(variables: Struct) -> bool:
    return any(name.endswith(".weight") for name in variables)


def network_of(variables: Struct, variable: str | None = None) -> Network:
    """Return the network, or that in the module which `variable` names."""
    shapes = {
        name.removesuffix(".weight"): value.shape
        for name, value in variables.items()
        if name.endswith(".weight") and isinstance(value, Array) and len(value.shape) == 2
    }
    own = [name for name in shapes if variable is None or f"{name}.".startswith(f"{variable}.")]
    if not own:
        raise InputError(
            f"found no linear layer{'' if variable is None else f' in {variable!r}'} among "
            f"{names(variables)}; expected names such as '0.weight' and '0.bias'"
        )
    layers = _listed(variables, "layers") or _ordered(own, shapes)
    if stray := next((name for name in layers if name not in own), None):
        raise InputError(f"`layers` has {stray[:80]!r}; expected some of {names(own)}")
    notes = [f"The layers are {names(layers, 40)}, in this order."]
    notes += _left_out(variables, layers, list(shapes))
    activations = _listed(variables, "activations")
    if len(activations) != len(layers):
        raise InputError(
            f"it names {len(activations)} activations; expected one for each of the layers "
            f"{names(layers)}, such as 'tanh' or 'linear'; give `activations` {_HOW}"
        )
    weights, biases, width = [], [], None
    for layer in layers:
        weight, bias = f"{layer}.weight", f"{layer}.bias"
        weights.append(matrix(array_of(variables[weight], weight), weight, columns=width))
        width = len(weights[-1])
        given = array_of(variables[bias], bias) if bias in variables else np.zeros(width)
        biases.append(vector(given, bias, width))
    scaling = {key: array_of(variables[key], key) for key in plain.SCALING if key in variables}
    return plain.layered(weights, biases, activations, scaling, notes)


def _listed(variables: Struct, key: str) -> list[str]:
    if key not in variables:
        return []
    entries = array_of(variables[key], key).astype(str).ravel().tolist()
    return [name.strip() for entry in entries for name in entry.split(",")]


def _ordered(layers: list[str], shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """Return the only order in which the shapes chain and numbered names ascend."""
    numbered = defaultdict(list)
    for name in layers:
        found = re.fullmatch(r"(.*?)(\d{0,9})(\D*)", name, re.DOTALL)
        assert found is not None
        stem = (found[1], found[3]) if found[2] else (name,)
        numbered[stem].append((int(found[2] or 0), name))
    series = [[name for _, name in sorted(each)] for each in numbered.values()]
    orders = itertools.permutations(series) if len(series) <= _MOST_SERIES else ()
    fitting = [
        order
        for order in (list(itertools.chain(*each)) for each in orders)
        if all(shapes[a][0] == shapes[b][1] for a, b in itertools.pairwise(order))
    ]
    if len(fitting) != 1:
        raise InputError(
            f"the names and shapes of {names(layers)} do not show one chain of layers; choose a "
            f'module with variable = "NAME" or --variable, or list them in order in `layers`, '
            f"{_HOW}"
        )
    return fitting[0]


def _left_out(variables: Struct, layers: list[str], linear: list[str]) -> list[str]:
    """Return a note on other linear layers. Anything else may belong to the network."""
    others = []
    for name in variables:
        layer, _, part = name.rpartition(".")
        is_linear = layer in linear and part in ("weight", "bias")
        if name in (*LISTS, *plain.SCALING) or (is_linear and layer in layers):
            continue
        if not is_linear and not _SPREAD.fullmatch(name):
            raise InputError(
                f"the variable {name[:80]!r} is not a linear layer's weight or bias, and may "
                "change what the network computes; pass the live module to load_network, export "
                "it to ONNX, or save the file without it"
            )
        others.append(name)
    return [f"Left out: {names(others, 40)}."] if others else []
