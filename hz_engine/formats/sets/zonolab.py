"""zonoLAB's six variables in a MATLAB file of level 5, which `save` writes by default."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from hz_engine.errors import InputError
from hz_engine.formats import matfile
from hz_engine.formats.sets import bare
from hz_engine.formats.sets.records import check_sides
from hz_engine.sets import arguments
from hz_engine.sets.form import Form
from hz_engine.sets.operations import constructors
from hz_engine.sets.operations.constructors import Matrices


def encode(form: Form) -> bytes:
    from scipy.io import savemat

    six = bare.assembled(form)
    variables = {**six._asdict(), "c": six.c[:, None], "b": six.b[:, None]}
    file = io.BytesIO()
    savemat(file, variables, do_compression=True)
    return bare.within_limit(file.getvalue())


def decode(content: bytes) -> Form:
    order = matfile.byte_order(content)
    if order is None:
        raise InputError("is not a MATLAB file of version 5 to 7; in MATLAB, save it with -v7")
    try:
        found = dict(_variables(content, order))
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


def _variables(content: bytes, order: str) -> Iterator[tuple[str, Any]]:
    for body in matfile.variables(content, order):
        parts = list(matfile.elements(body, order, 6))
        if len(parts) < 3:
            continue
        flags, _ = matfile.numbers(parts[0], order, "u").tolist()
        # An object has its name where the others have their shape.
        name = bytes(parts[1 if flags & 0xFF == matfile.OPAQUE_CLASS else 2][1]).decode("latin-1")
        if name in Matrices._fields:
            yield name, _matrix(name, flags, parts, order)


def _matrix(name: str, flags: int, parts: list[matfile.Element], order: str) -> Any:
    kind = flags & 0xFF
    if flags & matfile.COMPLEX_FLAG or not (
        kind == matfile.SPARSE_CLASS or kind in matfile.DENSE_CLASSES
    ):
        raise InputError(f"{name} is not a matrix of real numbers")
    shape = tuple(matfile.numbers(parts[1], order, "iu").tolist())
    if len(shape) != 2 or min(shape) < 0:
        raise InputError(f"{name} has shape {shape[:8]}; expected a matrix")
    check_sides(shape, bare.MAX_SIDE)
    if len(parts) != (6 if kind == matfile.SPARSE_CLASS else 4):
        raise ValueError(f"{name} has too few or too many parts")
    if kind == matfile.SPARSE_CLASS:
        return matfile.sparse_matrix(flags, shape, parts[3:], order)
    # MATLAB stores whole numbers in the smallest type that holds them.
    return matfile.numbers(parts[3], order, "iuf").astype(np.float64).reshape(shape, order="F")
