"""Running the nodes of a graph in order, with the functions and the subgraphs that they call."""

from collections import ChainMap, Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.builder import (
    ADVICE,
    Choice,
    NetworkBuilder,
    Unreadable,
    attempt,
    first_unreadable,
    not_read,
)
from hz_engine.formats.networks.graph.signals import Shape, combined
from hz_engine.formats.networks.onnx import operators, reference, shapes
from hz_engine.formats.networks.onnx.node import OnnxNode
from hz_engine.formats.networks.onnx.schema import proto
from hz_engine.formats.networks.onnx.tensors import Tensors
from hz_engine.formats.networks.onnx.versions import check_version, opsets_of

_STORED = proto.TensorProto, proto.SparseTensorProto


def stored(graph: proto.GraphProto) -> list[tuple[str, Any]]:
    dense = [(tensor.name, tensor) for tensor in graph.initializer]
    return [*dense, *((tensor.values.name, tensor) for tensor in graph.sparse_initializer)]


@dataclass(frozen=True)
class OnnxScope:
    """The tensors that a node can see. An initializer is read at its first use."""

    #: By domain; the standard one is "".
    opsets: dict[str, int]
    values: ChainMap[str, Any] = field(default_factory=ChainMap)
    #: The attributes with which the enclosing function was called.
    arguments: dict[str, proto.AttributeProto] = field(default_factory=dict)
    depth: int = 0

    @property
    def main(self) -> bool:
        return self.depth == 1


class Walk:
    def __init__(
        self,
        model: proto.ModelProto,
        tensors: Tensors,
        builder: NetworkBuilder,
        precision: np.dtype[Any],
    ) -> None:
        self._functions = {(f.domain, f.name, f.overload): f for f in model.functions}
        self._tensors, self._builder, self._precision = tensors, builder, precision
        self._model, self._steps = model, 0

    @cached_property
    def _shapes(self) -> dict[str, Shape]:
        return shapes.inferred(self._model, self._builder.inputs)

    def graph(
        self,
        graph: proto.GraphProto,
        outer: OnnxScope,
        inputs: Iterable[tuple[str, Any]] = (),
        outputs: Sequence[str] | None = None,
    ) -> list[Any]:
        """Return the outputs of a graph, any of which may be `Unreadable`."""
        names = [value.name for value in graph.output] if outputs is None else outputs
        return self._run(graph.node, outer, [*stored(graph), *inputs], names)

    def _run(
        self,
        nodes: Sequence[proto.NodeProto],
        outer: OnnxScope,
        given: list[tuple[str, Any]],
        outputs: Sequence[str],
    ) -> list[Any]:
        """Run the nodes that the outputs need, and keep each tensor until its last use."""
        limits.check_limit(outer.depth, limits.NESTING, "levels of functions and subgraphs")
        self._steps += 1 + len(nodes)
        limits.check_limit(self._steps, limits.NODES, "nodes, with functions and loops written out")
        names = [name for name, _ in given] + [name for n in nodes for name in n.output if name]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"the tensor {repeated[0]!r} is defined twice")
        own = dict(given)
        scope = replace(outer, values=outer.values.new_child(own), depth=outer.depth + 1)
        uses, needed = Counter(outputs), []
        for k, node in reversed(list(enumerate(nodes, 1))):
            if any(uses[name] for name in node.output if name):
                needed.append((k, node))
                uses.update(_reads(node))
        for k, node in reversed(needed):
            place = f"{repr(node.name) if node.name else k} ({repr(node.op_type)[1:-1]})"
            result = attempt(f"node {place}", partial(self._evaluate, node, scope, place))
            results = result if isinstance(result, tuple) else (result,)
            absent = Unreadable(f"node {place}: only its first output can be read; {ADVICE}")
            for position, name in enumerate(node.output):
                rest = first_unreadable([result]) or absent
                own[name] = results[position] if position < len(results) else rest
            uses.subtract(reads := _reads(node))
            for name in reads:
                if not uses[name]:
                    own.pop(name, None)
        return [self._value(name, scope) for name in outputs]

    def _value(self, name: str, scope: OnnxScope) -> Any:
        home = next((values for values in scope.values.maps if name in values), None)
        if home is None:
            raise InputError(
                f"the tensor {name!r} is neither an initializer nor the output of an earlier node"
            )
        if isinstance(home[name], _STORED):
            home[name] = self._tensors.read(home[name])
        return home[name]

    def _evaluate(self, entry: proto.NodeProto, scope: OnnxScope, place: str) -> Any:
        entry, kind = _bound(entry, scope), entry.op_type
        inputs = [self._value(name, scope) if name else None for name in entry.input]
        table = operators.DOMAINS.get(entry.domain)
        if (function := self._functions.get((entry.domain, kind, entry.overload))) is not None:
            if table is not None:
                raise InputError("the file has a function that redefines it; rename the function")
            return self._call(function, entry, inputs, scope)
        if table is not None and kind in reference.RANDOM:
            raise InputError("it is random; export the model's deterministic form")
        if table is operators.STANDARD and inputs and isinstance(inputs[0], Unreadable):
            if isinstance(inputs[0], Choice) and _keeps_an_index(entry):
                return inputs[0]
            if kind in ("Shape", "Size") and scope.main and entry.input[0] in self._shapes:
                inputs[0] = np.broadcast_to(np.float32(0), self._shapes[entry.input[0]])
        if failed := first_unreadable(inputs):
            return failed
        if table is None:
            raise InputError(
                f"operators of the domain {entry.domain!r} are not supported; export the model "
                "with standard operators, before any runtime optimises it"
            )
        if table is operators.STANDARD and kind in ("If", "Loop"):
            check_version(entry, scope.opsets)
            operator = partial(self._branch if kind == "If" else self._loop, scope=scope)
            return _applied(operator, self._node(entry, inputs, scope, place))
        if kind not in operators.GENERAL and _are_constant(inputs):
            seen = {n: self._value(n, scope) for n in _reads(entry) if n and n in scope.values}
            if _are_constant(list(seen.values())):
                return reference.folded(entry, scope.opsets[""], seen)
        if (found := operators.find(table, kind)) is None:
            raise not_read("this operator")
        check_version(entry, scope.opsets)
        plain, most = found
        if len(inputs) > most:
            raise InputError(f"it has {len(inputs)} operands; expected at most {most}")
        return _applied(plain, self._node(entry, inputs, scope, place))

    def _node(
        self, entry: proto.NodeProto, inputs: list[Any], scope: OnnxScope, place: str
    ) -> OnnxNode:
        attributes = {a.name: self._tensors.attribute(a) for a in entry.attribute}
        if len(attributes) < len(entry.attribute):
            raise InputError("it has one attribute twice")
        note = partial(self._builder.note_folded, f"Node {place}")
        return OnnxNode(entry, inputs, attributes, scope.opsets[""], self._precision, note)

    def _call(
        self,
        function: proto.FunctionProto,
        entry: proto.NodeProto,
        inputs: list[Any],
        outer: OnnxScope,
    ) -> tuple[Any, ...]:
        if len(inputs) > len(function.input) or len(entry.output) > len(function.output):
            raise InputError("it has more operands or outputs than its function")
        given = [*inputs, *[None] * len(function.input)]
        arguments = {a.name: a for a in (*function.attribute_proto, *entry.attribute)}
        opsets = opsets_of(function.opset_import, outer.opsets)
        scope = OnnxScope(opsets, arguments=arguments, depth=outer.depth)
        operands = list(zip(function.input, given, strict=False))
        return tuple(self._run(function.node, scope, operands, function.output))

    def _branch(self, node: OnnxNode, scope: OnnxScope) -> tuple[Any, ...]:
        yes, no = node.attributes.pop("then_branch"), node.attributes.pop("else_branch")
        return tuple(self.graph(yes if _holds(node.operand(0)) else no, scope))

    def _loop(self, node: OnnxNode, scope: OnnxScope) -> tuple[Any, ...]:
        body, state = node.attributes.pop("body"), node.inputs[2:]
        most = node.constant(0).item() if node.given(0) else np.inf
        going = node.inputs[1] if node.given(1) else np.array(True)
        records: list[list[Any]] = []
        while len(records) < most and _holds(going):
            given = np.array(len(records), np.int64), going, *state
            inputs = zip((value.name for value in body.input), given, strict=True)
            going, *results = self.graph(body, scope, inputs)
            if failed := next((y for y in results if isinstance(y, Unreadable)), None):
                raise InputError(failed.reason)
            state = results[: len(state)]
            records.append(results[len(state) :])
        series = zip(*records, strict=True)
        return *state, *(combined(each, lambda *parts: np.stack(parts)) for each in series)


