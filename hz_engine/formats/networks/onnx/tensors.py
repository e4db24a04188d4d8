"""The numbers stored in a model, or in data files beside it."""

import math
from pathlib import Path

from onnx import TensorProto, numpy_helper

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats.networks.chain import located
from hz_engine.formats.networks.onnx.values import Constant, check_size

#: Bytes in an entry of each type that is read.
_SIZES: dict[int, int] = {
    TensorProto.FLOAT16: 2,
    TensorProto.FLOAT: 4,
    TensorProto.DOUBLE: 8,
    TensorProto.BOOL: 1,
    TensorProto.INT32: 4,
    TensorProto.INT64: 8,
}


def type_name(code: int) -> str:
    known = code in TensorProto.DataType.values()
    return str(TensorProto.DataType.Name(code)).lower() if known else str(code)


class Tensors:
    """Reads the tensors of one model, and counts their bytes."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._bytes = 0

    def read(self, tensor: TensorProto) -> Constant:
        with located(f"tensor {tensor.name!r}"):
            if tensor.data_type not in _SIZES:
                raise InputError(f"its type is {type_name(tensor.data_type)}; expected float")
            if min(tensor.dims, default=0) < 0:
                raise InputError(f"its shape is {tuple(tensor.dims)}")
            check_size(tuple(tensor.dims))
            size = math.prod(tensor.dims) * _SIZES[tensor.data_type]
            self._bytes += size
            limits.check_limit(self._bytes, limits.UNPACKED_BYTES, "bytes of tensors")
            if tensor.data_location == TensorProto.EXTERNAL:
                data = self._external({e.key: e.value for e in tensor.external_data}, size)
                tensor = TensorProto(dims=tensor.dims, data_type=tensor.data_type, raw_data=data)
            return numpy_helper.to_array(tensor)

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
