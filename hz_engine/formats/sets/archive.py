"""The project's own `.npz` file: records in a zip archive of a few arrays."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from tokenize import TokenError
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from hz_engine.errors import InputError, LimitError
from hz_engine.formats.sets.records import VERSION, Flat, flattened
from hz_engine.formats.sets.restoring import restored
from hz_engine.limits import UNPACKED_BYTES, check_limit
from hz_engine.sets.form import Form

_VERSION_NAME: Final = "hz_sets_version"
#: Each array's type, and its shape, in which None is any length.
_ARRAYS: Final[dict[str, tuple[str, tuple[int | None, ...]]]] = {
    _VERSION_NAME: ("<i8", ()),
    "contents": ("|u1", (None,)),
    "records": ("<i8", (None, 3)),
    "integers": ("<i8", (None,)),
    "floats": ("<f8", (None,)),
}
#: What zipfile, zlib, numpy's header parser and json raise for bad bytes.
_FAULTS: Final = (
    zipfile.BadZipFile,
    zlib.error,
    TokenError,
    EOFError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


def encode(forms: Mapping[str, Form]) -> bytes:
    flat = flattened(forms)
    # A set whose numbers have overflowed is refused now, and not on the day that it is loaded.
    restored(flat, VERSION)
    contents = json.dumps({"kinds": flat.kinds, "sets": flat.sets}).encode()
    values = (
        flat.version,
        np.frombuffer(contents, np.uint8),
        flat.records,
        flat.integers,
        flat.floats,
    )
    arrays: dict[str, Any] = {
        name: np.asarray(value, dtype)
        for (name, (dtype, _)), value in zip(_ARRAYS.items(), values, strict=True)
    }
    file = io.BytesIO()
    np.savez_compressed(file, **arrays)
    with zipfile.ZipFile(file) as archive:
        _check_size(archive)
    return file.getvalue()


def decode(content: bytes) -> dict[str, Form]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            version = None
            if f"{_VERSION_NAME}.npy" in archive.namelist():
                _check_size(archive)
                version = int(_array(archive, _VERSION_NAME))
            if version is not None and 1 <= version <= VERSION:
                return restored(_flat(archive), version)
    except LimitError:
        raise
    except _FAULTS as error:
        reason = " ".join(str(error).split())[:200] or "it ends too early"
        raise InputError(f"the file is damaged: {reason}") from None
    if version is None:
        raise InputError(f"is not a file of sets: it has no array {_VERSION_NAME!r}")
    advice = "; update hz-engine to read it" if version > VERSION else ""
    raise InputError(f"has format version {version}; expected 1 to {VERSION}{advice}")


def _check_size(archive: zipfile.ZipFile) -> None:
    size = sum(member.file_size for member in archive.infolist())
    check_limit(size, UNPACKED_BYTES, "bytes when unpacked")


def _flat(archive: zipfile.ZipFile) -> Flat:
    match json.loads(_array(archive, "contents").tobytes()):
        case {"kinds": list(kinds), "sets": dict(sets)} if (
            sets
            and all(type(kind) is str for kind in kinds)
            and all(type(number) is int for number in sets.values())
        ):
            arrays = (_array(archive, name) for name in ("records", "integers", "floats"))
            return Flat(tuple(kinds), sets, *arrays)
    raise InputError("'contents' does not list the kinds of record and the sets")


def _array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """Read one array. `numpy.load` would allocate whatever size its header claims."""
    if f"{name}.npy" not in archive.namelist():
        raise InputError(f"the array {name!r} is missing")
    member = archive.getinfo(f"{name}.npy")
    # zipfile bounds the output of no other method.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name!r} is compressed by another method than deflate")
    with archive.open(member) as packed:
        content = packed.read(member.file_size)
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise InputError(f"{name!r} is not in version 1.0 of numpy's format")
    shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
    expected, lengths = _ARRAYS[name]
    fits = len(shape) == len(lengths) and all(
        wanted in (None, length) for wanted, length in zip(lengths, shape, strict=True)
    )
    if dtype.str != expected or not fits:
        wanted = str(lengths).replace("None", "n")
        raise InputError(f"{name!r} is {dtype} of shape {shape}; expected {expected} of {wanted}")
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise InputError(f"{name!r} does not hold the entries of its shape {shape}")
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if by_columns else "C")
