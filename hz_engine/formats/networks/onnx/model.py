"""Walking an ONNX graph from its one input to its one output."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from hz_engine.errors import InputError, located
from hz_engine.formats.networks.chain import Affine, Chain, check_layer_size
from hz_engine.formats.networks.onnx import arithmetic, kinks, layout
from hz_engine.formats.networks.onnx.schema import proto
from hz_engine.formats.networks.onnx.tensors import Tensors, type_name
from hz_engine.formats.networks.onnx.values import Activated, Node, Shape, Signal, Value
from hz_engine.networks.activations import Activation
from hz_engine.networks.network import Network

#: Each operator, and the most operands it takes.
_OPERATORS: dict[str, tuple[Callable[[Node], Value | Activated], float]] = {
    "Gemm": (arithmetic.gemm, 3),
    "MatMul": (lambda node: arithmetic.product(node.value(0), node.value(1)), 2),
    "Conv": (arithmetic.convolution, 3),
    "Add": (arithmetic.add, 2),
    "Sum": (arithmetic.total, math.inf),
    "Sub": (arithmetic.subtract, 2),
    "Mul": (arithmetic.multiply, 2),
    "Div": (arithmetic.divide, 2),
    "Neg": (lambda node: arithmetic.negative(node.value(0)), 1),
    "BatchNormalization": (arithmetic.batch_normalisation, 5),
    "Relu": (kinks.relu, 1),
    "LeakyRelu": (kinks.leaky_relu, 1),
    "PRelu": (kinks.prelu, 2),
    "Clip": (kinks.clip, 3),
    "Abs": (kinks.absolute, 1),
    "HardSigmoid": (kinks.hard_sigmoid, 1),
    "Max": (partial(kinks.extreme, pick=np.maximum), math.inf),
    "Min": (partial(kinks.extreme, pick=np.minimum), math.inf),
    "Identity": (lambda node: node.value(0), 1),
    "Dropout": (layout.dropout, 3),
    "Cast": (layout.cast, 1),
    "CastLike": (layout.cast_like, 2),
    "Constant": (layout.constant, 0),
    "ConstantOfShape": (layout.constant_of_shape, 1),
    "Shape": (layout.shape_of, 1),
    "Flatten": (layout.flatten, 1),
    "Reshape": (layout.reshape, 2),
    "Squeeze": (layout.squeeze, 2),
    "Unsqueeze": (layout.unsqueeze, 2),
    "Transpose": (layout.transpose, 1),
    "Expand": (layout.expand, 2),
    "Gather": (layout.gather, 2),
    "Slice": (layout.select, 5),
    "Concat": (layout.concatenate, math.inf),
}
_STANDARD = ("", "ai.onnx")
# A later opset may give an operator another meaning.
_OLDEST_OPSET, _NEWEST_OPSET = 6, 28


def read(content: bytes, path: Path) -> Network:
    model = proto.ModelProto.FromString(content)
    graph, opset = model.graph, _opset(model)
    stored = {tensor.name for tensor in graph.initializer}
    stored |= {tensor.values.name for tensor in graph.sparse_initializer}
    entry = _only([value for value in graph.input if value.name not in stored], "inputs")
    result = _only(list(graph.output), "outputs")
    names = [entry.name, *(tensor.name for tensor in graph.initializer)]
    names += [name for node in graph.node for name in node.output if name]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"the tensor {repeated[0]!r} is defined twice")

    shape = _input_shape(entry)
    walk = _Walk(graph, opset, Tensors(path.parent), entry.name, shape)
    if entry.type.tensor_type.elem_type == proto.TensorProto.FLOAT16:
        walk.chain.notes.append("The model computes in float16; that rounding is not modelled.")
    output = walk.run(result.name)
    declared = [dim.dim_value for dim in result.type.tensor_type.shape.dim]
    sizes = math.prod(declared), math.prod(declared[1:])  # With and without the batch.
    if min(declared, default=0) > 0 and output.map.b.size not in sizes:
        raise InputError(f"the output has shape {output.shape}; the file declares {declared}")
    walk.chain.pending = output.map
    network = walk.chain.network()
    return _one_row(network, shape) if sum(length > 1 for length in shape) > 1 else network


def _opset(model: proto.ModelProto) -> int:
    versions = {entry.version for entry in model.opset_import if entry.domain in _STANDARD}
    if len(versions) != 1:
        raise InputError("damaged, or not an ONNX model: it does not name one opset")
    opset: int = versions.pop()
    if not _OLDEST_OPSET <= opset <= _NEWEST_OPSET:
        raise InputError(f"the opset is {opset}; expected {_OLDEST_OPSET} to {_NEWEST_OPSET}")
    return opset


def _only(values: list[proto.ValueInfoProto], what: str) -> proto.ValueInfoProto:
    if len(values) != 1:
        names = [value.name for value in values[:8]]
        raise InputError(f"the graph has {len(values)} {what} {names}; expected one")
    return values[0]


def _input_shape(entry: proto.ValueInfoProto) -> Shape:
    """Return the shape of one sample: an open batch size becomes 1."""
    tensor = entry.type.tensor_type
    if (kind := type_name(tensor.elem_type)) not in ("float", "double", "float16"):
        raise InputError(f"the input {entry.name!r} has type {kind}; expected float or double")
    lengths = [dim.dim_value for dim in tensor.shape.dim]
    unknown = [k for k, length in enumerate(lengths) if length <= 0]
    in_rows = unknown == [0] and len(lengths) > 1
    in_columns = unknown == [1] and len(lengths) == 2 and lengths[0] > 1
    if not tensor.HasField("shape") or (unknown and not in_rows and not in_columns):
        shown = [dim.dim_value or dim.dim_param or "?" for dim in tensor.shape.dim]
        raise InputError(
            f"the input {entry.name!r} has shape {shown or 'unknown'}; "
            "expected every size but that of the batch to be fixed"
        )
    return tuple(max(length, 1) for length in lengths)


def _one_row(network: Network, shape: Shape) -> Network:
    """Return the network for one row, if it treats each row of its input alike and alone."""
    rows = shape[0]
    layers = []
    for W, b, f in zip(network.weights, network.biases, network.activations, strict=True):
        height, width = len(W) // rows, W.shape[1] // rows
        vectors = [b, f.lower, f.upper, f.slope]
        firsts = [v[:height] if v.ndim else v for v in vectors]
        alike = np.array_equal(W, np.kron(np.eye(rows), W[:height, :width])) and all(
            np.array_equal(v, np.tile(first, rows))
            for v, first in zip(vectors, firsts, strict=True)
            if v.ndim
        )
        if rows == 1 or not alike:
            note = f"The input of shape {shape} is read as one vector, the last index fastest."
            layers = list(zip(network.weights, network.biases, network.activations, strict=True))
            break
        layers.append((W[:height, :width], firsts[0], Activation(f.name, *firsts[1:])))
    else:
        note = f"The input of shape {shape} is a batch of {rows}; the network is that of one row."
    weights, biases, activations = zip(*layers, strict=True)
    return Network(weights, biases, activations, notes=[*network.notes, note])


class _Walk:
    """Runs the nodes in order, and keeps each tensor until its last use."""

    def __init__(
        self, graph: proto.GraphProto, opset: int, tensors: Tensors, entry: str, shape: Shape
    ) -> None:
        self.chain = Chain(math.prod(shape))
        self._graph, self._opset, self._tensors = graph, opset, tensors
        self._stored = {tensor.name: tensor for tensor in graph.initializer}
        self._values: dict[str, Value] = {entry: Signal(self.chain.pending, shape)}

    def run(self, output: str) -> Signal:
        uses, needed = Counter([output]), []
        for k, node in reversed(list(enumerate(self._graph.node, 1))):
            if any(uses[name] for name in node.output if name):
                needed.append((k, node))
                uses.update(node.input)
        for k, node in reversed(needed):
            place = f"{repr(node.name) if node.name else k} ({repr(node.op_type)[1:-1]})"
            with located(f"node {place}"):
                result = self._evaluate(node, f"Node {place}")
                uses.subtract(node.input)
                for name in node.input:
                    if not uses[name]:
                        self._values.pop(name, None)
                if isinstance(result, Activated):
                    result = self._activate(result)
                self._values[node.output[0]] = result
        if not isinstance(value := self._value(output), Signal):
            raise InputError(f"the output {output!r} does not depend on the input")
        return value

    def _value(self, name: str) -> Value:
        if name not in self._values:
            if name not in self._stored:
                raise InputError(
                    f"the tensor {name!r} is neither a dense initializer "
                    "nor the first output of an earlier node"
                )
            self._values[name] = self._tensors.read(self._stored[name])
        return self._values[name]

    def _evaluate(self, entry: proto.NodeProto, place: str) -> Value | Activated:
        if entry.domain not in _STANDARD:
            raise InputError(f"operators of the domain {entry.domain!r} are not supported")
        if entry.op_type not in _OPERATORS:
            raise InputError(
                "this operator is not supported; expected an affine one, or a piecewise-linear "
                "activation (Relu, LeakyRelu, PRelu, Clip, Abs)"
            )
        operator, most = _OPERATORS[entry.op_type]
        if len(entry.input) > most:
            raise InputError(f"it has {len(entry.input)} operands; expected at most {most}")
        node = Node(
            inputs=[self._value(name) if name else None for name in entry.input],
            attributes={a.name: self._tensors.attribute(a) for a in entry.attribute},
            n_outputs=sum(map(bool, entry.output)),
            opset=self._opset,
            note=partial(self.chain.note_folded, place),
        )
        try:
            result = operator(node)
        except InputError:
            raise
        except (ValueError, IndexError, KeyError, TypeError) as error:
            shapes = [value.shape for value in node.inputs if value is not None]
            cause = " ".join(str(error).split())
            raise InputError(f"it does not fit operands of shape {shapes}: {cause}") from None
        if node.attributes:
            raise InputError(f"the attribute {min(node.attributes)!r} is not supported")
        return result

    def _activate(self, step: Activated) -> Signal:
        """Start a new layer. Signals that are needed later cross it on linear neurons."""
        f, width = step.activation, step.signal.map.b.size
        if not f.n_relus(width):
            return step.signal
        carried = {name: v for name, v in self._values.items() if isinstance(v, Signal)}
        self.chain.pending = Affine.stacked([s.map for s in (step.signal, *carried.values())])
        if extra := self.chain.width - width:
            check_layer_size(self.chain.width, self.chain.width)
            parts = (
                np.concatenate([np.broadcast_to(part, width), np.full(extra, linear)])
                for part, linear in ((f.lower, -np.inf), (f.upper, np.inf), (f.slope, 0))
            )
            f = Activation(f"{f.name} on {width}, identity on {extra}", *parts)
        self.chain.activate(f)
        start = width
        for name, signal in carried.items():
            stop = start + signal.map.b.size
            self._values[name] = Signal(self.chain.pending.rows(range(start, stop)), signal.shape)
            start = stop
        return Signal(self.chain.pending.rows(range(width)), step.signal.shape)
