"""The elementwise maps that follow a layer."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hz_engine.errors import InputError
from hz_engine.graphs.ops.curves import activations as smooth
from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.kinks import RELU
from hz_engine.graphs.ops.mixed import node_of
from hz_engine.graphs.ops.operator import Operator
from hz_engine.graphs.ops.table import FUNCTIONS, lookup
from hz_engine.numerics.arrays import Floats, Ints, interval, numbers, vector

#: What each tool calls the activations that take no parameter, as (name, lower, upper, slope).
_NAMED = {
    alias: definition
    for aliases, definition in {
        ("identity", "linear", "purelin", "affine", "none"): ("identity", -np.inf, np.inf, 0),
        ("relu", "poslin"): ("relu", 0, np.inf, 0),
        ("relu6",): ("relu6", 0, 6, 0),
        ("hardtanh", "satlins"): ("hard_tanh", -1, 1, 0),
        ("satlin",): ("clip", 0, 1, 0),
        ("abs",): ("abs", 0, np.inf, -1),
    }.items()
    for alias in aliases
}
_CURVES = {name: f for name, f in FUNCTIONS.items() if isinstance(f, Curve)}
_PARAMETERS = ("lower", "upper", "slope", "_curves")
#: The name of an activation whose neurons are of several kinds.
_MIXED = "mixed"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Activation:
    """The elementwise map `slope * z + (1 - slope) * clip(z, lower, upper)`, or a smooth one.

    It is z itself between `lower` and `upper`, which may be infinite, and has the gradient
    `slope` beyond them. Each of the three is one number, or one for every neuron. A smooth
    neuron, such as tanh, has infinite limits, and its function is applied instead.
    """

    #: As an operator has it.
    arity: ClassVar[int] = 1
    name: str
    lower: Floats
    upper: Floats
    slope: Floats
    #: A `Curve` or None, for all neurons or for each.
    _curves: NDArray[Any]

    def __init__(self, name: str, lower: ArrayLike, upper: ArrayLike, slope: ArrayLike = 0) -> None:
        parts = {
            "lower": numbers(lower, "lower", infinite=True),
            "upper": numbers(upper, "upper", infinite=True),
            "slope": numbers(slope, "slope"),
        }
        shapes = {part.shape for part in parts.values()} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise InputError(
                f"{name} has parameters of shape {', '.join(map(str, sorted(shapes)))}; "
                "expected single numbers, or one for every neuron"
            )
        interval(*np.broadcast_arrays(parts["lower"], parts["upper"]), infinite=True)
        vars(self).update(parts, name=name, _curves=np.array(None))

    @classmethod
    def identity(cls) -> Self:
        """z itself."""
        return cls.named("identity")

    @classmethod
    def relu(cls) -> Self:
        """max(z, 0)."""
        return cls.named("relu")

    @classmethod
    def relu6(cls) -> Self:
        """z clipped to [0, 6]."""
        return cls.named("relu6")

    @classmethod
    def hard_tanh(cls) -> Self:
        """z clipped to [−1, 1]."""
        return cls.named("hard_tanh")

    @classmethod
    def abs(cls) -> Self:
        """The absolute value."""
        return cls.named("abs")

    @classmethod
    def leaky_relu(cls, slope: ArrayLike) -> Self:
        """Return leaky ReLU; with a slope for every neuron, that is PReLU."""
        return cls("leaky_relu", 0, np.inf, slope)

    @classmethod
    def clip(cls, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Self:
        """z clipped to [`lower`, `upper`]."""
        return cls("clip", lower, upper)

    @classmethod
    def tanh(cls) -> Self:
        """The hyperbolic tangent."""
        return cls.named("tanh")

    @classmethod
    def sigmoid(cls) -> Self:
        """1 / (1 + exp(−z))."""
        return cls.named("sigmoid")

    @classmethod
    def elu(cls, alpha: float = 1.0) -> Self:
        """z above 0, and `alpha` (exp(z) − 1) below."""
        return cls._of_curve(smooth.Elu(float(vector(alpha, "alpha", 1)[0])))

    @classmethod
    def _of_curve(cls, curve: Curve) -> Self:
        return cls(_name(curve), -np.inf, np.inf)._with(np.array(curve))

    def _with(self, curves: NDArray[Any]) -> Self:
        vars(self).update(_curves=curves if any(curves.flat) else np.array(None))
        return self

    @classmethod
    def named(cls, name: str) -> Self:
        """Return the activation of this name, ours or MATLAB's. Any other raises `InputError`."""
        key = name.strip().lower().replace("_", "").replace(" ", "")
        if key in _NAMED:
            return cls(*_NAMED[key])
        if isinstance(curve := lookup(name), Curve):
            return cls._of_curve(curve)
        if key in ("leakyrelu", "prelu", "clip"):
            raise InputError(
                f"the activation {name.strip()!r} is named without its parameters, and tools "
                "differ on them; use Activation.leaky_relu(slope) or Activation.clip(lower, upper)"
            )
        raise InputError(
            f"the activation {name.strip()!r} is not supported; expected identity, relu, relu6, "
            f"hard_tanh, abs, {', '.join(_CURVES)}, a leaky ReLU or a clip"
        )

    def __call__(self, z: ArrayLike) -> Floats:
        values = np.asarray(z, dtype=np.float64)
        clipped: Floats = np.minimum(np.maximum(values, self.lower), self.upper)
        # In this form the map is exactly z between the limits, whatever the slope.
        values = clipped + self.slope * (values - clipped) if self.slope.any() else clipped
        if self._curves.ndim:
            return node_of(self._curves.tolist())(values)
        if (curve := self._curves.item()) is None:
            return values
        with np.errstate(all="ignore"):
            return np.asarray(curve(values))

    def n_relus(self, width: int) -> int:
        """Return how many ReLUs a layer of `width` such neurons takes: one for each kink."""
        return int(np.broadcast_to(_kinks(self), width).sum())

    def __str__(self) -> str:
        if self.name == "leaky_relu":
            return f"leaky_relu, slope {listed(self.slope)}"
        if self.name == "clip":
            return f"clip from {listed(self.lower)} to {listed(self.upper)}"
        if self.name == _MIXED:
            kinked = _kinks(self) > 0
            relus = kinked & (self.lower == 0) & (self.upper == np.inf) & (self.slope == 0)
            curves = Counter(_name(curve) for curve in self._curves.flat if curve is not None)
            counts = {"relu": relus.sum(), "clip or leaky_relu": (kinked & ~relus).sum(), **curves}
            counts["identity"] = (~kinked).sum() - curves.total()
            return ", ".join(f"{name} on {count}" for name, count in counts.items() if count)
        if isinstance(f := self._curves.flat[0], smooth.Elu) and f not in _CURVES.values():
            changed = {key: value for key, value in vars(f).items() if value != 1}
            return ", ".join(["elu", *(f"{key} {value:.7g}" for key, value in changed.items())])
        return self.name

    def __repr__(self) -> str:
        return f"<Activation {self}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, since an array comes out of a pickle writeable.
        return (
            type(self),
            (self.name, self.lower, self.upper, self.slope),
            {"_curves": self._curves},
        )


