"""What a python-control or scipy model says besides A and B, none of which is dropped silently."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Bools, Floats

#: A row this close to a combination of others, for its length, counts as one. It may have been
#: typed from a display of four digits.
_ALIKE = 1e-3


def check_model(model: Any) -> None:
    """Refuse all but x⁺ = A x + B u and ẋ = A x + B u."""
    kind = type(model).__name__
    if not all(hasattr(model, name) for name in ("A", "B", "dt")):
        if hasattr(model, "poles"):
            raise InputError(
                f"the plant is a {kind}, a transfer function, which does not say what the states "
                "are; convert it with control.ss(model) or model.to_ss(), and give the sets in the "
                "states of the result"
            )
        raise InputError(
            f"the plant is a {kind}; expected a LinearPlant, a Network or a state-space model"
        )
    if (E := getattr(model, "E", None)) is not None:
        E = np.atleast_2d(arrays.numbers(E, "E"))
        if E.size and not np.array_equal(E, np.eye(len(E))):
            raise InputError(
                f"the {kind} has an E that is not the identity; for a descriptor model give "
                "LinearPlant E⁻¹A and E⁻¹B, and for noise give it E itself"
            )
    for name in dir(model):
        if name == "c" or ("delay" in name.lower() and not name.startswith("_")):
            value = getattr(model, name)
            if not callable(value) and np.any(value):
                advice = "give it to LinearPlant" if name == "c" else "add states that hold it"
                raise InputError(f"the {kind} has a nonzero {name}, which is not read; {advice}")


def is_continuous(model: Any) -> bool:
    # scipy tells by the class, and python-control by dt: 0, a period, or True for any period.
    if hasattr(model, "isctime"):
        is_open = model.dt is None
    else:
        is_open = not model.dt and any(each.__name__ == "dlti" for each in type(model).__mro__)
    if is_open:
        raise InputError(
            f"the model has dt={model.dt}, which leaves open whether its time is continuous or "
            "discrete; build it as a continuous model (dt=0 in python-control), or with its period"
        )
    return not model.dt


@dataclass(frozen=True, eq=False)
class Feedthrough:
    """The outputs y = C x + D u of a model whose D is not zero."""

    C: Floats
    #: The outputs that depend on u.
    direct: Bools

    @classmethod
    def of(cls, model: Any) -> "Feedthrough | None":
        if getattr(model, "D", None) is None or getattr(model, "C", None) is None:
            return None
        direct = np.asarray(np.atleast_2d(arrays.numbers(model.D, "D")).any(axis=1))
        C = np.atleast_2d(arrays.numbers(model.C, "C"))
        return cls(C, np.broadcast_to(direct, len(C))) if direct.any() else None

    def check_unseen(self, sensor: Floats) -> None:
        """Refuse a controller's C that is made of outputs which depend on u."""
        if self._is_seen(sensor):
            raise InputError(
                "the controller's C is made of outputs y = C x + D u of a model whose D is not "
                "zero, and a loop with feedthrough is not supported; if the controller sees the "
                "last input, add that as a state; if it sees C x alone, build the plant from A and "
                "B, or from the model with D = 0"
            )

    def _is_seen(self, sensor: Floats) -> bool:
        seen, outputs = _directions(sensor), _directions(self.C)
        squares = np.add.outer(np.sum(seen**2, axis=1), np.sum(outputs**2, axis=1))
        same = squares - 2 * np.abs(seen @ outputs.T) <= _ALIKE**2
        if len(seen) == len(outputs) and same.diagonal().all():
            return True
        if np.array_equal(sensor, np.eye(sensor.shape[1])):
            return False  # This is state feedback.
        copied = same[:, self.direct].any(axis=1) & ~same[:, ~self.direct].any(axis=1)
        mixed = _in_span(seen, outputs) & ~_in_span(seen, outputs[~self.direct])
        return bool((copied | mixed).any())


def _directions(rows: Floats) -> Floats:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1))


def _in_span(rows: Floats, others: Floats) -> Bools:
    rest = rows - rows @ np.linalg.pinv(others) @ others
    return np.asarray(np.linalg.norm(rest, axis=1) <= _ALIKE)
