"""Saving and loading forms. The file's extension chooses the format."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Final, TypeVar

from hz_engine.errors import InputError, located
from hz_engine.files import atomic_file
from hz_engine.formats.archives import payload, without_gz
from hz_engine.formats.sets import archive, zonolab, zonoopt
from hz_engine.formats.sets.records import VERSION, Flat, flattened
from hz_engine.formats.sets.restoring import restored
from hz_engine.formats.text import read_bytes
from hz_engine.limits import FILE_BYTES, UNPACKED_BYTES
from hz_engine.sets.form import Form

_Read = TypeVar("_Read")

#: The name of a set that was saved alone.
_SOLE_NAME: Final = "set"
_NAMES_SHOWN: Final = 12
_EXTENSIONS: Final = (".npz", ".json", ".mat")


def save(form: Form, path: str | os.PathLike[str]) -> None:
    extension = _extension(path, _EXTENSIONS)
    if extension == ".npz":
        save_all({_SOLE_NAME: form}, path)
        return
    with located(f"{path}: cannot be written"):
        content = zonoopt.encode(form) if extension == ".json" else zonolab.encode(form)
    _write(content, path)


def save_all(forms: Mapping[str, Form], path: str | os.PathLike[str]) -> None:
    _extension(path, (".npz",))
    with located(f"{path}: cannot be written"):
        content = archive.encode(forms)
    _write(content, path)


def load(path: str | os.PathLike[str], name: str | None = None) -> Form:
    extension = _extension(path, _EXTENSIONS, packed=True)
    if extension != ".npz":
        if name is not None:
            raise InputError(f"{path}: a {extension} file holds one set, which has no name")
        return _read(path, FILE_BYTES, zonoopt.decode if extension == ".json" else zonolab.decode)
    forms = load_all(path)
    if name is None and len(forms) == 1:
        (name,) = forms
    if isinstance(name, str) and name in forms:
        return forms[name]
    names = [repr(each) for each in forms]
    if len(names) > _NAMES_SHOWN:
        names[_NAMES_SHOWN - 2 : -1] = ["..."]
    fault = f"holds {len(forms)} sets" if name is None else f"has no set named {name!r}"
    raise InputError(f"{path}: {fault}; give one of the names {', '.join(names)}")


def load_all(path: str | os.PathLike[str]) -> dict[str, Form]:
    _extension(path, (".npz",), packed=True)
    return _read(path, UNPACKED_BYTES, archive.decode)


def flatten(form: Form) -> Flat:
    """Return a few arrays that `pickle` can take without recursion."""
    return flattened({_SOLE_NAME: form})


def restore(flat: Flat) -> Form:
    return restored(flat, VERSION)[_SOLE_NAME]


def _extension(path: object, allowed: tuple[str, ...], *, packed: bool = False) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path is a {type(path).__name__}; expected a str or a Path")
    if "\0" in str(path):
        raise InputError(f"{path!r}: a path cannot have a zero byte")
    extension = (without_gz(Path(path)) if packed else Path(path)).suffix.lower()
    if extension not in allowed:
        raise InputError(f"{path}: the extension is {extension!r}; expected {' or '.join(allowed)}")
    return extension


def _write(content: bytes, path: str | os.PathLike[str]) -> None:
    with atomic_file(path) as file:
        file.write(content)


def _read(path: str | os.PathLike[str], limit: int, decode: Callable[[bytes], _Read]) -> _Read:
    content = read_bytes(path, limit)
    with located(path):
        return decode(payload(content, limit, "set"))
