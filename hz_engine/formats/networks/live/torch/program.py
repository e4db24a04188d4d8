"""Running the graph that `torch.export` gives."""

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch.export.graph_signature import InputKind, OutputKind
from torch.fx.node import map_arg
from torch.utils._pytree import tree_leaves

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
from hz_engine.formats.networks.graph.kinks import Comparison
from hz_engine.formats.networks.graph.signals import Signal, Value
from hz_engine.formats.networks.live.torch import operators


def run(exported: Any, inputs: Sequence[Value], builder: NetworkBuilder) -> list[Any]:
    """Return each output: a `Value`, or `Unreadable`."""
    signature, given = exported.graph_signature, iter(inputs)
    for spec in signature.output_specs:
        if spec.kind != OutputKind.USER_OUTPUT:
            raise InputError(
                f"a call changes {str(spec.target).removeprefix('model.')!r}, so it is no fixed "
                "map; call model.eval(), or make that state an input"
            )
    stored = {**exported.state_dict, **exported.constants}
    starts = (
        next(given) if spec.kind == InputKind.USER_INPUT else stored[spec.target]
        for spec in signature.input_specs
    )
    values: dict[Any, Any] = {}
    *nodes, end = exported.graph.nodes
    for node in nodes:
        if node.op == "placeholder":
            values[node] = next(starts)
        elif node.users:
            place = _place(node)
            arguments, keywords = map_arg((node.args, node.kwargs), values.__getitem__)
            scale = partial(builder.scale, what=f"L{place[1:]}")
            values[node] = attempt(place, partial(_evaluate, node, arguments, keywords, scale))
    return [_output(y) for y in map_arg(end.args[0], values.__getitem__)]


def _output(y: Any) -> Any:
    if isinstance(y, torch.Tensor):
        return operators.as_value(y)
    if isinstance(y, Signal | Unreadable):
        return y
    return Unreadable(f"it gives something other than a tensor of real numbers; {ADVICE}")


def _place(node: Any) -> str:
    path, kind = [("", "forward"), *(node.meta.get("nn_module_stack") or {}).values()][-1]
    path = path.removeprefix("model").lstrip(".")
    layer = f"layer {path} ({kind.rpartition('.')[2]})" if path else "layer forward"
    return f"{layer}, {_name(node)}"


def _name(node: Any) -> str:
    return str(getattr(node.target, "__name__", node.target)).partition(".")[0]


def _evaluate(node: Any, arguments: Any, keywords: Any, scale: Any) -> Any:
    if node.target is operator.getitem and isinstance(results := arguments[0], list | tuple):
        if arguments[1] >= len(results):
            raise InputError(f"only its first output can be read; {ADVICE}")
        return results[arguments[1]]
    name, leaves = _name(node), tree_leaves((list(arguments), dict(keywords)))
    if operators.is_random(name, node.target, arguments, keywords):
        raise InputError("it is random; call model.eval(), or ask for the deterministic output")
    if name == "full_like" and isinstance(arguments[0], Signal | Comparison | Unreadable):
        return torch.full(node.meta["val"].shape, arguments[1], dtype=node.meta["val"].dtype)
    if name in operators.KEEPING and isinstance(arguments[0], Choice):
        return arguments[0]
    if failed := first_unreadable(leaves):
        return failed
    if getattr(node.target, "namespace", None) not in ("aten", "prims"):
        raise InputError(f"this operator is not one of torch's plain ones; {ADVICE}")
    if not any(isinstance(leaf, Signal | Comparison) for leaf in leaves):
        if name == "scalar_tensor" and keywords.get("dtype") in operators.PRECISE:
            # As exact as the same number is in the comparison that goes with it.
            keywords = {**keywords, "dtype": torch.float64}
        result = node.target(*arguments, **keywords)
        return result.zero_() if name.startswith("empty") else result
    result = tree_leaves(node.meta["val"])[0]
    if not operators.is_read(name):
        raise not_read("this operator")
    if result.dtype not in operators.PRECISE and name not in operators.NOT_REAL:
        raise InputError(
            f"it gives {result.dtype}, a precision that is not modelled; "
            "expected float32 or float64"
        )
    return operators.apply(name, node.target, arguments, keywords, scale)
