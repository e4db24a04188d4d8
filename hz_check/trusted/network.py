"""Reading an ONNX model, node by node. No weights are multiplied or added to each other."""

import importlib.util
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import numpy as np

from hz_check.trusted.claim import MOST_NUMBERS, Affine, Clip, Floats, Ints, UnreadableError, append
from hz_check.trusted.files import content, reading

#: By ONNX's number for a type: numpy's name, and the field that holds values unless they are raw.
_TYPES = {1: ("<f4", "float_data"), 7: ("<i8", "int64_data"), 11: ("<f8", "double_data")}


@dataclass(frozen=True, eq=False)
class Signal:
    """A tensor that depends on the input. Its entries are these places in a value of the step.

    It is no tuple, so that numpy never takes it for an array of numbers.
    """

    value: int
    size: int
    places: Ints

    @classmethod
    def of(cls, value: int, shape: Sequence[int]) -> "Signal":
        return cls(value, size := math.prod(shape), np.arange(_limited(size)).reshape(shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape


class Model:
    """A network with one input. `outputs` chooses among several, by name or position."""

    def __init__(self, path: Path, outputs: Any = None) -> None:
        self._path = path
        with reading(path):
            self._graph = graph = _parsed(content(path, 512))
            self._constants = {each.name: _array(each) for each in graph.initializer}
            inputs = [each for each in graph.input if each.name not in self._constants]
            names = [each.name for each in graph.output]
            if len(self._constants) < len(graph.initializer):
                raise UnreadableError("two initializers have the same name")
            if len(inputs) != 1 or (outputs is None and len(names) != 1):
                raise UnreadableError("certificates need one input, and one output or `outputs`")
            chosen = outputs if isinstance(outputs, list) else [0 if outputs is None else outputs]
            self._outputs = [dict(enumerate(names)).get(k) if type(k) is int else k for k in chosen]
            if not chosen or any(each not in names for each in self._outputs):
                raise UnreadableError(f"`outputs` is not a choice among {names}")
            self._input, tensor = inputs[0].name, inputs[0].type.tensor_type
            sizes = [each.dim_value for each in tensor.shape.dim]
            self._shape = [max(sizes[0], 1), *sizes[1:]]
            if tensor.elem_type not in (1, 11) or min(self._shape) < 1:
                raise UnreadableError(
                    "its input is not of floats, with one size for each later axis"
                )
            self.n_inputs = _limited(math.prod(self._shape))

    def apply(self, operations: list[Affine | Clip], source: int) -> tuple[int, int]:
        """Add the network to a step, fed with a value. Return its output's number and size."""
        known = self._constants | {self._input: Signal.of(source, self._shape)}
        build = _Builder(operations, known[self._input])
        for node in self._graph.node:
            with reading(f"{self._path}: the {node.op_type} node {node.name!r}"):
                if node.domain not in ("", "ai.onnx") or len(node.output) != 1:
                    raise UnreadableError("certificates do not cover it")
                given = {each.name: _attribute(each) for each in node.attribute}
                operands = [known[name] if name else None for name in node.input]
                result = build.node(node.op_type, operands, given)
                if given or node.output[0] in known:
                    raise UnreadableError(
                        f"certificates do not cover {[*given] or 'its name twice'}"
                    )
                known[node.output[0]] = result
        with reading(self._path):
            output = build.joined([known[name] for name in self._outputs], None)
            return build.flat(output), output.places.size


class _Builder:
    """An operand is a `Signal` or a constant array."""

    def __init__(self, operations: list[Affine | Clip], input_: Signal) -> None:
        self._operations, self._input = operations, input_

    def node(self, kind: str, operands: list[Any], given: dict[str, Any]) -> Any:
        """Return the node's result, and remove from `given` the attributes that were heeded."""
        match kind, operands:
            case "Constant", []:
                return given.pop("value")
            case "Identity", [x]:
                return x
            case "Cast", [Signal() as x] if given.pop("to") in (1, 11):
                return x
            case "Flatten" | "Reshape" | "Transpose" | "Squeeze" | "Unsqueeze", [x, *rest]:
                if isinstance(x, Signal):
                    return replace(x, places=_moved(kind, x.places, rest, given))
                return _moved(kind, x, rest, given)
            case "Concat", _:
                return self.joined(operands, given.pop("axis"))
            case "Add" | "Sub", [a, b]:
                return self.sum((1, a), (1 if kind == "Add" else -1, b))
            case "Neg", [x]:
                return self.sum((-1, x))
            case ("Mul", [Signal() as x, np.ndarray() as k] | [np.ndarray() as k, Signal() as x]):
                return self.sum((k, x))
            case "Div", [Signal() as x, np.ndarray() as k] if k.all():
                return self.sum((1 / k, x))
            case "MatMul", [a, b]:
                return self.product(a, b)
            case "Gemm", [a, b, *bias] if len(bias) < 2 and len(a.shape) == len(b.shape) == 2:
                a = self.node("Transpose", [a], {}) if given.pop("transA", 0) else a
                b = self.node("Transpose", [b], {}) if given.pop("transB", 0) else b
                alpha, beta = given.pop("alpha", 1), given.pop("beta", 1)
                terms = [(beta, each) for each in bias if each is not None]
                if alpha == beta == 1 and terms and isinstance(terms[0][1], np.ndarray):
                    return self.product(a, b, terms[0][1])
                return self.sum((alpha, self.product(a, b)), *terms)
            case "Relu", [x]:
                return self.clip(x, 0, np.inf)
            case "LeakyRelu", [x]:
                leak, relu = given.pop("alpha", float(np.float32(0.01))), self.clip(x, 0, np.inf)
                return self.sum((1, relu), (leak, x), (-leak, relu))
            case "Abs", [x]:
                return self.sum((2, self.clip(x, 0, np.inf)), (-1, x))
            case "Max" | "Min", [Signal() as x, np.ndarray() as k] if k.ndim <= len(x.shape):
                return self.clip(x, *((k, np.inf) if kind == "Max" else (-np.inf, k)))
            case "Max", [a, b]:
                return self.sum((1, b), (1, self.clip(self.sum((1, a), (-1, b)), 0, np.inf)))
            case "Min", [a, b]:
                return self.sum((1, b), (1, self.clip(self.sum((1, a), (-1, b)), -np.inf, 0)))
            case "Clip", [x, *limits] if len(limits) < 3 and Signal not in map(type, limits):
                lower, upper = [*limits, None, None][:2]
                lower = given.pop("min", -np.inf) if lower is None else lower
                return self.clip(x, lower, given.pop("max", np.inf) if upper is None else upper)
        raise UnreadableError("certificates do not cover it")

    def flat(self, x: Signal) -> int:
        """Return a value that has just the entries of the signal, in their order."""
        if np.array_equal(x.places.ravel(), np.arange(x.size)):
            return x.value
        _limited(x.places.size * x.size)
        choice = (x.places.reshape(-1, 1) == np.arange(x.size)).astype(np.float64)
        return append(self._operations, Affine([(choice, x.value)], np.zeros(len(choice))))

    def signal(self, x: Any) -> Signal:
        """Make a constant a value too, with the weight 0 on the network's input."""
        if isinstance(x, Signal):
            return x
        _limited(x.size * self._input.size)
        return self._affine([(np.zeros((x.size, self._input.size)), self._input.value)], x, x.shape)

    def sum(self, *terms: tuple[Any, Any]) -> Signal:
        """Return the sum of each factor times its operand. One constant may be the bias."""
        shapes = [np.shape(k) for k, _ in terms] + [x.shape for _, x in terms]
        _limited(math.prod(shape := np.broadcast_shapes(*shapes)))
        scaled, bias = [], None
        for k, x in terms:
            if isinstance(x, np.ndarray) and bias is None and abs(k) == 1 and len(terms) > 1:
                bias = k * x
            else:
                x = self.signal(x)
                x = replace(x, places=np.broadcast_to(x.places, shape))
                scaled.append((_spread(k, shape), self.flat(x)))
        return self._affine(scaled, 0 if bias is None else bias, shape)

    def product(self, a: Any, b: Any, bias: Any = 0) -> Signal:
        if isinstance(a, Signal) and isinstance(b, np.ndarray) and a.shape[-1:] == b.shape[:-1]:
            x, copies, shape = a, math.prod(a.shape[:-1]), (*a.shape[:-1], b.shape[1])
            _limited(copies * copies * b.size)
            factors = np.eye(copies), b.T
        elif isinstance(b, Signal) and isinstance(a, np.ndarray) and a.shape[1:] == b.shape[:1]:
            x, (copies,), shape = b, b.shape[1:] or (1,), (len(a), *b.shape[1:])
            _limited(copies * copies * a.size)
            factors = a, np.eye(copies)
        else:
            raise UnreadableError("certificates need a product of a signal and a constant matrix")
        return self._affine([(np.kron(*factors).astype(np.float64), self.flat(x))], bias, shape)

    def clip(self, x: Any, lower: Any, upper: Any) -> Signal:
        limits = _spread(lower, x.shape), _spread(upper, x.shape)
        if not ((limits[0] <= limits[1]) & (limits[0] < np.inf) & (limits[1] > -np.inf)).all():
            raise UnreadableError("its limits are out of order")
        return Signal.of(
            append(self._operations, Clip(self.flat(self.signal(x)), *limits)), x.shape
        )

    def joined(self, operands: list[Any], axis: int | None) -> Signal:
        parts = [self.signal(x) for x in operands]
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0] + [x.size for x in parts])
        moved = [x.places + start for x, start in zip(parts, starts, strict=False)]
        places = np.concatenate(moved, axis)
        _limited(places.size * int(starts[-1]))
        blocks = np.hsplit(1.0 * (places.reshape(-1, 1) == np.arange(starts[-1])), starts[1:-1])
        return self._affine(
            [(W, x.value) for W, x in zip(blocks, parts, strict=True)], 0, places.shape
        )

    def _affine(self, terms: list[tuple[Floats, int]], bias: Any, shape: Sequence[int]) -> Signal:
        return Signal.of(append(self._operations, Affine(terms, _spread(bias, shape))), shape)


