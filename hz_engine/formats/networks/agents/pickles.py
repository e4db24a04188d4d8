"""What a pickle says, as plain data. Nothing that it names is imported, called or built.

A pickle is a list of instructions for a stack. Those that make numbers, text and containers are
followed. One that would call something leaves a `PickledCall`, which is only a record of that.
"""

import math
import pickletools
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats.archives import unzip

#: Instructions in one pickle.
_INSTRUCTIONS = 2_000_000
_LITERAL = re.compile(
    r"(SHORT_)?BIN(UNICODE|BYTES)8?|BYTEARRAY8|BININT[12]?|INT|LONG[14]?|BINFLOAT"
)
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
_STORAGES = {"torch.FloatStorage": "<f4", "torch.DoubleStorage": "<f8"}


@dataclass(frozen=True)
class Name:
    """A class or a function, with its module."""

    text: str


@dataclass(eq=False, repr=False)
class PickledCall:
    """What calling `name` would give, once it had been given its state and its items."""

    name: str
    arguments: tuple[Any, ...]
    state: Any = None
    items: dict[Any, Any] = field(default_factory=dict)


def parse(content: bytes) -> Any:
    """Return the pickle's value. A damaged one raises any of Python's plain errors."""
    stack: list[Any] = []
    outer: list[list[Any]] = []
    memo: dict[Any, Any] = {}
    for count, (instruction, argument, _) in enumerate(pickletools.genops(content)):
        limits.check_limit(count, _INSTRUCTIONS, "instructions in a pickle")
        if (word := instruction.name) == "MARK":
            outer.append(stack)
            stack = []
        elif word in ("MEMOIZE", "BINPUT", "LONG_BINPUT"):
            memo[len(memo) if argument is None else argument] = stack[-1]
        elif word in ("BINGET", "LONG_BINGET"):
            stack.append(memo[argument])
        elif _LITERAL.fullmatch(word) or word in _CONSTANTS:
            stack.append(_CONSTANTS.get(word, argument))
        elif word == "GLOBAL":
            stack.append(Name(str(argument).replace(" ", ".")))
        elif pickletools.markobject in (taken := instruction.stack_before):
            marked, stack = stack, outer.pop()
            below = [stack.pop() for _ in range(taken.index(pickletools.markobject))]
            stack += _results(word, [*below, *marked])
        elif word == "STOP":
            break
        else:
            stack += _results(word, [stack.pop() for _ in taken][::-1])
    return stack.pop()


def _results(word: str, operands: list[Any]) -> list[Any]:
    """Return what an instruction leaves on the stack."""
    match word, operands:
        case "PROTO" | "FRAME" | "POP" | "POP_MARK", _:
            return []
        case "EMPTY_TUPLE" | "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3" | "FROZENSET", _:
            return [tuple(operands)]
        case "EMPTY_LIST" | "EMPTY_SET", _:
            return [[]]
        case "EMPTY_DICT", _:
            return [{}]
        case "STACK_GLOBAL", [str(module), str(name)]:
            return [Name(f"{module}.{name}")]
        case "REDUCE" | "NEWOBJ", [called, tuple(arguments)]:
            return [PickledCall(called.text if isinstance(called, Name) else "", arguments)]
        case "BINPERSID", [tuple(arguments)]:
            return [PickledCall("storage", arguments)]
        case "BUILD", [PickledCall() as call, state]:
            call.state = state
            return [call]
        case "APPEND" | "APPENDS" | "ADDITEMS", [target, *entries]:
            if not isinstance(target, PickledCall):
                target.extend(entries)
            return [target]
        case "SETITEM" | "SETITEMS", [target, *entries]:
            items = target.items if isinstance(target, PickledCall) else target
            for key, value in zip(entries[::2], entries[1::2], strict=True):
                # Hashing a tuple could take for ever, if it holds another many times over.
                items[object() if isinstance(key, tuple) else key] = value
            return [target]
    raise InputError(f"a pickle in it has the instruction {word}, which is not read there")


def mapping(value: Any) -> dict[Any, Any]:
    """Return a dictionary, which may be an ordered one in a pickle."""
    if isinstance(value, PickledCall) and value.name == "collections.OrderedDict":
        value = None if any(value.arguments) else value.items
    if not isinstance(value, dict):
        raise InputError(f"found {attributes(value)[0]}; expected a dictionary")
    return value


def attributes(value: Any) -> tuple[str, dict[str, Any]]:
    """Return the full name of an object's class and its attributes, live or in a pickle."""
    if isinstance(value, PickledCall):
        return value.name[:100], value.state if isinstance(value.state, dict) else {}
    return f"{type(value).__module__}.{type(value).__name__}", getattr(value, "__dict__", {})


def array(value: Any) -> NDArray[Any]:
    """Return real numbers, which may be a numpy array or a numpy scalar in a pickle."""
    if isinstance(value, np.ndarray | np.generic | int | float):
        return np.asarray(value)
    if isinstance(value, PickledCall) and value.name.startswith("numpy."):
        match value.name.rpartition(".")[2], value.arguments, value.state:
            case "_frombuffer", (data, kind, shape, "C" | "F" as order), None:
                return np.frombuffer(data, _dtype(kind)).reshape(shape, order=order)
            case "_reconstruct", _, (_, shape, kind, by_columns, data):
                flat = np.frombuffer(data, _dtype(kind))
                return flat.reshape(shape, order="F" if by_columns else "C")
            case "scalar", (kind, data), None:
                return np.frombuffer(data, _dtype(kind)).reshape(())
    raise InputError(f"found {attributes(value)[0]}; expected an array of numbers")


def _dtype(kind: Any) -> np.dtype[Any]:
    match kind:
        case PickledCall("numpy.dtype", (str(code), *_), (_, "<" | ">" | "|" as order, *_)):
            if re.fullmatch("[biuf][1248]", code):
                return np.dtype(f"{order}{code}")
    raise InputError("an array in it does not hold real numbers")


def tensors(content: bytes) -> dict[str, Any]:
    """Return the state dictionary that `torch.save` wrote, each entry for `tensor` to read."""
    if not content.startswith(b"PK"):
        raise InputError("its weights are in the format of PyTorch before 1.6; save it again")
    members = {name.partition("/")[2]: data for name, data in unzip(content).items()}
    if members.get("byteorder", b"little") != b"little":
        raise InputError("its weights were saved on a big-endian machine")
    return {name: (each, members) for name, each in mapping(parse(members["data.pkl"])).items()}


def tensor(entry: tuple[Any, dict[str, bytes]]) -> NDArray[Any]:
    match entry[0]:
        case PickledCall(
            "torch._utils._rebuild_tensor_v2",
            (
                PickledCall("storage", (_, Name(kind), str(key), *_)),
                int(first),
                shape,
                strides,
                _,
                _,
            ),
        ) if kind in _STORAGES:
            stored = np.frombuffer(entry[1][f"data/{key}"], _STORAGES[kind])
            if not all(isinstance(n, int) and n >= 0 for n in (first, *shape, *strides)):
                raise InputError("its shape is damaged")
            limits.check_limit(math.prod(shape), limits.WEIGHTS, "entries in one tensor")
            steps = zip(np.indices(shape, sparse=True), strides, strict=True)
            return np.asarray(stored[sum((index * step for index, step in steps), first)])
    raise InputError("it is not a plain tensor of float32 or float64")
