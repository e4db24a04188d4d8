"""The order of the layers, from a model's JSON config."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hz_engine import limits
from hz_engine.errors import InputError, LimitError

_MODELS = ("Sequential", "Functional", "Model")


@dataclass(frozen=True)
class Layer:
    kind: str
    name: str
    options: dict[str, Any]
    #: The layers of a nested model.
    children: list["Layer"]

    def leaves(self) -> Iterator["Layer"]:
        if not self.children:
            yield self
        for child in self.children:
            yield from child.leaves()


def read_config(text: str) -> list[Layer]:
    try:
        entry = json.loads(text)
    except RecursionError:
        raise LimitError(f"the config nests too deeply; the limit is {limits.NESTING}") from None
    except ValueError as error:
        raise InputError(f"the config is not JSON: {error}") from None
    model = layer_of(entry)
    if not model.children:
        raise InputError(f"the model is a {model.kind!r}; expected a Sequential or Functional one")
    return model.children


def layer_of(entry: Any, depth: int = 0) -> Layer:
    limits.check_limit(depth, limits.NESTING, "levels of nested models")
    kind, options = entry["class_name"], entry["config"]
    if isinstance(options, list):  # Keras 2.2.2 and before.
        options = {"layers": options}
    name = options.get("name", kind)
    if (entry.get("module") or "keras").partition(".")[0] not in ("keras", "tf_keras"):
        raise InputError(f"layer {name!r} ({kind!r}) is a custom class, whose code is not saved")
    if kind not in _MODELS:
        return Layer(kind, name, options, [])
    if kind != "Sequential":
        _check_chain(options)
    return Layer(kind, name, options, [layer_of(child, depth + 1) for child in options["layers"]])


def _check_chain(options: dict[str, Any]) -> None:
    """Refuse a functional model unless each layer is called once, on the one before it."""
    names = [entry["config"]["name"] for entry in options["layers"]]
    for k, entry in enumerate(options["layers"]):
        if list(_references(entry["inbound_nodes"], names[k])) != names[:k][-1:]:
            raise InputError(
                f"layer {names[k]!r} ({entry['class_name']!r}) is not fed by the layer before it "
                "alone; expected a plain chain, or the model exported to ONNX"
            )
    for key, end in (("input_layers", names[0]), ("output_layers", names[-1])):
        if (found := list(_references(options[key], end))) != [end]:
            raise InputError(f"the model's {key} are {found}; expected only {end!r}")


def _references(value: Any, owner: str) -> Iterator[str]:
    """Yield the layer of each `[layer, call, output]` within a value."""
    if isinstance(value, dict):
        if value.get("training"):
            raise InputError(f"layer {owner!r} is called with training=True")
        value = list(value.values())
    if isinstance(value, list):
        if len(value) >= 3 and isinstance(value[0], str) and isinstance(value[1], int):
            yield value[0]
        for item in value:
            yield from _references(item, owner)
