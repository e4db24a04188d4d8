"""TorchScript modules, which `torch.export` cannot enter. One call is recorded for it instead."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch.fx.experimental.proxy_tensor import make_fx

from hz_engine.errors import InputError

#: What a record of the tensor operations would miss.
_HIDDEN = {
    "prim::SetAttr": "a call changes one of its attributes, so it is no fixed map",
    "prim::tolist": "it turns a tensor into a list",
    "prim::PythonOp": "it calls a Python function",
    "prim::fork": "it forks",
}


def within(model: Any) -> list[Any]:
    return [each for each in model.modules() if isinstance(each, torch.jit.ScriptModule)]


def recorded(model: Any, examples: Sequence[Any]) -> Any:
    """Return a plain module that does what a call of this one does, at any input of these shapes.

    The recorder fails where a value of a tensor would choose the path.
    """
    for script in within(model):
        for node in _nodes(script.inlined_graph) if hasattr(script, "forward") else ():
            if node.kind() in _HIDDEN:
                raise InputError(f"its TorchScript cannot be followed: {_HIDDEN[node.kind()]}")
    # An optimised script may run kernels of its own, which the recorder does not see.
    jit: Any = torch.jit
    with jit.optimized_execution(False):
        return make_fx(model)(*examples)


def _nodes(block: Any) -> Iterator[Any]:
    for node in block.nodes():
        yield node
        for inner in node.blocks():
            yield from _nodes(inner)
