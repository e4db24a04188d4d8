"""The numbers stored in a model, or in data files beside it."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hz_engine import limits
from hz_engine.errors import InputError, located
from hz_engine.formats.networks.graph.signals import Constant, check_size
from hz_engine.formats.networks.onnx.schema import proto

#: Each type that is read: its layout in raw bytes, and the field that otherwise lists its entries.
_TYPES = {
    "float16": ("<f2", "int32_data"),
    "float": ("<f4", "float_data"),
    "double": ("<f8", "double_data"),
    "bool": ("?", "int32_data"),
    "int8": ("i1", "int32_data"),
    "uint8": ("u1", "int32_data"),
    "int16": ("<i2", "int32_data"),
    "uint16": ("<u2", "int32_data"),
    "uint32": ("<u4", "uint64_data"),
    "uint64": ("<u8", "uint64_data"),
    "int32": ("<i4", "int32_data"),
    "int64": ("<i8", "int64_data"),
}
#: The field that holds each type of attribute.
_FIELDS = {
    "FLOAT": "f",
    "INT": "i",
    "STRING": "s",
    "STRINGS": "strings",
    "GRAPH": "g",
    "FLOATS": "floats",
    "INTS": "ints",
}


def type_name(code: int) -> str:
    known = code in proto.TensorProto.DataType.values()
    return str(proto.TensorProto.DataType.Name(code)).lower() if known else str(code)


def dtype_of(code: int) -> np.dtype[Any]:
    if (name := type_name(code)) not in _TYPES:
        raise InputError(f"the type {name} is not supported; expected one of {', '.join(_TYPES)}")
    return np.dtype(_TYPES[name][0])


class Tensors:
    """Reads the tensors of one model, and counts their bytes."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._bytes = 0

    def read(self, tensor: proto.TensorProto | proto.SparseTensorProto) -> Constant:
        if isinstance(tensor, proto.SparseTensorProto):
            return self._filled(tensor)
        with located(f"tensor {tensor.name!r}"):
            dtype = dtype_of(tensor.data_type)
            if min(tensor.dims, default=0) < 0:
                raise InputError(f"its shape is {tuple(tensor.dims)}")
            check_size(tuple(tensor.dims))
            size = math.prod(tensor.dims) * dtype.itemsize
            self._count(size)
            if tensor.data_location == proto.TensorProto.EXTERNAL:
                data = self._external({e.key: e.value for e in tensor.external_data}, size)
            elif tensor.HasField("raw_data"):
                data = tensor.raw_data
            else:
                entries = getattr(tensor, _TYPES[type_name(tensor.data_type)][1])
                # A float16 is listed as the integer with the same bits.
                data = np.array(entries, "<u2" if dtype == np.float16 else dtype).tobytes()
            if len(data) != size:
                raise InputError(f"it has {len(data)} bytes; expected {size} for its shape")
            return np.frombuffer(data, dtype).reshape(tuple(tensor.dims))

    def attribute(self, attribute: proto.AttributeProto) -> Any:
        kind = proto.AttributeProto.AttributeType.Name(attribute.type)
        if kind == "TENSOR":
            return self.read(attribute.t)
        if kind == "SPARSE_TENSOR":
            return self.read(attribute.sparse_tensor)
        if kind not in _FIELDS or attribute.ref_attr_name:
            raise InputError(f"the attribute {attribute.name!r} ({kind.lower()}) is not supported")
        value = getattr(attribute, _FIELDS[kind])
        return list(value) if kind.endswith("S") else value

    def _filled(self, tensor: proto.SparseTensorProto) -> Constant:
        check_size(tensor.dims)
        entries, places = self.read(tensor.values), self.read(tensor.indices)
        array = np.zeros(tuple(tensor.dims), entries.dtype)
        self._count(array.nbytes)
        flat = places if places.ndim == 1 else np.ravel_multi_index(tuple(places.T), array.shape)
        array.ravel()[flat] = entries
        return array

    def _count(self, size: int) -> None:
        self._bytes += size
        limits.check_limit(self._bytes, limits.UNPACKED_BYTES, "bytes of tensors")

    def _external(self, entries: dict[str, str], size: int) -> bytes:
        location = entries.get("location", "")
        file = (self._folder / location.replace("\\", "/")).resolve()
        if not file.is_relative_to(self._folder.resolve()):
            raise InputError(f"its data file {location!r} is outside the model's folder")
        if not file.is_file():
            raise InputError(f"its data file {location!r} is missing; keep it beside the model")
        offset = int(entries.get("offset", 0))
        if int(entries.get("length", size)) != size or offset < 0:
            raise InputError(f"its place in {location!r} does not fit its shape")
        with file.open("rb") as stream:
            stream.seek(offset)
            data = stream.read(size)
        if len(data) < size:
            raise InputError(f"its data file {location!r} is truncated")
        return data
