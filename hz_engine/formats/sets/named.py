"""Files of several named sets."""

import os
from collections.abc import Mapping

from hz_engine.errors import InputError
from hz_engine.formats.sets import storage
from hz_engine.numerics import arrays
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap, wrap


def save_sets(path: str | os.PathLike[str], sets: Mapping[str, HybridZonotope]) -> None:
    """Write named sets to one `.npz` file, in which the blocks that they share stand once.

    Raises `InputError` if the file cannot be written; an older one then stays as it was.
    """
    arrays.check_type(sets, Mapping, "sets")
    if not sets:
        raise InputError("sets is empty; expected one or more named sets")
    for name, Z in sets.items():
        arrays.check_type(name, str, f"the name {name!r}")
        arrays.check_type(Z, HybridZonotope, f"sets[{name!r}]")
    storage.save_all({name: unwrap(Z) for name, Z in sets.items()}, path)


def load_sets(path: str | os.PathLike[str]) -> dict[str, HybridZonotope]:
    """Return the sets of a `.npz` file by name, in the order in which they were saved.

    Raises `InputError` for a file that is missing, damaged or of a newer version.
    """
    return {name: wrap(form) for name, form in storage.load_all(path).items()}