def _moved(kind: str, x: Any, rest: list[Any], given: dict[str, Any]) -> Any:
    """Return the same entries in another shape or order."""
    match kind, rest:
        case "Flatten", []:
            return x.reshape(math.prod(x.shape[: given.pop("axis", 1)]), -1)
        case "Transpose", []:
            return x.transpose(given.pop("perm", None))
        case "Reshape", [np.ndarray() as shape]:
            given.pop("allowzero", 0)  # It matters only to a tensor with no entries.
            return x.reshape([size or x.shape[k] for k, size in enumerate(shape.tolist())])
        case "Squeeze" | "Unsqueeze", [] | [np.ndarray()]:
            axes = rest[0].tolist() if rest else given.pop("axes", None)
            change: Any = np.squeeze if kind == "Squeeze" else np.expand_dims
            # Runtimes differ on what an empty list means.
            if axes != []:
                return change(x, None if axes is None else tuple(axes))
    raise UnreadableError("certificates do not cover it")


def _spread(value: Any, shape: Sequence[int]) -> Floats:
    return np.broadcast_to(np.asarray(value, np.float64), shape).ravel()


def _limited(size: int) -> int:
    if not 0 < size <= MOST_NUMBERS // 4:
        raise UnreadableError("it has an empty tensor, or one that is too large")
    return size


