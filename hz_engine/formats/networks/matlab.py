"""MATLAB's .mat files, versions 5 to 7."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats.networks.variables import network_of
from hz_engine.networks.network import Network

# Types of data element.
_NUMERIC = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_TEXT = {1, 2, 4, 16, 17, 18}
_MATRIX, _COMPRESSED = 14, 15
# Classes of array.
_CELL, _CHAR, _NUMBERS = 1, 4, range(6, 16)
_OTHERS = {2: "a struct", 3: "an object", 5: "sparse", 16: "a function", 17: "an object"}
_COMPLEX = 0x800
_DAMAGED = "the file is truncated or damaged"


def read(content: bytes, path: Path) -> Network:
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(content[124:128])
    if order is None:
        found = (
            "version 7.3" if content.startswith(b"MATLAB 7.3") else "damaged, or in another form"
        )
        raise InputError(f"the file is {found}; save it with save(filename, ..., '-v7')")
    _check_file(memoryview(content)[128:], order)
    with warnings.catch_warnings():
        # scipy only warns of a variable that it cannot read, or that is there twice.
        warnings.simplefilter("error")
        variables = loadmat(io.BytesIO(content))
    return network_of({name: v for name, v in variables.items() if not name.startswith("__")})


def _check_file(data: memoryview, order: str) -> None:
    """Check the structure and the sizes: scipy trusts both, and can crash the process on them."""
    unpacked = 0
    for kind, body in _elements(data, order):
        parts = [(kind, body)]
        if kind == _COMPRESSED:
            (declared,) = struct.unpack_from(
                order + "I", zlib.decompressobj().decompress(body, 8), 4
            )
            unpacked += declared
            limits.check_limit(unpacked, limits.UNPACKED_BYTES, "bytes when unpacked")
            stream = zlib.decompressobj()
            parts = list(_elements(memoryview(stream.decompress(body, declared + 16)), order))
            if not stream.eof or len(parts) != 1:
                raise InputError(_DAMAGED)
        _check_array(*parts[0], order, None, 1)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        if at + 8 > len(data):
            raise InputError(_DAMAGED)
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # Up to four bytes share their tag.
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, end = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(data)):
            raise InputError(_DAMAGED)
        yield kind, data[start : start + size]
        at = end


def _check_array(kind: int, body: memoryview, order: str, name: str | None, depth: int) -> None:
    limits.check_limit(depth, limits.NESTING, "levels of nested cells")
    if kind == _MATRIX and name is not None and not body:
        return
    parts = list(_elements(body, order)) if kind == _MATRIX else []
    if len(parts) < 3 or len(parts[0][1]) != 8:
        raise InputError(_DAMAGED)
    (flags,) = struct.unpack_from(order + "I", parts[0][1])
    category, contents = flags & 0xFF, parts[3:]
    name = name or bytes(parts[1 if category == 17 else 2][1]).decode("latin-1")
    if category in _OTHERS or flags & _COMPLEX:
        raise InputError(
            f"the variable {name[:63]!r} is {_OTHERS.get(category, 'complex')}; "
            "expected real dense matrices, text, or cell arrays of them"
        )
    size = math.prod(
        np.frombuffer(parts[1][1], order + "u4", min(len(parts[1][1]) // 4, 64)).tolist()
    )
    limits.check_limit(size, limits.WEIGHTS, f"entries in {name[:63]!r}")
    if category == _CELL and len(contents) == size:
        for cell in contents:
            _check_array(*cell, order, name, depth + 1)
        return
    types = _TEXT if category == _CHAR else _NUMERIC if category in _NUMBERS else set()
    if len(contents) != 1 or contents[0][0] not in types or len(contents[0][1]) < size:
        raise InputError(_DAMAGED)
