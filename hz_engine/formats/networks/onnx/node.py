"""What an operator is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.builder import ADVICE
from hz_engine.formats.networks.graph.kinks import Comparison
from hz_engine.formats.networks.graph.signals import Constant, Signal, Value
from hz_engine.formats.networks.onnx.schema import proto
from hz_engine.numerics.arrays import Floats, numbers


@dataclass(frozen=True, eq=False)
class OnnxNode:
    """A node's operands. An operator pops the attributes it knows; any that is left is refused."""

    entry: proto.NodeProto
    #: Each is a `Value`, a `Comparison`, a list for a sequence, or None if it is left out.
    inputs: list[Any]
    attributes: dict[str, Any]
    opset: int
    #: The type of the model's inputs, which stands for that of every signal.
    precision: np.dtype[Any]
    #: Takes the formula of a normalisation that was folded into the weights.
    note: Callable[[str], None]

    @property
    def n_outputs(self) -> int:
        return sum(map(bool, self.entry.output))

    def text(self, attribute: str, default: str) -> str:
        return str(self.attributes.pop(attribute, default.encode()).decode())

    def given(self, k: int) -> bool:
        return k < len(self.inputs) and self.inputs[k] is not None

    def operand(self, k: int) -> Any:
        if not self.given(k):
            raise InputError(f"operand {k + 1} is missing")
        return self.inputs[k]

    def value(self, k: int) -> Value:
        if isinstance(self.operand(k), Comparison):
            raise InputError(f"operand {k + 1} is a comparison, which jumps; {ADVICE}")
        if isinstance(self.operand(k), list):
            raise InputError(f"operand {k + 1} is a sequence; expected a tensor")
        value: Value = self.inputs[k]
        return value

    def values(self) -> list[Value]:
        return [self.value(k) for k in range(len(self.inputs))]

    def sequence(self, k: int) -> list[Value]:
        if not isinstance(entries := self.operand(k), list):
            raise InputError(f"operand {k + 1} is a tensor; expected a sequence")
        return entries

    def constant(self, k: int) -> Constant:
        if isinstance(value := self.value(k), Signal):
            raise InputError(f"operand {k + 1} depends on the input; expected a constant")
        return value

    def floats(self, k: int, *, infinite: bool = False) -> Floats:
        return numbers(self.constant(k), f"operand {k + 1}", infinite=infinite)

    def signal(self, k: int) -> Signal:
        if not isinstance(value := self.value(k), Signal):
            raise InputError(f"operand {k + 1} is a constant; expected it to depend on the input")
        return value

    def integers(self, k: int, attribute: str) -> list[int] | None:
        """Return what is an attribute in old opsets and operand k in new ones, if it is given."""
        if self.given(k):
            return [int(entry) for entry in self.constant(k).ravel()]
        return list(self.attributes.pop(attribute)) if attribute in self.attributes else None
