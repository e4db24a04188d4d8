"""Writing .mat files of every version, with 7.3, which scipy cannot write."""

import h5py
import numpy as np
from scipy import sparse
from scipy.io import savemat


def cells(*values):
    row = np.empty(len(values), dtype=object)
    for k, value in enumerate(values):
        row[k] = value
    return row


def save(path, variables, version):
    """Write a workspace as version "4", "6", "7" or "7.3". A dict is a struct."""
    if version != "7.3":
        level = "4" if version == "4" else "5"
        savemat(path, variables, format=level, do_compression=version == "7")
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _write(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, inner in value.items():
            _write(node, field, inner)
    elif sparse.issparse(value):
        node, kind, columns = group.create_group(name), "double", sparse.csc_array(value)
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["jc"] = columns.indptr.astype("u8")
        if columns.nnz:
            node["ir"], node["data"] = columns.indices.astype("u8"), columns.data
    elif isinstance(value, str):
        node = group.create_dataset(name, data=[[ord(each)] for each in value], dtype="u2")
        kind = "char"
    elif (array := np.atleast_2d(value)).dtype == object:
        store = group.file.require_group("#refs#")
        links = [[_write(store, str(len(store)), each).ref] for each in value]
        node, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
    else:
        pairs = [("real", "f8"), ("imag", "f8")]
        data = array.T.copy().view(pairs) if array.dtype.kind == "c" else array.T.astype(float)
        node, kind = group.create_dataset(name, data=data), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node
