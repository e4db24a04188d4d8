"""The tables [plant] and [controller]."""

from typing import Any

import numpy as np

from hz_engine.errors import InputError, located
from hz_engine.formats.networks import load_network
from hz_engine.formats.problem import values
from hz_engine.formats.problem.keys import (
    ARGMAX_KEYS,
    FORMULA_KEYS,
    LINEAR_KEYS,
    NETWORK_KEYS,
    Table,
    checked,
    described,
    require,
)
from hz_engine.formats.problem.values import Home
from hz_engine.graphs.scope import Scope
from hz_engine.model.argmax_controller import ArgmaxController, Override
from hz_engine.model.controller import Controller
from hz_engine.model.loop import ClosedLoop, Plant, check_learned, noise_size, scope_of
from hz_engine.model.memory import Memory, memory_of
from hz_engine.model.names import texts
from hz_engine.model.network import Network
from hz_engine.model.nonlinear_plant import NonlinearPlant
from hz_engine.model.plant import LinearPlant
from hz_engine.model.regions import bounded
from hz_engine.numerics.arrays import Floats


def closed_loop(top: Table, home: Home) -> ClosedLoop:
    if "plant" not in top:
        raise InputError(
            "the file needs a [plant], with `A` and `B`, with `next` or `derivative`, or with"
            " `network`"
        )
    shared = {"networks": _named(top.get("networks", {}), home) or None}
    if "parameters" in top["plant"]:
        shared["parameters"] = _parameters(top["plant"]["parameters"], home)
    plant, controlled = _plant(top["plant"], home, shared, "controller" in top), "controller" in top
    formulas = isinstance(plant, NonlinearPlant)
    if isinstance(plant, Network):
        with located("[plant]"):
            check_learned(plant, controlled=controlled)
    elif plant.n_inputs and not controlled:
        kind = "`inputs`" if formulas else "`A` and `B`"
        raise InputError(f"a plant with {kind} needs a [controller]")
    own = {key: top["plant"].get(key) for key in ("states", "inputs", "let")} | shared
    names: dict[str, Any] = dict.fromkeys(own) if formulas else own
    with located("[plant]"):
        scope = scope_of(plant, **names)
    sizes, controller = {"plant": noise_size(plant)}, None
    if controlled:
        controller = _controller(top["controller"], home, scope)
        sizes["controller"] = controller.d.size
    noise = {}
    for table, size in sizes.items():
        if "noise" in top[table]:
            name = f"{table}.noise"
            noise[table] = bounded(values.union(top[table]["noise"], name, size, home), name, size)
    return ClosedLoop(
        plant,
        controller,
        process_noise=noise.get("plant"),
        sensor_noise=noise.get("controller"),
        units=top["plant"].get("units"),
        **names,
    )


def _named(value: object, home: Home) -> dict[str, Network]:
    if not isinstance(value, dict):
        raise InputError(f"`networks` is {described(value)}; expected a table, headed [networks]")
    networks = {}
    for name, entry in value.items():
        place = f"networks.{name[:60]}"
        table = (
            checked(entry, place, NETWORK_KEYS) if isinstance(entry, dict) else {"network": entry}
        )
        require(table, place, "network")
        networks[name] = _network(table, table["network"], place, home)
    return networks


def _parameters(value: object, home: Home) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(
            f"plant.parameters is {described(value)}; expected a table, headed [plant.parameters]"
        )
    for name, bounds in value.items():
        if isinstance(bounds, dict):
            raise InputError(f"plant.parameters.{name[:60]} is a table; expected [lower, upper]")
    return {k: values.numbers(it, f"plant.parameters.{k[:60]}", home) for k, it in value.items()}


