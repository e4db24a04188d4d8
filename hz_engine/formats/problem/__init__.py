"""Reading problem files."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.errors import InputError, UndecidedError, located
from hz_engine.formats.networks import load_network
from hz_engine.formats.networks.archives import without_gz
from hz_engine.formats.problem import syntax, values
from hz_engine.formats.problem.keys import NETWORK_KEYS, TABLES, Table, checked, described, require
from hz_engine.formats.text import read_bytes
from hz_engine.limits import TEXT_BYTES
from hz_engine.networks.network import Network
from hz_engine.systems.controller import Controller
from hz_engine.systems.loop import ClosedLoop
from hz_engine.systems.plant import LinearPlant
from hz_engine.systems.problem import Problem, step_count
from hz_engine.systems.regions import bounded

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
    horizon = step_count(values.count(top["horizon"], "horizon"), "horizon")
    steps = _steps(top["steps"]) if "steps" in top else None
    system, given = _system(top, folder), top.get("sets", {})
    if "target" in given and "unsafe" in given:
        raise InputError("[sets] has both `unsafe` and `target`, which are names of the same set")
    sets = {
        "unsafe" if key == "target" else key: values.union(value, f"sets.{key}", system.dim, folder)
        for key, value in given.items()
    }
    return Problem(system, horizon, steps=steps, **sets)


def _steps(value: object) -> tuple[int, int]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(
            f"steps is {described(value)}; expected a pair [first, last]"
            " (the number of steps is `horizon`)"
        )
    return values.count(value[0], "the first of steps"), values.count(value[1], "the last of steps")


def _system(top: Table, folder: Path) -> ClosedLoop:
    if "plant" not in top:
        raise InputError("the file needs a [plant], with `A` and `B` or with `network`")
    plant = _plant(top["plant"], folder)
    learned = isinstance(plant, Network)
    if learned and "controller" in top:
        raise InputError("[plant] has a `network`, which is the whole loop; remove [controller]")
    if not learned and "controller" not in top:
        raise InputError("a plant with `A` and `B` needs a [controller]")
    sizes = {"plant": plant.n_outputs if isinstance(plant, Network) else plant.E.shape[1]}
    controller = None
    if not learned:
        controller = _controller(top["controller"], folder)
        sizes["controller"] = controller.network.n_inputs
    noise = {}
    for table, size in sizes.items():
        if "noise" in top[table]:
            name = f"{table}.noise"
            noise[table] = bounded(
                values.union(top[table]["noise"], name, size, folder), name, size
            )
    return ClosedLoop(
        plant, controller, process_noise=noise.get("plant"), sensor_noise=noise.get("controller")
    )


def _plant(table: Table, folder: Path) -> LinearPlant | Network:
    linear = [key for key in table if key not in (*NETWORK_KEYS, "noise")]
    if "network" in table:
        if linear:
            raise InputError(
                f"[plant] has both `network` and `{linear[0]}`; learned dynamics take only `noise`,"
                " and a controller's network belongs in [controller]"
            )
        return _network(table, "plant", folder)
    if stray := next((key for key in NETWORK_KEYS if key in table), None):
        raise InputError(f"[plant] has `{stray}` but no `network` for it to choose from")
    require(table, "[plant]", "A", "B")
    if "E" in table and "noise" not in table:
        raise InputError(
            "[plant] has `E` but no `noise` for it to multiply"
            " (for a descriptor model E x⁺ = A x + B u, give E⁻¹A and E⁻¹B)"
        )
    with located("[plant]"):
        given: dict[str, Any] = {key: values.numbers(table[key], key, folder) for key in linear}
        return LinearPlant.from_continuous(**given) if "dt" in given else LinearPlant(**given)


def _controller(table: Table, folder: Path) -> Controller:
    require(table, "[controller]", "network")
    network = _network(table, "controller", folder)
    limits = None
    if "saturation" in table:
        limits = _saturation(table["saturation"], network.n_outputs, folder)
    with located("[controller]"):
        given = {
            key: values.numbers(
                table[key], key, folder, flatten=key != "C" or network.n_inputs == 1
            )
            for key in ("C", "d", "scale", "shift")
            if key in table
        }
        if "C" in given and given["C"].ndim == 1 and network.n_inputs > 1:
            raise InputError(f"C is a flat list; expected {network.n_inputs} rows, one an input")
        return Controller(network, limits, **given)


def _network(table: Table, name: str, folder: Path) -> Network:
    file = values.path(table["network"], f"{name}.network", folder)
    if isinstance(table.get("outputs"), dict):
        raise InputError(f"{name}.outputs is a table; expected a list of names or of positions")
    with located(f"{name}.network"):
        return load_network(
            file, variable=values.word(table, "variable"), outputs=table.get("outputs")
        )


def _saturation(value: object, n_outputs: int, folder: Path) -> tuple[Floats, Floats]:
    name = "controller.saturation"
    if isinstance(value, dict) and value and "file" not in value:
        table = {"lower": -np.inf, "upper": np.inf} | checked(value, name, ("lower", "upper"))
        lower, upper = (
            values.numbers(table[k], f"{name}.{k}", folder, infinite=True) for k in table
        )
        return lower, upper
    limits = values.numbers(value, name, folder, infinite=True)
    if limits.ndim == 0 and limits >= 0:
        return -limits, limits
    # With two outputs, [1, 2] could as well be a limit for each.
    if limits.shape == (2,) and (n_outputs != 2 or limits[0] < 0):
        return limits[0], limits[1]
    raise InputError(
        f"{name} is {described(value)}, whose meaning is not clear;"
        " expected { lower = [...], upper = [...] }, or one positive number for both sides"
    )
