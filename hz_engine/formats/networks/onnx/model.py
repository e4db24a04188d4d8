"""An ONNX model's inputs and outputs."""

import math
from pathlib import Path

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.builder import ADVICE, NetworkBuilder, Unreadable
from hz_engine.formats.networks.graph.signals import Shape, Signal, Value
from hz_engine.formats.networks.onnx.schema import proto
from hz_engine.formats.networks.onnx.tensors import Tensors, dtype_of, type_name
from hz_engine.formats.networks.onnx.versions import opsets_of
from hz_engine.formats.networks.onnx.walk import OnnxScope, Walk, stored
from hz_engine.formats.networks.outputs import Outputs, positions
from hz_engine.model.network import Network


def read(content: bytes, path: Path, outputs: Outputs = None) -> Network:
    model = proto.ModelProto.FromString(content)
    graph, scope, builder = (
        model.graph,
        OnnxScope(opsets_of(model.opset_import, {})),
        NetworkBuilder(),
    )
    constants = dict(stored(graph))
    entries = [value for value in graph.input if value.name not in constants]
    inputs: list[tuple[str, Signal | Unreadable]] = []
    types, stepped = [], _takes_its_state(graph, entries)
    for entry in entries:
        try:
            shape = _input_shape(entry, stepped=stepped)
        except InputError as error:
            inputs.append((entry.name, Unreadable(str(error))))
            builder.notes.append(f"An input is left out: {error}.")
        else:
            inputs.append((entry.name, builder.input(entry.name, shape)))
            types.append(dtype_of(entry.type.tensor_type.elem_type))
    if np.dtype(np.float16) in types:
        builder.notes.append("The model computes in float16; that rounding is not modelled.")

    ends = [graph.output[k] for k in positions([end.name for end in graph.output], outputs)]
    walk = Walk(model, Tensors(path.parent), builder, np.result_type(np.float16, *types))
    results = walk.graph(graph, scope, inputs, [end.name for end in ends])
    named = [(end.name, _checked(end, y)) for end, y in zip(ends, results, strict=True)]
    return builder.network(named, chosen=outputs is not None)


def _checked(end: proto.ValueInfoProto, y: object) -> Value | Unreadable:
    if isinstance(y, Unreadable):
        return y
    if not isinstance(y, Signal | np.ndarray):
        return Unreadable(f"the output {end.name!r} is a comparison or a sequence; {ADVICE}")
    tensor = end.type.tensor_type
    declared = [dim.dim_value for dim in tensor.shape.dim]
    sizes = math.prod(declared), math.prod(declared[1:])  # With and without the batch.
    if min(declared, default=0) > 0 and y.size not in sizes:
        raise InputError(f"the output has shape {y.shape}; the file declares {declared}")
    return y


def _takes_its_state(graph: proto.GraphProto, entries: list[proto.ValueInfoProto]) -> bool:
    """Say whether an input is the first state of a recurrent layer, or is shaped as one is."""
    names = {entry.name for entry in entries}
    layers = (node for node in graph.node if node.op_type in ("RNN", "GRU", "LSTM"))
    if any(names.intersection(node.input[5:7]) for node in layers):
        return True
    axes = [[dim.dim_param for dim in entry.type.tensor_type.shape.dim] for entry in entries]
    states = [each for each in axes if len(each) == 3 and each[1] and not each[0]]
    return len(axes) > 1 and any(sum(it[1] in each for each in axes) == len(axes) for it in states)


def _input_shape(entry: proto.ValueInfoProto, *, stepped: bool) -> Shape:
    """Return the shape of one sample: an open batch size becomes 1.

    So does the open length of a sequence, if the model is `stepped` from a state that it is given.
    """
    tensor = entry.type.tensor_type
    if (kind := type_name(tensor.elem_type)) not in ("float", "double", "float16"):
        raise InputError(f"the input {entry.name!r} has type {kind}; expected float or double")
    lengths = [dim.dim_value for dim in tensor.shape.dim]
    unknown = [k for k, length in enumerate(lengths) if length <= 0]
    in_rows = (unknown == [0] or stepped) and len(lengths) - 1 not in unknown
    in_columns = unknown == [1] and len(lengths) == 2 and lengths[0] > 1
    if not tensor.HasField("shape") or (unknown and not in_rows and not in_columns):
        shown = [dim.dim_value or dim.dim_param or "?" for dim in tensor.shape.dim]
        raise InputError(
            f"the input {entry.name!r} has shape {shown or 'unknown'}; "
            "expected every size but that of the batch to be fixed"
        )
    return tuple(max(length, 1) for length in lengths)
