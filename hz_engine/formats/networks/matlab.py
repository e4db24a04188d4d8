"""MATLAB's .mat files, versions 5 to 7."""

import io
import math
import struct
import warnings
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats import matfile
from hz_engine.formats.networks.variables import network_of
from hz_engine.networks.network import Network

# Types of data that text is stored as.
_TEXT = {1, 2, 4, 16, 17, 18}
# Classes of array.
_CELL, _CHAR = 1, 4
_OTHERS = {2: "a struct", 3: "an object", 5: "sparse", 16: "a function", 17: "an object"}


def read(content: bytes, path: Path, variable: str | None = None) -> Network:
    order = matfile.byte_order(content)
    if order is None:
        found = (
            "version 7.3" if content.startswith(b"MATLAB 7.3") else "damaged, or in another form"
        )
        raise InputError(f"the file is {found}; save it with save(filename, ..., '-v7')")
    for body in matfile.variables(content, order):
        _check_array(matfile.MATRIX, body, order, None, 1)
    with warnings.catch_warnings():
        # scipy only warns of a variable that it cannot read, or that is there twice.
        warnings.simplefilter("error")
        variables = loadmat(io.BytesIO(content))
    return network_of(
        {name: v for name, v in variables.items() if not name.startswith("__")}, variable
    )


def _check_array(kind: int, body: memoryview, order: str, name: str | None, depth: int) -> None:
    """Check the structure and the sizes before scipy reads them."""
    limits.check_limit(depth, limits.NESTING, "levels of nested cells")
    if kind == matfile.MATRIX and name is not None and not body:
        return
    parts = list(matfile.elements(body, order)) if kind == matfile.MATRIX else []
    if len(parts) < 3 or len(parts[0][1]) != 8:
        raise InputError(matfile.DAMAGED)
    (flags,) = struct.unpack_from(order + "I", parts[0][1])
    category, contents = flags & 0xFF, parts[3:]
    name = name or bytes(parts[1 if category == matfile.OPAQUE_CLASS else 2][1]).decode("latin-1")
    if category in _OTHERS or flags & matfile.COMPLEX_FLAG:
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
    types = (
        _TEXT
        if category == _CHAR
        else matfile.NUMBER_TYPES
        if category in matfile.DENSE_CLASSES
        else ()
    )
    if len(contents) != 1 or contents[0][0] not in types or len(contents[0][1]) < size:
        raise InputError(matfile.DAMAGED)
