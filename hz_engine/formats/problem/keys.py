"""The keys of a problem file. One that is not among them is never ignored."""

from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import Any, Final, TypeAlias

from hz_engine.errors import InputError

Table: TypeAlias = dict[str, Any]

#: A network's file, and what to take from it.
NETWORK_KEYS: Final = ("network", "variable", "outputs", "normalizer")
LINEAR_KEYS: Final = ("A", "B", "c", "E", "dt")
FORMULA_KEYS: Final = ("next", "derivative", "disturbances")
ARGMAX_KEYS: Final = ("select", "actions", "previous", "overrides")
#: The keys of each table; "" is the top of the file.
TABLES: Final = {
    "": (
        "horizon",
        "steps",
        "between_samples",
        "networks",
        "plant",
        "controller",
        "sets",
        "require",
    ),
    "plant": (
        *LINEAR_KEYS,
        *NETWORK_KEYS,
        "noise",
        "states",
        "inputs",
        "units",
        "let",
        "parameters",
        *FORMULA_KEYS,
    ),
    "controller": (
        *NETWORK_KEYS,
        "saturation",
        "C",
        "d",
        "scale",
        "shift",
        "noise",
        "observation",
        "input",
        "delay",
        "memory",
        "precision",
        *ARGMAX_KEYS,
    ),
    "sets": ("domain", "initial", "unsafe", "target", "safe", "goal", "reach"),
}
#: Those of each [[require]].
REQUIRE_KEYS: Final = ("name", "steps", "unsafe", "safe", "goal", "reach")
# Other tools' words, which no likeness of spelling would find.
_SYNONYMS: Final = {
    "t": "horizon",
    "n": "horizon",
    "ts": "dt",
    "x0": "initial",
    "avoid": "unsafe",
    "obstacle": "unsafe",
    "system": "plant",
    "dynamics": "plant",
    "policy": "controller",
    "model": "network",
    "onnx": "network",
    "disturbance": "noise",
    "ode": "derivative",
    "flow": "derivative",
    "update": "next",
    "requirement": "require",
    "requirements": "require",
    "property": "require",
    "spec": "require",
    "params": "parameters",
    "latency": "delay",
    "lag": "delay",
    "hidden": "memory",
    "recurrent": "memory",
    "constants": "let",
    "limits": "saturation",
    "dtype": "precision",
    "min": "lower",
    "lb": "lower",
    "max": "upper",
    "ub": "upper",
    "path": "file",
    "points": "vertices",
}
# Parts of other tools' models. The key with the nearest spelling would mean something else.
_UNSUPPORTED: Final = {
    "D": "feedthrough, the D of y = C x + D u, is not supported (`d` is a constant offset)",
}
#: The least likeness of spelling, from 0 to 1, at which a key is offered as the one meant.
_ALIKE: Final = 0.55


def checked(value: object, name: str, known: Sequence[str]) -> Table:
    """Return a table that has only the known keys. `name` is its dotted name in the file."""
    if not isinstance(value, dict):
        raise InputError(f"`{name}` is {described(value)}; expected a table, headed [{name}]")
    for key in value:
        if key not in known:
            where = f"in [{name}]" if name in TABLES else f"in {name}"
            where = where if name else "at the top of the file"
            raise InputError(f"unknown key `{key[:60]}` {where}; {_advice(key[:60], known)}")
    return value


def require(table: Table, name: str, *keys: str) -> None:
    for key in keys:
        if key not in table:
            raise InputError(f"{name} needs the key `{key}`")


def described(value: object) -> str:
    """Name a TOML value as its writer would."""
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, str):
        return f'the text "{value[:40]}"'
    return str(value).lower() if isinstance(value, bool) else str(value)[:40]


def _advice(key: str, known: Sequence[str]) -> str:
    if key in _UNSUPPORTED:
        return _UNSUPPORTED[key]
    # The keys of this table come first, and so win a tie.
    candidates = [*known, *(each for keys in TABLES.values() for each in keys)]
    nearest = max(candidates, key=lambda each: _likeness(key, each, each in known))
    if _likeness(key, nearest, nearest in known) < _ALIKE:
        return f"expected one of {', '.join(known)}"
    if nearest == "require":
        return "did you mean the tables [[require]]?"
    if nearest in known:
        return f"did you mean `{nearest}`?"
    homes = " or ".join(
        f"in [{name}]" if name else "at the top of the file, before the first [table]"
        for name, keys in TABLES.items()
        if nearest in keys
    )
    if nearest in TABLES or nearest == "networks":
        return f"did you mean the table [{nearest}]?"
    if nearest == key:
        return f"it belongs {homes}"
    return f"did you mean `{nearest}`, which belongs {homes}?"


def _likeness(typed: str, key: str, here: bool) -> float:
    if typed == key and not here:
        return 1.1  # The controller's `C` is not a mistyped `c`.
    typed, key = typed.lower(), key.lower()
    if key in (typed, _SYNONYMS.get(typed)):
        return 1.0
    ratio = SequenceMatcher(None, typed, key).ratio()
    if min(len(typed), len(key)) >= 3 and (typed in key or key in typed):
        ratio = max(ratio, 0.6 + ratio / 4)
    return ratio if here else ratio - 0.1