def _plant(table: Table, home: Home, shared: Table, controlled: bool) -> Plant:
    linear = [key for key in table if key in LINEAR_KEYS]
    formulas = [key for key in FORMULA_KEYS if key in table]
    if "network" in table:
        if others := linear + formulas:
            raise InputError(
                f"[plant] has both `network` and `{others[0]}`; learned dynamics take no such key,"
                " and a controller's network belongs in [controller]"
            )
        return _network(table, table["network"], "plant", home)
    if stray := next((key for key in NETWORK_KEYS if key in table), None):
        raise InputError(f"[plant] has `{stray}` but no `network` for it to choose from")
    if formulas:
        if matrix := next((key for key in linear if key != "dt"), None):
            raise InputError(
                f"[plant] has both `{matrix}` and `{formulas[0]}`; give matrices or expressions"
            )
        require(table, "[plant]", "states", *["inputs"] * controlled)
        return _nonlinear(table, home, shared)
    if not table.keys() & {"A", "B"} and "states" in table:
        raise InputError("[plant] needs `A` and `B`, or [plant.next], or [plant.derivative]")
    require(table, "[plant]", "A", *["B"] * (controlled or bool(table.get("inputs"))))
    if "E" in table and "noise" not in table:
        raise InputError(
            "[plant] has `E` but no `noise` for it to multiply"
            " (for a descriptor model E x⁺ = A x + B u, give E⁻¹A and E⁻¹B)"
        )
    with located("[plant]"):
        given: dict[str, Any] = {key: values.numbers(table[key], key, home) for key in linear}
        given.setdefault("B", None)
        return LinearPlant.from_continuous(**given) if "dt" in given else LinearPlant(**given)


def _nonlinear(table: Table, home: Home, shared: Table) -> NonlinearPlant:
    if bool(table.get("disturbances")) != ("noise" in table):
        raise InputError(
            "[plant] needs both `disturbances`, the names, and `noise`, the set of their values"
        )
    given: dict[str, Any] = {k: table[k] for k in ("next", "derivative", "let") if k in table}
    with located("[plant]"):
        for key in ("states", "inputs", "disturbances"):
            given[key] = texts(table.get(key, []), key)
        if "dt" in table:
            given["dt"] = values.numbers(table["dt"], "dt", home)
        return NonlinearPlant(**given, **shared)


def _controller(table: Table, home: Home, scope: Scope) -> Controller | ArgmaxController:
    delay = values.count(table.get("delay", 0), "controller.delay")
    if "input" in table:
        return _direct(table, delay, home, scope)
    if "network" not in table:
        raise InputError("[controller] needs the key `network`, or else `input`")
    argmax, files = _is_argmax(table), table["network"]
    loaded = [
        _recurrent(table, file, home)
        for file in (files if argmax and isinstance(files, list) and files else [files])
    ]
    networks, memory = [network for network, _ in loaded], loaded[0][1]
    p, limits = memory.seen.size, None
    if "saturation" in table:
        limits = _saturation(table["saturation"], memory.used.size, home)
    with located("[controller]"):
        given: dict[str, Any] = {
            key: values.numbers(table[key], key, home, flatten=key != "C" or p == 1)
            for key in ("C", "d", "scale", "shift")
            if key in table
        }
        if "C" in given and given["C"].ndim == 1 and p > 1:
            raise InputError(f"C is a flat list; expected {p} rows, one an input")
        given |= {"observation": table.get("observation"), "delay": delay}
        given["precision"] = values.word(table, "precision")
        if table.get("memory"):
            given["memory"] = memory
        if not argmax:
            return Controller(networks[0], limits, **given)._within(scope)
        actions = _actions(table["actions"], home, scope)
        if "previous" in table:
            given["previous"] = values.count(table["previous"], "previous")
        if not isinstance(rules := table.get("overrides", []), list):
            raise InputError(f"overrides is {described(rules)}; expected a list of tables")
        overrides = [_override(rule, f"overrides[{k}]", scope) for k, rule in enumerate(rules)]
        return ArgmaxController(networks, actions, overrides=overrides, **given)._within(scope)


def _direct(table: Table, delay: int, home: Home, scope: Scope) -> Controller:
    if others := [key for key in table if key not in ("input", "saturation", "delay")]:
        raise InputError(
            f"[controller] has both `input` and `{others[0]}`; `input` is the whole control law,"
            " and only `saturation` and `delay` go with it"
        )
    law, limits = table["input"], None
    if "saturation" in table:
        limits = _saturation(table["saturation"], len(law) if isinstance(law, list) else 1, home)
    with located("[controller]"):
        return Controller(saturation=limits, input=law, delay=delay)._within(scope)


