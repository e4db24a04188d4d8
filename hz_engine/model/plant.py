"""Linear plants, in discrete time or sampled from continuous time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hz_engine.errors import InputError
from hz_engine.model.state_space import Feedthrough, check_model, is_continuous
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Floats


class Rates(NamedTuple):
    """ẋ = A x + B u + c + E w. Without E, the noise is added at each sample instant."""

    A: Floats
    B: Floats
    c: Floats
    E: Floats | None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class LinearPlant:
    """x⁺ = A x + B u + c + E w, where w is the loop's process noise and E defaults to I.

    A flat list is taken as the one column of B or E, and without B there is no input. `dt` is the
    sampling period of a plant that was discretised here, and None otherwise.
    """

    A: Floats
    B: Floats
    c: Floats
    E: Floats
    dt: float | None
    _rates: Rates | None
    _feedthrough: Feedthrough | None

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        c: ArrayLike | None = None,
        E: ArrayLike | None = None,
    ) -> None:
        square = arrays.matrix(np.atleast_2d(arrays.numbers(A, "A")), "A")
        n = len(square)
        if square.shape != (n, n):
            raise InputError(f"A has shape {square.shape}; expected a square matrix")
        vars(self).update(
            A=square,
            B=_columns(np.empty((n, 0)) if B is None else B, "B", n),
            c=arrays.vector(np.zeros(n) if c is None else c, "c", n),
            E=_columns(np.eye(n) if E is None else E, "E", n),
            dt=None,
            _rates=None,
            _feedthrough=None,
        )

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike,
        B: ArrayLike | None,
        dt: float,
        c: ArrayLike | None = None,
        E: ArrayLike | None = None,
    ) -> "LinearPlant":
        """Discretise ẋ = A x + B u + c + E w exactly, with u and w held for `dt` at a time.

        Without E, process noise is added to the state at each sample instant.
        """
        from scipy.linalg import expm

        dt = period(dt)
        rates = cls(A, B, c, E)
        n = rates.n_states
        with np.errstate(all="ignore"):
            flow = expm(dt * np.block([[rates.A, np.eye(n)], [np.zeros((n, 2 * n))]]))
        if not np.isfinite(flow).all():
            raise InputError(f"exp(A dt) overflows with dt = {dt:g}")
        held = flow[:n, n:]
        noise = None if E is None else held @ rates.E
        plant = cls(flow[:n, :n], held @ rates.B, held @ rates.c, noise)
        kept = Rates(rates.A, rates.B, rates.c, None if E is None else rates.E)
        vars(plant).update(dt=dt, _rates=kept)
        return plant

    @classmethod
    def from_state_space(cls, model: Any, dt: float | None = None) -> "LinearPlant":
        """Take A and B from a python-control or scipy model. A continuous one needs `dt`.

        If the controller sees the model's outputs, give it the model's C. A `ClosedLoop` refuses
        that where D is not zero. Raises `InputError` for a transfer function, a descriptor model,
        a delay, or python-control's open timebase, dt=None.
        """
        check_model(model)
        if is_continuous(model):
            if dt is None:
                raise InputError(
                    "the state-space model is not in discrete time; give its sampling period with"
                    " LinearPlant.from_state_space(model, dt)"
                )
            plant = cls.from_continuous(model.A, model.B, dt)
        elif dt is not None and model.dt is not True and dt != model.dt:
            raise InputError(f"dt is {dt:g}, but the model is already sampled every {model.dt:g}")
        else:
            plant = cls(model.A, model.B)
        vars(plant)["_feedthrough"] = Feedthrough.of(model)
        return plant

    @property
    def n_states(self) -> int:
        """The length of x."""
        return len(self.A)

    @property
    def n_inputs(self) -> int:
        """The length of u."""
        return int(self.B.shape[1])

    def __repr__(self) -> str:
        return f"LinearPlant(states={self.n_states}, inputs={self.n_inputs}, dt={self.dt})"


def period(dt: ArrayLike) -> float:
    (value,) = arrays.vector(dt, "dt", 1)
    if value <= 0:
        raise InputError(f"dt is {value:g}; expected a positive number")
    return float(value)


def _columns(value: ArrayLike, name: str, rows: int) -> Floats:
    array = arrays.numbers(value, name)
    if array.ndim < 2:
        array = array.reshape((1, -1) if rows == 1 else (-1, 1))
    return arrays.matrix(array, name, rows)
