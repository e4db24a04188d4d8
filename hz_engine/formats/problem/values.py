"""The values of a problem file: numbers, paths and sets."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hz_engine.errors import InputError, located
from hz_engine.formats.problem.keys import Table, checked, described, require
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.regions import Part, Shape
from hz_engine.model.sublevel_set import sublevel_set
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron, meet
from hz_engine.sets.hybrid_zonotope import HybridZonotope

_SET_KEYS = ("lower", "upper", "H", "h", "vertices", "file", "name", "where")
_SET_FORMS = "{ lower = [...], upper = [...] }, { H, h }, { where }, { vertices } or { file }"


class Home(NamedTuple):
    """What the files that a problem names are read against."""

    folder: Path
    #: The names of the states and those of the inputs, each in the order of their vectors.
    orders: Sequence[Sequence[str]]


def numbers(
    value: Any,
    name: str,
    home: Home,
    *,
    infinite: bool = False,
    flatten: bool = True,
    any_rows: bool = False,
) -> Floats:
    """Return a number, nested lists of them, or those in a file.

    Files do not tell a row from a column or a list, so with `flatten` either is a flat list, and
    a single entry is a number. `any_rows` is that of `load_matrix`.
    """
    if isinstance(value, dict):
        stored = _stored(value, name, home, infinite, any_rows)
        return stored.squeeze() if flatten and stored.ndim <= 2 else stored
    if isinstance(value, str) and re.search(r"\.(mat|np[yz]|csv)(\.gz)?$", value.lower()):
        raise InputError(f'{name} is {described(value)}; write {{ file = "{value[:200]}" }}')
    # numpy alone would take `true` for 1.
    pending = [value]
    while pending:
        each = pending.pop()
        if isinstance(each, list):
            if not each:
                raise InputError(f"{name} holds an empty list; expected numbers")
            pending += each
        elif type(each) not in (int, float):
            raise InputError(f"{name} holds {described(each)}; expected numbers")
    return arrays.numbers(value, name, infinite=infinite)


def _stored(value: Table, name: str, home: Home, infinite: bool, any_rows: bool) -> Floats:
    from hz_engine.formats.matrices import load_matrix

    table = checked(value, name, ("file", "name"))
    require(table, name, "file")
    with located(name):
        file = path(table["file"], "file", home)
        key = name.rpartition(".")[2]
        found = load_matrix(file, word(table, "name"), key, home.orders, any_rows=any_rows)
        return arrays.numbers(found, f"the matrix in {file}", infinite=infinite)


def word(table: Table, key: str) -> str | None:
    """Return the name under a key that may be absent."""
    if not isinstance(value := table.get(key), str | None):
        raise InputError(f"{key} is {described(value)}; expected a name in quotes")
    return value


def count(value: object, name: str) -> int:
    """Return a whole number, which may be written 5.0."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not int or value < 0:
        raise InputError(f"{name} is {described(value)}; expected a whole number, 0 or more")
    return value


def path(value: object, name: str, home: Home) -> Path:
    """Return a path that was written relative to the problem file, on any operating system."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} is {described(value)}; expected a path in quotes")
    portable = os.path.expanduser(value.strip().replace("\\", "/"))  # noqa: PTH111 (never raises)
    # An accent is one character or two, depending on the system that named the file.
    spellings = [value, portable, *(unicodedata.normalize(f, portable) for f in ("NFC", "NFD"))]
    spellings.append(os.fsdecode(portable.encode()))  # The locale may not be UTF-8.
    found = (each for each in spellings if os.path.exists(home.folder / each))  # noqa: PTH110
    return home.folder / next(found, portable)


def union(value: object, name: str, dim: int, home: Home) -> list[Part]:
    """Return the members of a set, or of a list of sets."""
    return [_member(each, place, dim, home) for place, each in _listed(value, name)]


def shapes(
    value: object, name: str, dim: int, home: Home, system: ClosedLoop, *, inputs: bool = False
) -> list[Shape]:
    """Return the members of a set of states. A `where` may give one, and use the `inputs` too."""
    members: list[Shape] = []
    for place, each in _listed(value, name):
        if not isinstance(each, dict) or "where" not in each:
            members.append(_member(each, place, dim, home))
            continue
        rest = {key: entry for key, entry in each.items() if key != "where"}
        if other := rest.keys() & {"vertices", "file", "name"}:
            raise InputError(f"{place} mixes `where` with `{min(other)}`; give one form")
        within = _member(rest, place, dim, home) if rest else None
        assert not isinstance(within, HybridZonotope)
        with located(place):
            g = system._excesses(each["where"], inputs=inputs)
            members.append(sublevel_set(g, within, source=each["where"]))
    return members


def _listed(value: object, name: str) -> list[tuple[str, object]]:
    if not isinstance(value, list):
        return [(name, value)]
    if not value or not any(isinstance(each, dict) for each in value):
        raise InputError(f"{name} is a list that holds no set; expected {_SET_FORMS}")
    return [(f"{name}[{k}]", each) for k, each in enumerate(value)]


def _member(value: object, name: str, dim: int, home: Home) -> Part:
    if not isinstance(value, dict) or not value:
        found = "empty" if value == {} else described(value)
        raise InputError(f"{name} is {found}; expected {_SET_FORMS}")
    table = checked(value, name, _SET_KEYS)
    if "where" in table:
        raise InputError(f"{name} has `where`, which is for sets of states; give `H` and `h`")
    for form in ({"vertices"}, {"file", "name"}):
        if (own := form & table.keys()) and (others := table.keys() - form):
            raise InputError(f"{name} mixes `{min(own)}` with `{min(others)}`; give one form")
    for pair in (("lower", "upper"), ("H", "h")):
        if table.keys() & pair:
            require(table, name, *pair)
    if "name" in table:
        require(table, name, "file")
    with located(name):
        if "file" in table:
            return _saved(table, dim, home)
        if "vertices" in table:
            return HybridZonotope.from_vertices(_rows(table, "vertices", dim, home, any_rows=True))
        return _polyhedron(table, dim, home)


def _saved(table: Table, dim: int, home: Home) -> HybridZonotope:
    file = path(table["file"], "file", home)
    Z = HybridZonotope.load(file, word(table, "name"))
    if Z.dim != dim:
        raise InputError(f"the set in {file} has {Z.dim} dimensions; expected {dim}")
    return Z


def _polyhedron(table: Table, dim: int, home: Home) -> Polyhedron:
    factors = []
    if "lower" in table:
        corners = (_corner(table, key, dim, home) for key in ("lower", "upper"))
        factors.append(Polyhedron.from_box(*corners))
    if "H" in table:
        h = numbers(table["h"], "h", home)
        # h checks the rows of H, unless it may start with the number of its own column.
        H = _rows(table, "H", dim, home, any_rows=isinstance(table["h"], dict) and not h.flat[0])
        factors.append(Polyhedron.from_halfspaces(H, h))
    return meet(*factors) if len(factors) == 2 else factors[0]


def _corner(table: Table, key: str, dim: int, home: Home) -> Floats:
    corner = numbers(table[key], key, home, infinite=True)
    return arrays.vector(corner if corner.ndim else np.full(dim, corner), key, dim, infinite=True)


def _rows(table: Table, key: str, dim: int, home: Home, *, any_rows: bool) -> Floats:
    rows = numbers(table[key], key, home, any_rows=any_rows)
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if dim == 1 else (1, -1))
    return arrays.matrix(rows, key, columns=dim)
