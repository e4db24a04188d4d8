"""ZonoOpt's JSON, in which each matrix is a list of triplets."""

import json
from typing import Any, Final

import numpy as np
from scipy import sparse

from hz_engine.errors import InputError
from hz_engine.formats.sets import bare
from hz_engine.formats.sets.records import check_sides
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Sparse
from hz_engine.numerics.tolerances import FEASIBILITY
from hz_engine.programs import compiling
from hz_engine.sets import arguments
from hz_engine.sets.form import Form
from hz_engine.sets.operations import constructors, identities
from hz_engine.sets.operations.constructors import Matrices

#: From the most special to the most general.
_CLASSES: Final = ("EmptySet", "Point", "Zono", "ConZono", "HybZono")


def encode(form: Form) -> bytes:
    six = bare.assembled(form)
    name = _class_of(six)
    if name == "ConZono" and not form.n_continuous:
        # ZonoOpt cannot solve the constraints 0 = b, so they are decided here.
        empty = compiling.polyhedra(form.description) == () or np.abs(six.b).max() > FEASIBILITY
        name = "EmptySet" if empty else "Point"
        six = arguments.matrices(None, None, six.c, None, None, None)
    fields: dict[str, object] = {"class": name, "n": form.dim, "zero_one_form": False}
    for key, value in six._asdict().items():
        fields[key] = value.tolist() if key in ("c", "b") else _triplets(value.tocoo())
    return bare.within_limit(json.dumps(fields).encode() + b"\n")


def decode(content: bytes) -> Form:
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not JSON: {error}") from None
    name, dim = _field(fields, "class", str), _field(fields, "n", int)
    if name not in _CLASSES:
        raise InputError(f"class is {name[:40]!r}; expected one of {', '.join(_CLASSES)}")
    c, b = (_numbers(_field(fields, key, list), key) for key in ("c", "b"))
    Gc, Gb, Ac, Ab = (_matrix(fields, key) for key in ("Gc", "Gb", "Ac", "Ab"))
    six = arguments.matrices(Gc, Gb, arrays.vector(c, "c", dim), Ac, Ab, b)
    # A matrix without entries may have any shape above, but here it may stand for lost data.
    for key, given in {"Gc": Gc, "Gb": Gb, "Ac": Ac, "Ab": Ab}.items():
        if given.shape != (0, 0):
            arrays.check_shape(given.shape, key, *getattr(six, key).shape)
    if name == "EmptySet":
        return identities.empty(dim)
    if _CLASSES.index(needed := _class_of(six)) > _CLASSES.index(name):
        raise InputError(f"class is {name!r}, but the matrices are those of a {needed}")
    if _field(fields, "zero_one_form", bool):
        return constructors.from_zero_one(six)
    return constructors.from_matrices(six)


def _class_of(six: Matrices) -> str:
    if six.Gb.shape[1]:
        return "HybZono"
    if six.b.size:
        return "ConZono"
    return "Zono" if six.Gc.shape[1] else "Point"


def _triplets(matrix: Sparse) -> dict[str, object]:
    return {
        "rows": int(matrix.shape[0]),
        "cols": int(matrix.shape[1]),
        "trip_rows": matrix.row.tolist(),
        "trip_cols": matrix.col.tolist(),
        "trip_vals": matrix.data.tolist(),
    }


def _matrix(fields: object, name: str) -> Sparse:
    matrix = _field(fields, name, dict)
    values = _numbers(_field(matrix, "trip_vals", list, name), f"{name}.trip_vals")
    shape, indices = [], []
    for side in ("rows", "cols"):
        length = arrays.whole(_field(matrix, side, int, name), f"{name}.{side}")
        index, where = _field(matrix, f"trip_{side}", list, name), f"{name}.trip_{side}"
        if len(index) != values.size:
            raise InputError(f"{where} has {len(index)} entries; expected {values.size}")
        if not all(type(k) is int and 0 <= k < length for k in index):
            raise InputError(f"{where} has an entry that is no index into its {length} {side}")
        check_sides([length], bare.MAX_SIDE)
        shape.append(length)
        indices.append(np.array(index, np.intp))
    return sparse.coo_array((values, tuple(indices)), shape=tuple(shape))


def _numbers(values: list[Any], name: str) -> arrays.Floats:
    if not all(type(value) in (int, float) for value in values):
        raise InputError(f"{name} has an entry that is not a number")
    return arrays.vector(values, name)


def _field(fields: object, key: str, expected: type, owner: str = "") -> Any:
    name = f"{owner}.{key}" if owner else key
    if not isinstance(fields, dict) or key not in fields:
        raise InputError(f"the key {name!r} is missing; expected a set as ZonoOpt writes it")
    arrays.check_type(fields[key], expected, name)
    return fields[key]
