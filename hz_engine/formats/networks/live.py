"""Models that are in memory. Their libraries are recognised by name, and never imported."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hz_engine import limits
from hz_engine.arrays import Floats, numbers
from hz_engine.errors import InputError, located
from hz_engine.formats.networks.chain import Chain, batch_norm
from hz_engine.networks.activations import Activation
from hz_engine.networks.network import Network

_TORCH_ACTIVATIONS: dict[str, Callable[[Any, Chain], Activation]] = {
    "ReLU": lambda module, chain: Activation.relu(),
    "ReLU6": lambda module, chain: Activation.clip(module.min_val, module.max_val),
    "Hardtanh": lambda module, chain: Activation.clip(module.min_val, module.max_val),
    "LeakyReLU": lambda module, chain: Activation.leaky_relu(module.negative_slope),
    "PReLU": lambda module, chain: Activation.leaky_relu(
        chain.per_neuron(_array(module.weight), "the slope")
    ),
}


def read(model: Any) -> Network:
    with located(type(model).__name__):
        if _library(type(model)) == "sklearn" and type(model).__name__ == "MLPRegressor":
            return _from_sklearn(model)
        if any(_library(kind) == "torch" for kind in type(model).__mro__):
            return _from_torch(model)
        raise InputError(
            "not a network; expected a path, a Network, a torch.nn.Sequential "
            "or a scikit-learn MLPRegressor"
        )


def _library(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def _from_sklearn(model: Any) -> Network:
    if not hasattr(model, "coefs_"):
        raise InputError("it has no weights yet; call fit first")
    names = [model.activation] * (len(model.coefs_) - 1) + [model.out_activation_]
    chain = Chain(len(model.coefs_[0]))
    for k, (W, b, name) in enumerate(zip(model.coefs_, model.intercepts_, names, strict=True), 1):
        with located(f"layer {k}"):
            chain.linear(W.T, b)
            chain.activate(Activation.named(name))
    return chain.network()


def _from_torch(model: Any) -> Network:
    layers = _torch_layers(model, "", 0)
    widths = [module.weight.shape[1] for _, kind, module in layers if kind == "Linear"]
    if not widths:
        raise InputError("it has no Linear layer")
    chain = Chain(widths[0])
    for place, kind, module in layers:
        with located(place):
            _apply(chain, place, kind, module)
    return chain.network()


def _torch_layers(module: Any, path: str, depth: int) -> list[tuple[str, str, Any]]:
    """Return the place, the kind and the object of each layer, with nested containers opened."""
    limits.check_limit(depth, limits.NESTING, "levels of nested Sequential")
    place = f"layer {path or 0} ({type(module).__name__})"
    classes = type(module).__mro__
    own = next((k for k, kind in enumerate(classes) if _library(kind) == "torch"), 0)
    # A subclass computes what its torch base does only if it leaves the call alone.
    overrides = {"forward", "__call__", "_call_impl", "__iter__"}
    if any(overrides & set(vars(owner)) for owner in (module, *classes[:own])):
        raise InputError(
            f"{place if path else 'the model'} has a forward method of its own, which cannot be "
            "read; export the model with torch.onnx.export"
        )
    if getattr(module, "_forward_hooks", None) or getattr(module, "_forward_pre_hooks", None):
        raise InputError(f"{place} has a forward hook, which may change its output; remove it")
    base = classes[own]
    # Quantised layers share the names of the plain ones.
    if not base.__module__.startswith("torch.nn.modules."):
        raise InputError(f"{place} is not supported; export the model with torch.onnx.export")
    if base.__name__ != "Sequential":
        return [(place, base.__name__, module)]
    return [
        layer
        for k, child in enumerate(module)
        for layer in _torch_layers(child, f"{path}.{k}".lstrip("."), depth + 1)
    ]


def _apply(chain: Chain, place: str, kind: str, module: Any) -> None:
    if kind in ("Dropout", "BatchNorm1d") and module.training:
        raise InputError("it is in training mode, where it is no fixed map; call model.eval()")
    if kind == "Linear":
        chain.linear(_array(module.weight), None if module.bias is None else _array(module.bias))
    elif kind in _TORCH_ACTIVATIONS:
        chain.activate(_TORCH_ACTIVATIONS[kind](module, chain))
    elif kind == "BatchNorm1d":
        if module.running_mean is None:
            raise InputError("it keeps no running statistics, so its output depends on the batch")
        gain, bias = (
            np.asarray(default) if part is None else _array(part)
            for part, default in ((module.weight, 1), (module.bias, 0))
        )
        statistics = _array(module.running_mean), _array(module.running_var)
        chain.scale(*batch_norm(gain, bias, *statistics, module.eps), f"L{place[1:]}")
    elif kind not in ("Identity", "Dropout", "Flatten"):
        raise InputError(
            f"not supported; expected Linear, {', '.join(_TORCH_ACTIVATIONS)}, "
            "BatchNorm1d, Dropout, Flatten or Identity"
        )


def _array(tensor: Any) -> Floats:
    if tensor.is_complex() or tensor.is_meta:
        raise InputError("its parameters are complex or have no values; expected real numbers")
    return numbers(tensor.detach().cpu().double().numpy(), "a parameter")
