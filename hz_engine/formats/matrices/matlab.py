"""MATLAB's .mat files: the choice of a reader by version, and versions 4 to 7."""

import io
import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats import matfile
from hz_engine.formats.matfile import DAMAGED, Element
from hz_engine.formats.matrices import workspace
from hz_engine.formats.matrices.workspace import Array, CellArray, Struct, Value
from hz_engine.host import one_at_a_time

# Classes of array.
_CELL, _STRUCT, _OBJECT, _CHAR, _FUNCTION = 1, 2, 3, 4, 16
# The types of data that text is stored as, and the bytes of a character in each.
_UTF8, _CHARACTER_BYTES = 16, {1: 1, 2: 1, 4: 2, 17: 2, 18: 4}
_HDF5 = b"\x89HDF\r\n\x1a\n"


def read(content: bytes) -> Struct:
    if order := matfile.byte_order(content):
        return _Level5(order).variables(content)
    if content.startswith(b"MATLAB 7.3") or content[512:520] == _HDF5:
        from hz_engine.formats.matrices import hdf5

        return hdf5.read(content)
    if 0 in content[:4]:
        return _level4(content)
    raise InputError(
        "the file is damaged, or in another form, such as Octave's text or -ascii; "
        "save it with save(filename, ..., '-v7')"
    )


def _level4(content: bytes) -> Struct:
    """That reader of scipy's is plain Python, so it is safe on a damaged file."""
    from scipy.io import loadmat

    with one_at_a_time(), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        found = loadmat(io.BytesIO(content))
    variables: Struct = {}
    for name, value in found.items():
        load = value.view if isinstance(value, np.ndarray) else value.toarray
        array = Array(value.shape, load, is_text=value.dtype.kind == "U")
        variables[name] = workspace.COMPLEX if value.dtype.kind == "c" else array
    return variables


class _Level5:
    """scipy's reader trusts a file, and cannot pass over an object inside a struct."""

    def __init__(self, order: str) -> None:
        self._order, self._count = order, 0

    def variables(self, content: bytes) -> Struct:
        found: Struct = {}
        for body in matfile.variables(content, self._order):
            name, value = self._value((matfile.MATRIX, body), 1)
            if name in found:
                raise InputError(f"the file holds the variable {name!r} twice")
            if name:  # The data of all objects come last, with no name.
                found[name] = value
        return found

    def _value(self, element: Element, depth: int) -> tuple[str, Value]:
        self._count += 1
        limits.check_limit(self._count, workspace.MOST_VALUES, "arrays, cells and fields")
        limits.check_limit(depth, limits.NESTING, "levels of nested cells")
        if element[0] != matfile.MATRIX:
            raise InputError(DAMAGED)
        if not element[1]:
            return "", Array((0, 0), partial(np.zeros, (0, 0)))
        parts = matfile.elements(element[1], self._order)
        flags, _ = matfile.numbers(_next(parts), self._order, "u").tolist()
        if flags & 0xFF == matfile.OPAQUE_CLASS:
            name, _, kind = (_word(_next(parts)) for _ in range(3))
            return name, workspace.matlab_object(kind)
        shape = tuple(matfile.numbers(_next(parts), self._order, "iu")[:65].tolist())
        if not 2 <= len(shape) <= 64 or min(shape) < 0:
            raise InputError(DAMAGED)
        return _word(_next(parts)), self._contents(flags, shape, parts, depth)

    def _contents(
        self, flags: int, shape: tuple[int, ...], parts: Iterator[Element], depth: int
    ) -> Value:
        kind, size = flags & 0xFF, math.prod(shape)
        if kind in (_CELL, _STRUCT):
            if size > workspace.MOST_CELLS:
                return workspace.MANY_CELLS
            fields = self._fields(parts) if kind == _STRUCT else [""]
            items = [self._value(part, depth + 1)[1] for part in parts]
            if len(items) != size * len(fields):
                raise InputError(DAMAGED)
            if kind == _CELL:
                return CellArray(shape, items)
            rest = iter(items)
            structs: list[Value] = [{field: next(rest) for field in fields} for _ in range(size)]
            return structs[0] if size == 1 else CellArray(shape, structs, "()")
        if kind == _OBJECT:
            return workspace.matlab_object(_word(_next(parts)))
        if kind == _FUNCTION:
            return workspace.FUNCTION
        if kind == _CHAR:
            return Array(shape[:1], partial(self._text, shape, _next(parts)), is_text=True)
        if kind != matfile.SPARSE_CLASS and kind not in matfile.DENSE_CLASSES:
            raise InputError(DAMAGED)
        if flags & matfile.COMPLEX_FLAG:
            return workspace.COMPLEX
        data = [_next(parts) for _ in range(3 if kind == matfile.SPARSE_CLASS else 1)]
        if next(parts, None):
            raise InputError(DAMAGED)
        return Array(shape, partial(self._numbers, flags, shape, data))

    def _fields(self, parts: Iterator[Element]) -> list[str]:
        (width,) = matfile.numbers(_next(parts), self._order, "iu").tolist()
        kind, text = _next(parts)
        starts = range(0, len(text), max(width, 1))
        limits.check_limit(len(starts), workspace.MOST_VALUES, "fields")
        fields = [_word((kind, text[at : at + width])) for at in starts]
        # Old versions cut long names, so that two may be the same. Neither is then the one meant.
        if len(set(fields)) < len(fields):
            return [f"{field}#{k}" for k, field in enumerate(fields, 1)]
        return fields

    def _numbers(self, flags: int, shape: tuple[int, ...], data: list[Element]) -> NDArray[Any]:
        if len(data) == 1:
            return matfile.numbers(data[0], self._order, "iuf").reshape(shape, order="F")
        return np.asarray(matfile.sparse_matrix(flags, shape, data, self._order).toarray())

    def _text(self, shape: tuple[int, ...], element: Element) -> NDArray[Any]:
        kind, body = element
        if kind == _UTF8 or not body:
            codes = np.array([ord(each) for each in bytes(body).decode(errors="replace")], int)
        else:
            codes = np.frombuffer(body, f"{self._order}u{_CHARACTER_BYTES[kind]}")
        return workspace.lines(codes, shape[0])


def _next(parts: Iterator[Element]) -> Element:
    if (part := next(parts, None)) is None:
        raise InputError(DAMAGED)
    return part


def _word(element: Element) -> str:
    return bytes(element[1][:256]).partition(b"\0")[0].decode("latin-1")
