"""What tables and pictures call a loop's states and inputs, and a trajectory as a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from hz_engine.analyses.results import Counterexample
    from hz_engine.model.loop import ClosedLoop


def state_names(system: "ClosedLoop") -> Sequence[str]:
    return system.states or _numbered("x", system.dim)


def state_labels(system: "ClosedLoop") -> list[str]:
    """Return each state's name, with its unit in brackets."""
    return _with_units(state_names(system), system)


def names_of(system: "ClosedLoop") -> dict[str, Any]:
    """Return the JSON key `names`, or nothing for a loop that has none."""
    given = {"states": system.states, "inputs": system.inputs, "units": system.units}
    return {"names": given} if any(given.values()) else {}


class Labels(NamedTuple):
    """The headings of a trajectory's columns, where the loop has names for them."""

    states: Sequence[str] = ()
    inputs: Sequence[str] = ()
    disturbances: Sequence[str] = ()

    @classmethod
    def of(cls, system: "ClosedLoop") -> "Labels":
        x, u = (_with_units(each or (), system) for each in (system.states, system.inputs))
        return cls(x, u, getattr(system.plant, "disturbances", None) or ())


def trajectory_table(run: "Counterexample") -> tuple[list[str], list[list[object]]]:
    """Return a header and a row for each step, with the input and noise that lead to the next.

    With no names, the noise follows the states, where programs that count columns expect it.
    """
    states, inputs, disturbances = run._labels
    parameters = run.parameters or {}
    taken = {*states, *inputs, *disturbances, *parameters}

    def group(values: Any, names: Sequence[str] | None, own: str) -> list[tuple[str, list[Any]]]:
        if values is None:
            return []
        if not names:
            names = [own] if values.ndim == 1 else _numbered(own, values.shape[1])
            names = [unused(name, taken) for name in names]
        return list(zip(names, np.atleast_2d(values.T).tolist(), strict=True))

    x, time = group(run.states, states, "x"), group(run.times, None, "time")
    noise = group(run.process_noise, disturbances, "w") + group(run.sensor_noise, None, "v")
    u = group(run.inputs, inputs, "u") + group(run.actions, None, "action")
    columns = group(np.arange(len(run.states)), None, "step")
    columns += time + x + u + noise if states else x + noise + u + time
    columns += [(name, [value] * len(run.states)) for name, value in parameters.items()]
    rows = [[each[t] if t < len(each) else "" for _, each in columns] for t in columns[0][1]]
    return [name for name, _ in columns], rows


def unused(name: str, taken: Sequence[str] | set[str]) -> str:
    """Return a column's name, changed if the user has given it to another."""
    while name in taken:
        name += "_"
    return name


def _numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}{i}" for i in range(count)]


def _with_units(names: Sequence[str], system: "ClosedLoop") -> list[str]:
    units = system.units or {}
    return [f"{name} [{units[name]}]" if name in units else name for name in names]
