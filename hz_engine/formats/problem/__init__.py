"""Reading problem files."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from hz_engine.errors import InputError, UndecidedError, located
from hz_engine.formats.archives import without_gz
from hz_engine.formats.problem import syntax, values
from hz_engine.formats.problem.keys import REQUIRE_KEYS, TABLES, Table, checked, described, require
from hz_engine.formats.problem.system import closed_loop
from hz_engine.formats.text import read_bytes
from hz_engine.limits import REQUIREMENTS, TEXT_BYTES, check_limit
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.problem import Problem, checked_horizon
from hz_engine.model.requirement import PROPERTIES, Requirement

__all__ = ["load_problem"]


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Return the problem in a TOML file. The paths in it are relative to its folder.

    Raises `InputError`, naming the file and the key, for anything that is missing, unknown or of
    the wrong shape, and `LimitError` past the limits on size.
    """
    suffix = without_gz(Path(path)).suffix.lower()
    if suffix in (".onnx", ".h5", ".keras", ".nnet", ".vnnlib"):
        raise InputError(f"{path}: is a {suffix} file; expected a problem file, in TOML")
    content = read_bytes(path, TEXT_BYTES)
    with located(path):
        try:
            # A set whose arithmetic has overflowed is no longer the one in the file.
            with np.errstate(over="raise"):
                return _problem(syntax.parse(content), Path(path).parent)
        except FloatingPointError:
            raise InputError(
                "its numbers are so large that they overflow float64; for an open side, write inf"
            ) from None
        except UndecidedError as error:
            raise InputError(
                f"the extent of a set given by `H` and `h` cannot be found: {error}; "
                "give it `lower` and `upper` too"
            ) from None


def _problem(top: Table, folder: Path) -> Problem:
    if not top:
        raise InputError("the file is empty; expected `horizon`, [plant] and [sets]")
    # A mistyped key comes first, since it explains the one that is missing.
    for name, keys in TABLES.items():
        checked(top.get(name, {}) if name else top, name, keys)
    require(top, "the file", "horizon")
    horizon = checked_horizon(_last_step(top["horizon"], "horizon"))
    steps = _steps(top["steps"]) if "steps" in top else None
    names = (top.get("plant", {}).get(key) for key in ("states", "inputs"))
    home = values.Home(folder, [[*map(str, each)] for each in names if isinstance(each, list)])
    system, given = closed_loop(top, home), top.get("sets", {})
    if "target" in given and "unsafe" in given:
        raise InputError("[sets] has both `unsafe` and `target`, which are names of the same set")
    sets = {
        "unsafe" if key == "target" else key: values.shapes(
            value, f"sets.{key}", system.dim, home, system
        )
        for key, value in given.items()
    }
    if not isinstance(between := top.get("between_samples"), bool | None):
        raise InputError(f"between_samples is {described(between)}; expected true or false")
    further = _requirements(top.get("require", []), system, home)
    return Problem(
        system, horizon, steps=steps, between_samples=between, requirements=further, **sets
    )


def _requirements(tables: object, system: ClosedLoop, home: values.Home) -> list[Requirement]:
    if not isinstance(tables, list) or not all(isinstance(each, dict) for each in tables):
        raise InputError(
            f"`require` is {described(tables)}; expected tables, each headed [[require]] with two"
            " brackets"
        )
    check_limit(len(tables), REQUIREMENTS, "requirements")
    found = []
    for k, table in enumerate(tables):
        place = f"require[{k}]"
        require(checked(table, place, REQUIRE_KEYS), place, "name")
        sets = {
            key: values.shapes(table[key], f"{place}.{key}", system.dim, home, system, inputs=True)
            for key in PROPERTIES
            if key in table
        }
        with located(place):
            steps = _steps(table["steps"]) if "steps" in table else None
            found.append(Requirement(values.word(table, "name") or "", steps=steps, **sets))
    return found


def _steps(value: object) -> tuple[int, int]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(
            f"steps is {described(value)}; expected a pair [first, last]"
            " (the number of steps is `horizon`)"
        )
    return values.count(value[0], "the first of steps"), _last_step(value[1], "the last of steps")


def _last_step(value: object, name: str) -> Any:
    return math.inf if value == math.inf else values.count(value, name)
