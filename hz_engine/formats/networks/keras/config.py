"""The layers and their wiring, from a model's JSON config."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hz_engine import limits
from hz_engine.errors import InputError, LimitError

_MODELS = ("Sequential", "Functional", "Model")


@dataclass(frozen=True)
class Reference:
    """One output of one call of a layer."""

    layer: str
    call: int
    position: int


@dataclass(frozen=True)
class LayerCall:
    arguments: list[Any]
    keywords: dict[str, Any]


@dataclass(frozen=True, eq=False)
class KerasLayer:
    kind: str
    name: str
    options: dict[str, Any]
    #: The layers of a nested model.
    children: list["KerasLayer"] = field(default_factory=list)
    #: Where a functional model uses it.
    calls: list[LayerCall] = field(default_factory=list)
    is_custom: bool = False
    #: Whether it is a function of `keras.ops`, which has no place among the weights.
    is_operation: bool = False

    def leaves(self) -> Iterator["KerasLayer"]:
        if not self.children:
            yield self
        for child in self.children:
            yield from child.leaves()


def read_config(text: str, version: str | None) -> tuple[KerasLayer, int | None]:
    """Return the model, and the major version of the Keras that wrote it if that can be told."""
    try:
        entry = json.loads(text)
        model = layer_of(entry)
    except RecursionError:
        raise LimitError(f"the config nests too deeply; the limit is {limits.NESTING}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"the config is not JSON: {error}") from None
    if not model.children:
        raise InputError(
            f"the model is a {model.kind!r}{', a custom class' * model.is_custom}; expected a "
            "Sequential or Functional one, or the model exported to ONNX"
        )
    if version := entry.get("keras_version") or version:
        return model, int(version.partition(".")[0])
    keys = {key for layer in model.leaves() for key in layer.options}
    return model, 3 if "batch_shape" in keys else 2 if "batch_input_shape" in keys else None


def layer_of(entry: Any, depth: int = 0) -> KerasLayer:
    limits.check_limit(depth, limits.NESTING, "levels of nested models")
    kind, options = entry["class_name"], entry["config"]
    if isinstance(options, list):  # Keras 2.2.2 and before.
        options = {"layers": options}
    module, registered = entry.get("module") or "", entry.get("registered_name") or ""
    is_custom = (
        module.partition(".")[0] not in ("keras", "tf_keras") if module else bool(registered)
    ) or ">" in registered + kind
    name = entry.get("name") or options.get("name", kind)
    calls = [_call(node) for node in entry.get("inbound_nodes", [])]
    if kind not in _MODELS or is_custom:
        return KerasLayer(kind, name, decoded(options), [], calls, is_custom, ".ops" in module)
    children = [layer_of(child, depth + 1) for child in options["layers"]]
    if kind == "Sequential":
        ends = {"shape": (entry.get("build_config") or {}).get("input_shape")}
    else:
        ends = {key: options[key] for key in ("input_layers", "output_layers")}
    return KerasLayer(kind, name, decoded(ends), children, calls)


def _call(node: Any) -> LayerCall:
    if isinstance(node, dict) and "args" in node:
        return LayerCall(list(decoded(node["args"])), decoded(node.get("kwargs", {})))
    # Keras 2 lists the tensors of the first argument, each with the keywords at its end.
    tensors = [node] if _is_reference(node) else node
    first = next(iter(tensors.values() if isinstance(tensors, dict) else tensors))
    argument = decoded(tensors)
    single = isinstance(argument, list) and len(argument) == 1
    return LayerCall([argument[0] if single else argument], decoded(first[3]) if first[3:] else {})


def _is_reference(value: Any) -> bool:
    is_list = isinstance(value, list) and len(value) in (3, 4)
    return is_list and isinstance(value[0], str) and isinstance(value[1], int)


def decoded(value: Any) -> Any:
    """Return the tensors, arrays, tuples and slices that Keras wrote as JSON."""
    if _is_reference(value):
        return value[2] if value[0] == "_CONSTANT_VALUE" else Reference(*value[:3])
    if isinstance(value, list):
        return [decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    inner = value.get("config", {})
    match value.get("class_name"):
        case "__keras_tensor__":
            return Reference(*inner["keras_history"])
        case "__numpy__" | "__tensor__":
            return np.array(inner["value"])
        case "__tuple__":
            return tuple(decoded(value["items"] if "items" in value else inner["value"]))
        case "__slice__":
            return slice(*(decoded(inner[key]) for key in ("start", "stop", "step")))
        case "__ellipsis__":
            return Ellipsis
        case None if set(value) == {"start", "stop", "step"}:
            return slice(value["start"], value["stop"], value["step"])
        case None:
            return {key: decoded(item) for key, item in value.items()}
    return value


def flattened(value: Any) -> list[Any]:
    """Return what nested lists and dictionaries hold. Keras sorts a dictionary by its keys."""
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list | tuple):
        return [leaf for item in value for leaf in flattened(item)]
    return [value]