def _array(tensor: Any) -> Any:
    if tensor.data_type not in _TYPES or tensor.data_location:
        raise UnreadableError(
            f"{tensor.name!r} is not of float, double or int64 in the file itself"
        )
    kind, field = _TYPES[tensor.data_type]
    raw = tensor.raw_data
    values = np.frombuffer(raw, kind) if raw else np.array(getattr(tensor, field), kind)
    return values.astype(np.int64 if kind == "<i8" else np.float64).reshape(tuple(tensor.dims))


def _attribute(attribute: Any) -> Any:
    if attribute.type == attribute.TENSOR:
        return _array(attribute.t)
    values = {attribute.FLOAT: attribute.f, attribute.INT: attribute.i}
    return (values | {attribute.INTS: list(attribute.ints)})[attribute.type]


def _parsed(data: bytes) -> Any:
    from google.protobuf.message import DecodeError

    try:
        model = _schema().ModelProto.FromString(data)
    except DecodeError:
        raise UnreadableError("it is not an ONNX model") from None
    if model.functions:
        raise UnreadableError("it defines functions, which certificates do not cover")
    return model.graph


@cache
def _schema() -> Any:
    """Load ONNX's message classes alone: the whole package takes longer than most checks."""
    package: Any = importlib.util.find_spec("onnx")
    spec: Any = PathFinder.find_spec("onnx.onnx_ml_pb2", package.submodule_search_locations)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module
