"""zonoLAB's six variables in a MATLAB file of level 5, which `save` writes by default.

Reading is done here, since `scipy.io.loadmat` crashes the interpreter on some damaged files and
unpacks without a limit.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, Final

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hz_engine.errors import InputError
from hz_engine.limits import UNPACKED_BYTES, check_limit
from hz_engine.sets import arguments, constructors
from hz_engine.sets.constructors import Matrices
from hz_engine.sets.form import Form
from hz_engine.sets.storage import bare
from hz_engine.sets.storage.records import check_sides

_HEADER_BYTES: Final = 128
#: The header's last four bytes are the version and the byte order.
_ORDERS: Final = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_NUMBER_TYPES: Final = dict(
    zip((1, 2, 3, 4, 5, 6, 7, 9, 12, 13), "bBhHiIfdqQ", strict=True),
)
_MATRIX, _COMPRESSED = 14, 15
_SPARSE_CLASS, _OPAQUE_CLASS = 5, 17
_DENSE_CLASSES: Final = range(6, 16)
_COMPLEX_FLAG: Final = 0x800

_Element = tuple[int, memoryview]


def encode(form: Form) -> bytes:
    from scipy.io import savemat

    six = bare.assembled(form)
    variables = {**six._asdict(), "c": six.c[:, None], "b": six.b[:, None]}
    file = io.BytesIO()
    savemat(file, variables, do_compression=True)
    return bare.within_limit(file.getvalue())


def decode(file: BinaryIO) -> Form:
    content = memoryview(bare.content(file))
    order = _ORDERS.get(bytes(content[_HEADER_BYTES - 4 : _HEADER_BYTES]))
    if order is None:
        raise InputError("is not a MATLAB file of version 5 to 7; in MATLAB, save it with -v7")
    try:
        found = dict(_variables(content[_HEADER_BYTES:], order))
    except InputError:
        raise
    except (ValueError, struct.error, zlib.error) as error:
        raise InputError(f"the file is damaged: {error}") from None
    if missing := [name for name in Matrices._fields if name not in found]:
        raise InputError(
            f"lacks {', '.join(missing)}; expected the variables Gc, Gb, c, Ac, Ab and b "
            "(a hybZono object cannot be read: save its six fields)"
        )
    for name in ("c", "b"):
        if sparse.issparse(found[name]) and min(found[name].shape) > 1:
            raise InputError(f"{name} has shape {found[name].shape}; expected a vector")
    return constructors.from_matrices(arguments.matrices(**found))


def _variables(content: memoryview, order: str) -> Iterator[tuple[str, Any]]:
    unpacked = 0
    for kind, body in _elements(content, order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            inner = inflater.decompress(body, UNPACKED_BYTES - unpacked + 1)
            unpacked += len(inner)
            check_limit(unpacked, UNPACKED_BYTES, "bytes when unpacked")
            if not inflater.eof:
                raise ValueError("a compressed variable is cut short")
            ((kind, body),) = _elements(memoryview(inner), order, 1)
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands where a variable should")
        parts = list(_elements(body, order, 6))
        if len(parts) < 3:
            continue
        flags, _ = _numbers(parts[0], order, "u").tolist()
        # An object has its name where the others have their shape.
        name = bytes(parts[1 if flags & 0xFF == _OPAQUE_CLASS else 2][1]).decode("latin-1")
        if name in Matrices._fields:
            yield name, _matrix(name, flags, parts, order)


def _matrix(name: str, flags: int, parts: list[_Element], order: str) -> Any:
    kind = flags & 0xFF
    if flags & _COMPLEX_FLAG or not (kind == _SPARSE_CLASS or kind in _DENSE_CLASSES):
        raise InputError(f"{name} is not a matrix of real numbers")
    shape = tuple(_numbers(parts[1], order, "iu").tolist())
    if len(shape) != 2 or min(shape) < 0:
        raise InputError(f"{name} has shape {shape[:8]}; expected a matrix")
    check_sides(shape, bare.MAX_SIDE)
    if len(parts) != (6 if kind == _SPARSE_CLASS else 4):
        raise ValueError(f"{name} has too few or too many parts")
    # MATLAB stores whole numbers in the smallest type that holds them.
    values = _numbers(parts[-1], order, "iuf").astype(np.float64)
    if kind != _SPARSE_CLASS:
        return values.reshape(shape, order="F")
    rows, starts = (_numbers(part, order, "iu").astype(np.int64) for part in parts[3:5])
    count = starts[-1] if starts.size else 0
    counts = np.diff(starts, prepend=0)
    if starts.size != shape[1] + 1 or counts[0] or counts.min() < 0 or count > values.size:
        raise ValueError(f"the columns of {name} do not fit its entries")
    columns = np.arange(shape[1]).repeat(counts[1:])
    return sparse.coo_array((values[:count], (rows[:count], columns)), shape=shape)


def _elements(content: memoryview, order: str, most: int = -1) -> Iterator[_Element]:
    """Yield the type and the bytes of each tagged element, or of the first `most`."""
    start = 0
    while start < len(content) and most:
        kind, size = struct.unpack_from(order + "II", content, start)
        if kind >> 16:
            # Up to four bytes are packed into the tag itself.
            kind, size, first, start = kind & 0xFFFF, kind >> 16, start + 4, start + 8
        else:
            first = start + 8
            start = first + size + (0 if kind == _COMPRESSED else -size % 8)
        if first + size > min(start, len(content)):
            raise ValueError("an element is cut short")
        yield kind, content[first : first + size]
        most -= 1


def _numbers(element: _Element, order: str, kinds: str) -> NDArray[Any]:
    kind, body = element
    if kind not in _NUMBER_TYPES or np.dtype(_NUMBER_TYPES[kind]).kind not in kinds:
        raise ValueError(f"an element of type {kind} stands where numbers should")
    return np.frombuffer(body, order + _NUMBER_TYPES[kind])
