"""MATLAB's .mat files of version 7.3, which are HDF5 with the axes of each array reversed."""

import io
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats import matfile
from hz_engine.formats.matrices import workspace
from hz_engine.formats.matrices.workspace import Array, CellArray, Struct, Unread, Value

_PLAIN = {"", "struct", "cell", "char", "logical", "double", "single", "canonical empty"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read(content: bytes) -> Struct:
    # The file is in memory, and closes with the last of its arrays.
    try:
        file = h5py.File(io.BytesIO(content), "r")
    except OSError:
        raise InputError(f"{matfile.DAMAGED}: it is not the HDF5 of version 7.3") from None
    reader = _Hdf5Reader(file)
    return {name: reader.value(_member(file, name), 1) for name in file if not name.startswith("#")}


class _Hdf5Reader:
    def __init__(self, file: h5py.File) -> None:
        self._file, self._count = file, 0

    def value(self, node: Any, depth: int) -> Value:
        self._count += 1
        limits.check_limit(self._count, workspace.MOST_VALUES, "arrays, cells and fields")
        limits.check_limit(depth, limits.NESTING, "levels of nested cells")
        kind = _class(node)
        if kind not in _PLAIN:
            is_function = kind == "function_handle"
            return workspace.FUNCTION if is_function else workspace.matlab_object(kind)
        if isinstance(node, h5py.Group):
            return _sparse(node) if "MATLAB_sparse" in node.attrs else self._struct(node, depth)
        if node.attrs.get("MATLAB_empty"):  # Its entries are then its shape.
            return Array((0, 0), partial(np.zeros, (0, 0)))
        shape = node.shape[::-1]
        if h5py.check_ref_dtype(node.dtype):
            if node.size > workspace.MOST_CELLS:
                return workspace.MANY_CELLS
            cells = _entries(node).ravel()
            return CellArray(shape, [self.value(self._file[each], depth + 1) for each in cells])
        if node.dtype.kind not in "biuf":
            return workspace.COMPLEX if node.dtype.names else Unread("not a MATLAB array")
        if kind == "char":
            return Array(shape[:1], lambda: workspace.lines(_entries(node).ravel(), shape[0]), True)
        return Array(shape, lambda: _entries(node).T)

    def _struct(self, group: h5py.Group, depth: int) -> Value:
        members = {name: _member(group, name) for name in group}
        fields = {name: self.value(node, depth + 1) for name, node in members.items()}
        # In an array of structs, each field is like a cell array that has no class.
        columns = {
            name: value
            for name, value in fields.items()
            if isinstance(value, CellArray) and not _class(members[name])
        }
        if not columns:
            return fields
        shapes = {column.shape for column in columns.values()}
        if len(columns) != len(fields) or len(shapes) != 1:
            raise InputError(matfile.DAMAGED)
        rows = zip(*(column.items for column in columns.values()), strict=True)
        return CellArray(shapes.pop(), [dict(zip(columns, row, strict=True)) for row in rows], "()")


def _class(node: Any) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)


def _member(group: h5py.Group, name: str) -> Any:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise InputError(f"{name!r} is a link, which MATLAB does not write")
    return group[name]


def _entries(node: h5py.Dataset) -> NDArray[Any]:
    if node.external or node.is_virtual:
        raise InputError(f"{node.name!r} is kept in another file, which MATLAB does not do")
    limits.check_limit(node.size * node.dtype.itemsize, limits.UNPACKED_BYTES, "bytes unpacked")
    return np.asarray(node[()])


def _sparse(group: h5py.Group) -> Value:
    if "data" in group and _member(group, "data").dtype.names:
        return workspace.COMPLEX
    shape = int(group.attrs["MATLAB_sparse"]), _member(group, "jc").size - 1

    def load() -> NDArray[Any]:
        # A matrix of zeros has only the starts of its columns.
        rows, starts, values = (
            _entries(_member(group, name)).ravel() if name in group else np.zeros(0, int)
            for name in ("ir", "jc", "data")
        )
        return np.asarray(matfile.from_columns(shape, rows, starts, values).toarray())

    return Array(shape, load)
