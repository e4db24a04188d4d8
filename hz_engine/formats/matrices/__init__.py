"""Reading a matrix from a .mat, .npy, .npz or .csv file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from hz_engine import limits
from hz_engine.errors import InputError, located
from hz_engine.formats.archives import parsing, payload, without_gz
from hz_engine.formats.matrices import matlab, npy, spreadsheet, workspace
from hz_engine.formats.matrices.workspace import Array, Struct, Value
from hz_engine.formats.text import read_bytes

_TEXT = (".csv", ".tsv", ".txt")
_BINARY = (".mat", ".npy", ".npz")


def load_matrix(
    path: Path,
    name: str | None = None,
    default: str = "",
    orders: Sequence[Sequence[str]] = (),
    *,
    any_rows: bool = False,
) -> NDArray[Any]:
    """Return the real array in a file, in the shape that it has there. It may hold NaN.

    `name` is a variable, or a table's column or row. Without it, a file of several variables
    gives the one called `default`. A table whose labels are one of the `orders`, but shuffled, is
    refused. `any_rows` says that nothing checks the number of rows, so that a header which is taken
    for one would go unnoticed.
    """
    suffix = without_gz(path).suffix.lower()
    limit = limits.TEXT_BYTES if suffix in _TEXT else limits.FILE_BYTES
    content = read_bytes(path, limit)
    with located(path):
        if suffix not in _TEXT + _BINARY:
            advice = "; save the sheet as CSV" if suffix in (".xlsx", ".xls", ".ods") else ""
            raise InputError(f"unknown matrix format; expected .mat, .npy, .npz or .csv{advice}")
        content = payload(content, limit, "matrix")
        if suffix in _TEXT:
            return spreadsheet.read(content, name, orders, any_rows=any_rows)
        with parsing(f"{suffix} file"):
            return _real(*_variable(content, suffix, name, default))


def _variable(content: bytes, suffix: str, name: str | None, default: str) -> tuple[Value, str]:
    if suffix == ".mat":
        return _chosen(matlab.read(content), name, default)
    if suffix == ".npy":
        only = npy.read_array(content)
    else:
        variables = npy.read_archive(content)
        if (matrix := npy.sparse_matrix(variables)) is None:
            return _chosen(variables, name, default)
        only = matrix
    if name is not None:
        raise InputError("the file holds one array, which has no name; leave out `name`")
    return only, default


def _chosen(variables: Struct, name: str | None, default: str) -> tuple[Value, str]:
    every = dict(workspace.walk(variables))
    if name is None and len(variables) == 1:
        (name,) = variables
    if (wanted := default if name is None else name) in every:
        return every[wanted], wanted
    # An object's fields cannot be seen, so say what it is.
    if isinstance(outer := every.get(wanted.rpartition(".")[0]), workspace.Unread):
        return outer, wanted.rpartition(".")[0]
    likely = [each for each in every if each.rpartition(".")[2].lower() == wanted.lower()]
    raise InputError(
        f"there is no variable {wanted!r}; the file holds "
        f'{workspace.names(dict.fromkeys([*likely, *variables]))}; choose with name = "..."'
    )


def _real(value: Value, name: str) -> NDArray[Any]:
    if isinstance(value, Array) and (value.is_text or not value.size):
        found = "text" if value.is_text else "empty"
        raise InputError(f"the variable {name!r} is {found}; expected numbers")
    return workspace.array_of(value, name)