def _applied(operator: Any, node: OnnxNode) -> Any:
    result = operator(node)
    if node.attributes:
        raise InputError(f"the attribute {min(node.attributes)!r} is not supported")
    return result


def _keeps_an_index(entry: proto.NodeProto) -> bool:
    wide = proto.TensorProto.INT32, proto.TensorProto.INT64, proto.TensorProto.FLOAT
    casts = entry.op_type == "Cast" and any(a.name == "to" and a.i in wide for a in entry.attribute)
    return casts or entry.op_type in operators.KEEPING


def _holds(condition: object) -> bool:
    if not isinstance(condition, np.ndarray):
        raise InputError("its condition depends on the input; write it with Max, Min or Clip")
    return bool(condition.item())


def _are_constant(values: list[Any]) -> bool:
    return all(
        _are_constant(v) if isinstance(v, list) else v is None or isinstance(v, np.ndarray)
        for v in values
    )


def _reads(entry: proto.NodeProto) -> list[str]:
    """Return the names that a node reads, itself or in its subgraphs."""
    nodes = entry, *reference.inner_nodes(entry)
    ends = [value.name for node in nodes for a in node.attribute for value in a.g.output]
    return [name for node in nodes for name in node.input] + ends


def _bound(entry: proto.NodeProto, scope: OnnxScope) -> proto.NodeProto:
    """Return a node of a function with the caller's attributes in the place of its references."""
    if not any(attribute.ref_attr_name for attribute in entry.attribute):
        return entry
    bound = proto.NodeProto()
    bound.CopyFrom(entry)
    bound.ClearField("attribute")
    for attribute in entry.attribute:
        reference_name = attribute.ref_attr_name
        if (
            given := scope.arguments.get(reference_name) if reference_name else attribute
        ) is not None:
            bound.attribute.append(given)
            bound.attribute[-1].name = attribute.name
    return bound
