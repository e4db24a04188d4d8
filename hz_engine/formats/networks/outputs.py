"""Choosing among a model's outputs, each of which is a whole tensor."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, TypeAlias

from hz_engine.errors import InputError

#: Names, or positions from 0. None stands for every output that can be read.
Outputs: TypeAlias = Sequence[str | int] | None


def checked(outputs: Any) -> Outputs:
    """Return a caller's choice as a list. A lone name or position is one too."""
    if outputs is None:
        return None
    several = isinstance(outputs, Iterable) and not isinstance(outputs, str | bytes | set)
    entries = list(outputs) if several else [outputs]
    if not entries or any(
        isinstance(entry, bool) or not isinstance(entry, str | Integral) for entry in entries
    ):
        raise InputError(f"outputs is {outputs!r}; expected a list of names or of positions from 0")
    return [str(entry) if isinstance(entry, str) else int(entry) for entry in entries]


def positions(names: Sequence[str], outputs: Outputs) -> list[int]:
    """Return the positions of the chosen outputs, in the order of the choice."""
    found = []
    for entry in range(len(names)) if outputs is None else outputs:
        if isinstance(entry, str) and entry in names:
            found.append(names.index(entry))
        elif isinstance(entry, int) and 0 <= entry < len(names):
            found.append(entry)
        else:
            known = ", ".join(f"{name!r} ({k})" for k, name in enumerate(names[:16]))
            raise InputError(
                f"outputs has {entry!r}; expected the name or the position of one of the model's "
                f"outputs, each a whole tensor: {known}"
            )
    if len(set(found)) < len(found):
        raise InputError(f"outputs is {outputs}, which has one output twice")
    return found
