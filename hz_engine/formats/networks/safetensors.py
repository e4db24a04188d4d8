"""The safetensors format: the length of a header, that header in JSON, and the tensors' bytes."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hz_engine import limits
from hz_engine.errors import InputError, located
from hz_engine.formats.matrices.workspace import Array, Struct, Unread, Value
from hz_engine.formats.networks import state_dict
from hz_engine.model.network import Network

_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2"}


def read(content: bytes, path: Path, variable: str | None = None) -> Network:
    length = int.from_bytes(content[:8], "little")
    if 8 + length > len(content):
        raise InputError("damaged, or not a safetensors file: its header is longer than it is")
    limits.check_limit(length, limits.TEXT_BYTES, "bytes in the header")
    header = json.loads(content[8 : 8 + length], object_pairs_hook=_distinct)
    metadata, body = header.pop("__metadata__", None) or {}, memoryview(content)[8 + length :]
    variables: Struct = {}
    for name, entry in header.items():
        with located(f"the tensor {name[:80]!r}"):
            variables[name] = _tensor(entry, body)
    for key in metadata.keys() & state_dict.LISTS:
        variables[key] = Array((), np.array(metadata[key], str).copy, is_text=True)
    return state_dict.network_of(variables, variable)


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise InputError("its header has a name twice")
    return found


def _tensor(entry: dict[str, Any], body: memoryview) -> Value:
    kind, shape, (start, end) = entry["dtype"], tuple(entry["shape"]), entry["data_offsets"]
    if kind not in _TYPES:
        return Unread(f"of type {str(kind)[:20]}")
    if not all(isinstance(n, int) and n >= 0 for n in (*shape, start, end)):
        raise InputError("its shape or its place is damaged")
    if end > len(body) or end - start != math.prod(shape) * np.dtype(_TYPES[kind]).itemsize:
        raise InputError(f"it is cut short, or holds more than its shape {shape}")

    def load() -> NDArray[Any]:
        entries = np.frombuffer(body[start:end], _TYPES[kind]).reshape(shape)
        # bfloat16 is the upper half of float32.
        return (entries.astype("<u4") << 16).view("<f4") if kind == "BF16" else entries

    return Array(shape, load)