def _recurrent(table: Table, path: object, home: Home) -> tuple[Network, Memory]:
    """Read the outputs that are chosen, and after them those that are only remembered."""
    memory, chosen = table.get("memory", {}), table.get("outputs")
    if not isinstance(memory, dict) or not all(isinstance(each, str) for each in memory.values()):
        raise InputError(
            f"controller.memory is {described(memory)}; expected each of the model's inputs with"
            ' the name of its output, as in { h_in = "h_out" }'
        )
    controls = None
    if memory and chosen and not isinstance(chosen, dict):
        controls = len(chosen := chosen if isinstance(chosen, list) else [chosen])
        more = [name for name in dict.fromkeys(memory.values()) if name not in chosen]
        table = table | {"outputs": chosen + more}
    network = _network(table, path, "controller", home)
    with located("[controller]"):
        return network, memory_of(network, memory or None, controls)


def _is_argmax(table: Table) -> bool:
    if "select" not in table:
        if stray := next((key for key in ARGMAX_KEYS if key in table), None):
            raise InputError(f'[controller] has `{stray}`, which needs select = "argmax"')
        return False
    if table["select"] != "argmax":
        raise InputError(f'controller.select is {described(table["select"])}; expected "argmax"')
    if others := table.keys() & {"scale", "shift", "saturation"}:
        raise InputError(
            f"[controller] has both `select` and `{min(others)}`; `actions` gives the inputs"
        )
    require(table, "[controller]", "actions")
    return True


def _actions(value: object, home: Home, scope: Scope) -> Floats | list[list[float]]:
    if not isinstance(value, list) or not value:
        return values.numbers(value, "actions", home)
    return [_input(row, f"actions[{k}]", scope) for k, row in enumerate(value)]


def _input(value: Any, name: str, scope: Scope) -> list[float]:
    if isinstance(value, dict):
        raise InputError(f"{name} is a table; expected a list, with an entry for each input")
    return scope.constants(value, name)


def _override(value: object, name: str, scope: Scope) -> Override:
    if not isinstance(value, dict):
        raise InputError(
            f"{name} is {described(value)}; expected {{ action = ..., input = [...] }}"
        )
    table = checked(value, name, ("previous", "action", "where", "input"))
    require(table, name, "input")
    when = {k: values.count(table[k], f"{name}.{k}") for k in ("previous", "action") if k in table}
    where = None if table.get("where") == [] else table.get("where")
    return Override(_input(table["input"], f"{name}.input", scope), where=where, **when)


def _network(table: Table, path: object, name: str, home: Home) -> Network:
    file = values.path(path, f"{name}.network", home)
    if isinstance(table.get("outputs"), dict):
        raise InputError(f"{name}.outputs is a table; expected a list of names or of positions")
    if (normalizer := table.get("normalizer")) is not None and normalizer is not False:
        normalizer = values.path(normalizer, f"{name}.normalizer", home)
    with located(f"{name}.network"):
        return load_network(
            file,
            variable=values.word(table, "variable"),
            outputs=table.get("outputs"),
            normalizer=normalizer,
        )


def _saturation(value: object, n_outputs: int, home: Home) -> tuple[Floats, Floats]:
    name = "controller.saturation"
    if isinstance(value, dict) and value and "file" not in value:
        table = {"lower": -np.inf, "upper": np.inf} | checked(value, name, ("lower", "upper"))
        lower, upper = (values.numbers(table[k], f"{name}.{k}", home, infinite=True) for k in table)
        return lower, upper
    limits = values.numbers(value, name, home, infinite=True)
    if limits.ndim == 0 and limits >= 0:
        return -limits, limits
    # With two outputs, [1, 2] could as well be a limit for each.
    if limits.shape == (2,) and (n_outputs != 2 or limits[0] < 0):
        return limits[0], limits[1]
    raise InputError(
        f"{name} is {described(value)}, whose meaning is not clear;"
        " expected { lower = [...], upper = [...] }, or one positive number for both sides"
    )
