"""Running a Sequential or Functional model, with those nested in it, on signals."""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.builder import (
    NetworkBuilder,
    Unreadable,
    attempt,
    first_unreadable,
)
from hz_engine.formats.networks.graph.signals import Shape
from hz_engine.formats.networks.keras.config import KerasLayer, LayerCall, Reference, flattened
from hz_engine.formats.networks.keras.layers import apply
from hz_engine.formats.networks.keras.step import LayerStep
from hz_engine.formats.networks.outputs import Outputs, positions
from hz_engine.numerics.arrays import Floats


def place_of(layer: KerasLayer) -> str:
    return f"{layer.name!r} ({repr(layer.kind)[1:-1]})"


@dataclass(frozen=True)
class Reader:
    builder: NetworkBuilder
    arrays: Mapping[KerasLayer, list[Floats]]
    version: int | None
    _calls: Iterator[int] = field(default_factory=count)

    def outputs(self, model: KerasLayer, chosen: Outputs) -> list[tuple[int, str, Any]]:
        """Return the position, the name and the value of each output that is chosen."""
        if model.kind == "Sequential":
            entries, names = model.children[:1], [model.children[-1].name]
        else:
            entries = [_child(model, end.layer) for end in flattened(model.options["input_layers"])]
            ends = model.options["output_layers"]
            names = [end.layer for end in flattened(ends)]
            names = sorted(ends) if isinstance(ends, dict) and len(ends) == len(names) else names
        inputs = [self.builder.input(entry.name, self._shape(model, entry)) for entry in entries]
        results = self._model(model, inputs)
        names = names if len(names) == len(results) else [*map(str, range(len(results)))]
        return [(k, names[k], results[k]) for k in positions(names, chosen)]

    def _shape(self, model: KerasLayer, entry: KerasLayer) -> Shape:
        declared = entry.options.get("batch_shape") or entry.options.get("batch_input_shape")
        lengths = list(declared or model.options.get("shape") or [])[1:]
        if lengths and None not in lengths:
            return (1, *lengths)
        if declared and not lengths:
            return (1,)
        dense = [self.arrays.get(leaf) for leaf in model.leaves() if leaf.kind == "Dense"]
        several = len(flattened(model.options.get("input_layers", [None]))) > 1
        if len(lengths) > 1 or several or not dense or not dense[0]:
            raise InputError(f"the input has shape {lengths or 'unknown'}; expected a fixed one")
        return 1, len(dense[0][0])

    def _layer(self, layer: KerasLayer, call: LayerCall) -> list[Any]:
        """Return the outputs of a call, any of which may be `Unreadable`."""
        limits.check_limit(next(self._calls), limits.NODES, "calls of layers")
        result = attempt(f"layer {place_of(layer)}", partial(self._applied, layer, call))
        return result if isinstance(result, list) else [result]

    def _applied(self, layer: KerasLayer, call: LayerCall) -> Any:
        keywords = {k: v for k, v in call.keywords.items() if k != "mask" or any(flattened(v))}
        if keywords.pop("training", False):
            raise InputError("it is called with training=True; save the model without that")
        if layer.children:
            if unknown := [key for key, value in keywords.items() if value is not None]:
                raise InputError(f"it is called with {unknown[0]!r}, which is not supported")
            return self._model(layer, flattened(call.arguments))
        if failed := first_unreadable(flattened([call.arguments, keywords])):
            return failed
        arrays, options = list(self.arrays.get(layer, [])), layer.options | keywords
        place = f"Layer {place_of(layer)}"
        return apply(
            layer, LayerStep(self.builder, place, options, arrays, call.arguments, self.version)
        )

    def _model(self, model: KerasLayer, inputs: list[Any]) -> list[Any]:
        if model.kind == "Sequential":
            for layer in model.children:
                inputs = self._layer(
                    layer, LayerCall([inputs[0] if len(inputs) == 1 else inputs], {})
                )
            return inputs
        wiring = _Wiring(model, self.version)
        for end, x in zip(flattened(model.options["input_layers"]), inputs, strict=True):
            wiring.results[end.layer, 0] = self._layer(_child(model, end.layer), LayerCall([x], {}))
        # A shared layer is listed once, so a later call of it may have to wait for other layers.
        queue = deque((layer, k) for layer in model.children for k in range(len(layer.calls)))
        blocked = defaultdict[tuple[str, int], list[tuple[KerasLayer, int]]](list)
        while queue:
            layer, k = queue.popleft()
            given = [layer.calls[k].arguments, layer.calls[k].keywords]
            if missing := wiring.missing(given):
                blocked[missing].append((layer, k))
                continue
            wiring.results[layer.name, k] = self._layer(layer, LayerCall(*wiring.filled(given)))
            queue.extend(blocked.pop((layer.name, k), []))
        return [wiring.value(end, final=True) for end in flattened(model.options["output_layers"])]


def _child(model: KerasLayer, name: str) -> KerasLayer:
    for layer in model.children:
        if layer.name == name:
            return layer
    raise InputError(f"the model has no layer {name!r}")


class _Wiring:
    """The outputs of the calls within one functional model."""

    def __init__(self, model: KerasLayer, version: int | None) -> None:
        self.results: dict[tuple[str, int], list[Any]] = {}
        if len({layer.name for layer in model.children}) < len(model.children):
            raise InputError(f"two layers of {model.name!r} have the same name")
        calls = [[c.arguments, c.keywords] for layer in model.children for c in layer.calls]
        inner = [end for end in flattened(calls) if isinstance(end, Reference)]
        final = flattened(model.options["output_layers"])
        #: The number of each nested model's first call, among the layers and among the outputs.
        self._first = {
            layer.name: _first_calls(layer, inner, final, version)
            for layer in model.children
            if layer.children
        }

    def _key(self, end: Reference, *, final: bool = False) -> tuple[str, int]:
        return end.layer, end.call - self._first.get(end.layer, (0, 0))[final]

    def missing(self, given: Any) -> tuple[str, int] | None:
        keys = (self._key(end) for end in flattened(given) if isinstance(end, Reference))
        return next((key for key in keys if key not in self.results), None)

    def value(self, end: Reference, *, final: bool = False) -> Any:
        if (results := self.results.get(self._key(end, final=final))) is None:
            raise InputError(f"layer {end.layer!r} is not connected to the model's inputs")
        failed = len(results) == 1 and isinstance(results[0], Unreadable)
        return results[0 if failed else end.position]

    def filled(self, given: Any) -> Any:
        if isinstance(given, Reference):
            return self.value(given)
        if isinstance(given, dict):
            return {key: self.filled(item) for key, item in given.items()}
        return type(given)(map(self.filled, given)) if isinstance(given, list | tuple) else given


def _first_calls(
    model: KerasLayer, inner: list[Reference], final: list[Reference], version: int | None
) -> tuple[int, int]:
    """Return how the calls of a nested model are numbered, given that every one is used.

    Keras 2 may count the model's own construction as call 0. Keras 3 does so for a Functional
    one, in the list of outputs alone.
    """
    used = [{end.call for end in ends if end.layer == model.name} for ends in (inner, final)]
    old = version in (1, 2) or len(model.calls) == 1
    ways = [(0, int(model.kind != "Sequential"))] * (version not in (1, 2)) + [(0, 0), (1, 1)] * old
    for a, b in ways:
        if {k - a for k in used[0]} | {k - b for k in used[1]} == set(range(len(model.calls))):
            return a, b
    raise InputError(f"the calls of {model.name!r} cannot be told apart; export the model to ONNX")
