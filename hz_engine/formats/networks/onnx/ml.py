"""The affine operators of the domain ai.onnx.ml, which scikit-learn's exporter writes."""

from dataclasses import replace

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.affine import minus, plus, times
from hz_engine.formats.networks.graph.contractions import matmul
from hz_engine.formats.networks.graph.signals import Value, concatenated, moved
from hz_engine.formats.networks.onnx.node import OnnxNode
from hz_engine.graphs.ops.activation import listed
from hz_engine.numerics.arrays import numbers


def scaler(node: OnnxNode) -> Value:
    offset = numbers(node.attributes.pop("offset", 0), "offset")
    scale = numbers(node.attributes.pop("scale", 1), "scale")
    node.note(f"(x - {listed(offset)}) * {listed(scale)}")
    return times(minus(node.value(0), offset), scale)


def linear_regressor(node: OnnxNode) -> Value:
    x, pop = node.signal(0), node.attributes.pop
    if (transform := node.text("post_transform", "NONE")) != "NONE":
        raise InputError(f"post_transform is {transform!r}; expected 'NONE'")
    W = np.reshape(pop("coefficients"), (pop("targets", 1), -1))
    rows = replace(x, shape=(x.size // x.shape[-1], x.shape[-1]))
    return plus(matmul(rows, W.T), np.asarray(pop("intercepts", 0.0)))


def feature_extractor(node: OnnxNode) -> Value:
    indices = node.constant(1).ravel()
    return moved(node.value(0), lambda entries: np.atleast_2d(entries)[..., indices])


def feature_vectorizer(node: OnnxNode) -> Value:
    parts = [moved(part, np.atleast_2d) for part in node.values()]
    widths = [part.shape[1] for part in parts]
    if node.attributes.pop("inputdimensions", widths) != widths:
        raise InputError(f"inputdimensions are not the widths of its operands, {widths}")
    return concatenated(parts, 1)


def imputer(node: OnnxNode) -> Value:
    if not np.isnan(replaced := node.attributes.pop("replaced_value_float", 0.0)):
        raise InputError(f"it replaces the value {replaced:g}, where it jumps; expected NaN")
    node.attributes.pop("imputed_value_floats", None)
    return node.signal(0)
