"""Saving and loading forms. The file's extension chooses the format."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, Final

from hz_engine.errors import InputError
from hz_engine.files import atomic_path
from hz_engine.formats.sets import archive, zonolab, zonoopt
from hz_engine.formats.sets.records import VERSION, Flat, flattened
from hz_engine.formats.sets.restoring import restored
from hz_engine.sets.form import Form

#: The name of a set that was saved alone.
_SOLE_NAME: Final = "set"
_NAMES_SHOWN: Final = 12
_EXTENSIONS: Final = (".npz", ".json", ".mat")


def save(form: Form, path: str | os.PathLike[str]) -> None:
    extension = _extension(path, _EXTENSIONS)
    if extension == ".npz":
        save_all({_SOLE_NAME: form}, path)
        return
    with _naming(path, "cannot be written: "):
        content = zonoopt.encode(form) if extension == ".json" else zonolab.encode(form)
    _write(content, path)


def save_all(forms: Mapping[str, Form], path: str | os.PathLike[str]) -> None:
    _extension(path, (".npz",))
    with _naming(path, "cannot be written: "):
        content = archive.encode(forms)
    _write(content, path)


def load(path: str | os.PathLike[str], name: str | None = None) -> Form:
    extension = _extension(path, _EXTENSIONS)
    if extension != ".npz":
        if name is not None:
            raise InputError(f"{path}: a {extension} file holds one set, which has no name")
        with _reading(path) as file:
            return zonoopt.decode(file) if extension == ".json" else zonolab.decode(file)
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
    _extension(path, (".npz",))
    with _reading(path) as file:
        return archive.decode(file)


def flatten(form: Form) -> Flat:
    """Return a few arrays that `pickle` can take without recursion."""
    return flattened({_SOLE_NAME: form})


def restore(flat: Flat) -> Form:
    return restored(flat, VERSION)[_SOLE_NAME]


def _extension(path: object, allowed: tuple[str, ...]) -> str:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path is a {type(path).__name__}; expected a str or a Path")
    if "\0" in str(path):
        raise InputError(f"{path!r}: a path cannot have a zero byte")
    extension = Path(path).suffix.lower()
    if extension not in allowed:
        raise InputError(f"{path}: the extension is {extension!r}; expected {' or '.join(allowed)}")
    return extension


def _write(content: bytes, path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


@contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    with _naming(path):
        try:
            if not Path(path).is_file():
                raise InputError("is not a file" if Path(path).exists() else "no such file")
            with Path(path).open("rb") as file:
                yield file
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}") from None


@contextmanager
def _naming(path: str | os.PathLike[str], lead: str = "") -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {lead}{error}") from None
