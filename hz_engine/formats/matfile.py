"""The structure of MATLAB's files of versions 5 to 7, which hold networks, sets and matrices.

`scipy.io.loadmat` trusts it: a damaged file can crash the interpreter, or unpack without limit.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.numerics.arrays import Sparse

#: A type of data, and its bytes.
Element: TypeAlias = tuple[int, memoryview]

#: numpy's letters for the types of data that are numbers.
NUMBER_TYPES: Final = dict(zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True))
MATRIX: Final = 14
#: Classes of array, and a flag beside them.
SPARSE_CLASS, DENSE_CLASSES, OPAQUE_CLASS, COMPLEX_FLAG = 5, range(6, 16), 17, 0x800
DAMAGED: Final = "the file is truncated or damaged"

_LOGICAL_FLAG: Final = 0x200
_COMPRESSED: Final = 15
_HEADER_BYTES: Final = 128


def byte_order(content: bytes) -> str | None:
    """Return "<" or ">", or None if the header is not that of such a file."""
    return {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES])


def variables(content: bytes, order: str) -> Iterator[memoryview]:
    """Yield the unpacked bytes of each variable."""
    unpacked = 0
    for kind, body in elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            (size,) = struct.unpack_from(order + "I", zlib.decompressobj().decompress(body, 8), 4)
            unpacked += size
            limits.check_limit(unpacked, limits.UNPACKED_BYTES, "bytes when unpacked")
            stream = zlib.decompressobj()
            inner = list(elements(memoryview(stream.decompress(body, size + 16)), order, 2))
            if not stream.eof or len(inner) != 1:
                raise InputError(DAMAGED)
            kind, body = inner[0]
        if kind != MATRIX:
            raise InputError(DAMAGED)
        yield body


def elements(data: memoryview, order: str, most: int = -1) -> Iterator[Element]:
    """Yield each tagged element, or the first `most`."""
    at = 0
    while at < len(data) and most:
        if at + 8 > len(data):
            raise InputError(DAMAGED)
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:  # Up to four bytes share their tag.
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, end = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(data)):
            raise InputError(DAMAGED)
        yield kind, data[start : start + size]
        at, most = end, most - 1


def numbers(element: Element, order: str, kinds: str) -> NDArray[Any]:
    """Return an element's numbers, whose type must be of one of numpy's `kinds`."""
    kind, body = element
    if kind not in NUMBER_TYPES or np.dtype(NUMBER_TYPES[kind]).kind not in kinds:
        raise ValueError(f"an element of type {kind} stands where numbers should")
    return np.frombuffer(body, order + NUMBER_TYPES[kind])


def sparse_matrix(flags: int, shape: tuple[int, ...], data: list[Element], order: str) -> Sparse:
    """Return the matrix in the three elements that follow a sparse array's name."""
    rows, starts = (numbers(part, order, "iu") for part in data[:2])
    # MATLAB calls the bytes of a logical matrix doubles. All that it stores are true.
    values = np.ones(rows.size) if flags & _LOGICAL_FLAG else numbers(data[2], order, "iuf")
    return from_columns(shape, rows, starts, values)


def from_columns(
    shape: tuple[int, ...], rows: NDArray[Any], starts: NDArray[Any], values: NDArray[Any]
) -> Sparse:
    """Return a matrix from its compressed columns, with every index checked."""
    from scipy import sparse

    count = int(starts[-1]) if starts.size else 0
    counts = np.diff(starts.astype(np.int64), prepend=0).astype(np.intp)
    if starts.size != shape[1] + 1 or counts[0] or counts.min() < 0 or count > values.size:
        raise ValueError("the columns of a sparse matrix do not fit its entries")
    places = rows[:count].astype(np.int64), np.arange(shape[1]).repeat(counts[1:])
    return sparse.coo_array((values[:count].astype(np.float64), places), shape=shape)