IDENTITY = Activation.identity()


@lru_cache(maxsize=256)
def of_operator(operator: Operator) -> Activation:
    """Take a curve or ReLU."""
    if isinstance(operator, Curve):
        return Activation._of_curve(operator)
    assert operator == RELU
    return Activation.relu()


def is_partial(f: Activation | Operator) -> bool:
    """Say whether it has no value at some numbers."""
    if isinstance(f, Operator):
        return f.is_partial([None] * f.arity)
    return any(curve is not None and curve.domain for curve in set(f._curves.flat))


def is_piecewise_linear(f: Activation | Operator) -> bool:
    return f.piecewise_linear if isinstance(f, Operator) else not any(f._curves.flat)


def is_usual(f: Activation | Operator) -> bool:
    """Say whether it is an activation that layers commonly have, and no elementary function."""
    return isinstance(f, Activation) and all(
        curve is None or type(curve).__module__ == smooth.__name__ for curve in f._curves.flat
    )


def floors(f: Activation, width: int) -> Floats:
    """Return a lower bound on the values of each neuron."""
    rests = (f.slope == 0) | ((f.slope < 0) & (f.upper == np.inf))
    curved = np.reshape([c.limits[0] if c else -np.inf for c in f._curves.flat], f._curves.shape)
    return np.broadcast_to(np.maximum(np.where(rests, f.lower, -np.inf), curved), width)


def curves_of(f: Activation, width: int) -> list[Curve | None]:
    """Return the smooth function of each neuron of a layer, or None where it has none."""
    return list(np.broadcast_to(f._curves, width))


def side_by_side(parts: Sequence[tuple[Activation, int]]) -> Activation:
    """Return the activation of a layer that has these, each on so many neurons in turn."""
    first = parts[0][0]
    if len(parts) == 1 or all(_is_uniform(f) and are_equal(f, first) for f, _ in parts):
        return first
    lower, upper, slope, curves = (
        np.concatenate([np.broadcast_to(getattr(f, field), n) for f, n in parts])
        for field in _PARAMETERS
    )
    return Activation(_MIXED, lower, upper, slope)._with(curves)


def of_neurons(f: Activation, indices: Ints) -> Activation:
    """Return the activation of a layer that has only these of the neurons."""
    if _is_uniform(f):
        return f
    parts = (getattr(f, field) for field in _PARAMETERS)
    *limits, curves = (part[indices] if part.ndim else part for part in parts)
    return Activation(f.name, *limits)._with(curves)


def are_equal(f: Activation, g: Activation) -> bool:
    return all(np.array_equal(getattr(f, field), getattr(g, field)) for field in _PARAMETERS)


def is_identity(f: Activation) -> bool:
    return not _kinks(f).any() and not any(f._curves.flat)


def is_one_rising_function(f: Activation) -> bool:
    """Return whether every neuron has the same function, and that never falls."""
    return (
        _is_uniform(f) and bool(f.slope >= 0) and all(c is None or c.rising for c in f._curves.flat)
    )


def _name(curve: Curve) -> str:
    return "selu" if curve == smooth.SELU else curve.name


def _kinks(f: Activation) -> Ints:
    return np.asarray((np.isfinite(f.lower).astype(int) + np.isfinite(f.upper)) * (f.slope != 1))


def _is_uniform(f: Activation) -> bool:
    return not any(getattr(f, field).ndim for field in _PARAMETERS)


def listed(values: ArrayLike, most: int = 16) -> str:
    """Return numbers for a sentence: one if all are equal, and only the first of very many."""
    flat = np.ravel(values)
    if flat.size and (flat == flat[0]).all():
        return f"{flat[0]:.7g}"
    rest = f", ... ({flat.size} in all)" if flat.size > most else ""
    return f"[{', '.join(f'{value:.7g}' for value in flat[:most])}{rest}]"
