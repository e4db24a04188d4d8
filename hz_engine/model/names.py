"""The names and units of states and inputs."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

from hz_engine.errors import InputError
from hz_engine.graphs.parsing import suggestion
from hz_engine.spelling import canonical

Names: TypeAlias = tuple[str, ...]
Entry = TypeVar("Entry")


def texts(value: object, key: str, size: int | None = None) -> Names:
    """Return a checked list of printable texts."""
    if not isinstance(value, list | tuple) or not all(isinstance(each, str) for each in value):
        raise InputError(f'{key} must be a list of texts in quotes, as in ["x", "v"]')
    if size is not None and len(value) != size:
        raise InputError(f"{key} has {len(value)} entries; expected {size}")
    for each in value:
        if not each.isprintable():
            raise InputError(f"{key} has {each[:60]!r}; expected printable text on one line")
    return tuple(value)


def check_distinct(*vectors: Names | None) -> None:
    for name, count in Counter(canonical(n) for each in vectors for n in each or ()).items():
        if not name.strip():
            raise InputError("a state or an input has an empty name")
        if count > 1:
            raise InputError(f"the name `{name[:60]}` is given {count} times; expected once")


def respelled(table: Mapping[str, Entry], known: Names, key: str, what: str) -> dict[str, Entry]:
    """Return a table whose keys are spelled as the known names are. Any other key is refused."""
    spellings, found = {canonical(name): name for name in known}, {}
    for typed, entry in table.items():
        if not isinstance(typed, str) or (name := spellings.get(canonical(typed))) is None:
            advice = suggestion(str(typed), known)
            raise InputError(f"{key} has `{str(typed)[:60]}`, {what}; {advice}")
        if name in found:
            raise InputError(f"{key} has `{name[:60]}` twice, in two spellings of its accents")
        found[name] = entry
    return found


def by_name(
    units: Mapping[str, str] | Sequence[str], states: Names | None, inputs: Names | None
) -> dict[str, str]:
    """Return the units that are not empty. A list is for the states, or for the inputs too."""
    known = (*(states or ()), *(inputs or ()))
    if not known or (states is None and not isinstance(units, Mapping)):
        raise InputError("units need the names that they belong to; give `states` too")
    if isinstance(units, Mapping):
        units = respelled(units, known, "units", "no state or input")
        known, units = tuple(units), tuple(units.values())
    elif len(texts(units, "units")) not in (n := len(states or ()), len(known)):
        also = f", or {len(known)} with the inputs" if inputs else ""
        raise InputError(f"units has {len(units)} entries; expected {n}, one for each state{also}")
    return {name: unit for name, unit in zip(known, texts(units, "units"), strict=False) if unit}
