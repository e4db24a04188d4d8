"""NumPy's .npy files, and .npz archives of them. Nothing is unpickled."""

import io
import math
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from hz_engine.errors import InputError, located
from hz_engine.formats.archives import unzip
from hz_engine.formats.matrices import workspace
from hz_engine.formats.matrices.workspace import Array, Struct, Unread, Value

_PICKLED = Unread(
    "a pickled object, which can run code and is never opened",
    "save each array by itself, as in numpy.savez(path, W0=..., b0=..., W1=..., b1=...)",
)


def read_archive(content: bytes) -> Struct:
    variables: Struct = {}
    for member, data in unzip(content).items():
        name = member.removesuffix(".npy")
        with located(f"the variable {name!r}"):
            if name in variables:
                raise InputError("it is there twice")
            is_array = member != name or data.startswith(npy.MAGIC_PREFIX)
            variables[name] = read_array(data) if is_array else Unread("not an array")
    return variables


def read_array(content: bytes) -> Value:
    stream = io.BytesIO(content)
    is_old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        return _PICKLED
    if dtype.kind not in "biufUS":
        return workspace.COMPLEX if dtype.kind == "c" else Unread(f"of type {str(dtype)[:60]}")
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise InputError(f"it is cut short, or holds more than its array of shape {shape}")
    return Array(
        shape,
        lambda: np.asarray(npy.read_array(io.BytesIO(content), allow_pickle=False)),
        is_text=dtype.kind in "US",
    )


def sparse_matrix(variables: Struct) -> Array | None:
    """Return the one matrix in an archive that `scipy.sparse.save_npz` wrote."""
    if not {"format", "shape", "data"} <= variables.keys():
        return None
    from scipy import sparse

    parts = {name: workspace.array_of(value, name) for name, value in variables.items()}
    kind, shape = parts["format"].astype(str).item(), tuple(parts["shape"].tolist())

    def load() -> NDArray[Any]:
        if kind == "coo":
            places = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
            matrix = sparse.coo_array((parts["data"], tuple(places)), shape)
        elif kind == "dia":
            matrix = sparse.dia_array((parts["data"], parts["offsets"]), shape)
        else:
            build = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}
            matrix = build[kind]((parts["data"], parts["indices"], parts["indptr"]), shape)
            matrix.check_format()  # scipy would follow a wrong index out of the array.
        return np.asarray(matrix.toarray())

    return Array(shape, load)
