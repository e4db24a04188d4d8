"""Keras models: their config, as a file would have it, and the arrays of their layers."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.builder import NetworkBuilder
from hz_engine.formats.networks.keras.config import KerasLayer, flattened, read_config
from hz_engine.formats.networks.keras.model import Reader
from hz_engine.formats.networks.live import library
from hz_engine.formats.networks.live.comparison import check_against
from hz_engine.formats.networks.outputs import Outputs
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import Floats, numbers


def read(model: Any, outputs: Outputs) -> Network:
    if not hasattr(model, "to_json") or not model.built:
        raise InputError("it is not a model with weights; expected a keras.Model that is built")
    try:
        text = model.to_json()
    except Exception as error:
        raise InputError(
            f"Keras cannot describe it ({type(error).__name__}); export the model to ONNX"
        ) from error
    config, version = read_config(text, None)
    builder = NetworkBuilder()
    ends = Reader(builder, dict(_arrays(config, model)), version).outputs(config, outputs)
    network = builder.network([(name, y) for _, name, y in ends], chosen=outputs is not None)

    def own_output(parts: list[Floats]) -> list[Floats]:
        layout = config.options.get("input_layers")
        given = _packed(layout, iter(parts)) if isinstance(layout, dict) or parts[1:] else parts[0]
        results = flattened(model.predict_on_batch(given))
        return [np.asarray(results[k]) for k, _, _ in compress(ends, builder.kept)]

    check_against(network, builder.shapes, own_output)
    return network


def _arrays(config: KerasLayer, model: Any) -> Iterator[tuple[KerasLayer, list[Floats]]]:
    layers = {layer.name: layer for layer in model.layers}
    for child in config.children:
        if (layer := layers.get(child.name)) is None:
            continue
        if library(type(layer)) not in ("keras", "tf_keras") and not child.is_custom:
            raise InputError(f"layer {child.name!r} is a custom class; export the model to ONNX")
        if child.children:
            yield from _arrays(child, layer)
        else:
            yield child, [numbers(a, f"a weight of {child.name!r}") for a in layer.get_weights()]


def _packed(layout: Any, parts: Iterator[Floats]) -> Any:
    if isinstance(layout, dict):
        return {key: _packed(layout[key], parts) for key in sorted(layout)}
    if isinstance(layout, list | tuple):
        return type(layout)(_packed(item, parts) for item in layout)
    return next(parts)
