"""The operators by name: for expressions, numpy's functions, activations and models."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Final

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs.ops import arithmetic, jumps
from hz_engine.graphs.ops.angle import Atan2
from hz_engine.graphs.ops.curves import activations, elementary, powers
from hz_engine.graphs.ops.kinks import ABS, MAX, MIN
from hz_engine.graphs.ops.operator import Calculus, Operator, V


def _shorthand(
    name: str, arity: int, value: Callable[..., Any], rule: Callable[..., Any], *aliases: str
) -> Operator:
    """Return an operator that stands for others. Its rule takes a calculus and the operands."""
    members = {"name": name, "aliases": aliases, "arity": arity, "shorthand": True}
    members["__call__"] = lambda _, *operands: value(*operands)
    members["expanded"] = lambda _, c, operands: rule(c, *operands)
    made: Operator = type(name, (Operator,), members)()
    return made


def _hyperbolic(sign: float) -> Callable[..., Any]:
    exp = elementary.Exp()
    return lambda c, z: c.sum((0.5, c.apply(exp, z)), (sign / 2, c.apply(exp, c.sum((-1.0, z)))))


def _logarithm(base: float) -> Callable[..., Any]:
    divide, log = arithmetic.DIVIDE, elementary.Log()
    return lambda c, z: c.apply(divide, c.apply(log, z), c.constant(math.log(base)))


def _hypot(c: Calculus[V], *sides: V) -> V:
    return c.apply(powers.Sqrt(), c.sum(*((1.0, c.apply(powers.Square(), z)) for z in sides)))


def _truncated(c: Calculus[V], z: V) -> V:
    positive, down, up = (c.apply(f, z) for f in (jumps.STEP, jumps.FLOOR, jumps.CEIL))
    return c.sum((1.0, up), (1.0, c.product(positive, c.sum((1.0, down), (-1.0, up)))))


@dataclass(frozen=True)
class Interp(Operator):
    """A lookup table, which is level beyond its ends. It takes two ReLUs for each segment."""

    name, shorthand = "interp", True
    points: tuple[float, ...]
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        if not self.points or len(self.points) != len(self.values):
            raise InputError(
                f"`interp` has {len(self.points)} points and {len(self.values)} values; expected"
                " as many of each, and at least one"
            )
        if not all(a < b for a, b in pairwise(self.points)):
            raise InputError("the points of `interp` do not rise; expected each above the last")

    def __call__(self, z: Any) -> Any:
        return np.interp(z, self.points, self.values)

    def expanded(self, c: Calculus[V], operands: Sequence[V]) -> V:
        knots = zip(self.points, self.values, strict=True)
        # A table has no value where its argument has none, even if it is level.
        parts = [(1.0, c.constant(self.values[0])), (0.0, operands[0])]
        for (x0, y0), (x1, y1) in pairwise(knots):
            # A difference of ReLUs would lose a short segment to rounding far beyond it.
            held = c.apply(MIN, c.apply(MAX, operands[0], c.constant(x0)), c.constant(x1))
            parts.append(((y1 - y0) / (x1 - x0), c.sum((1.0, held), (-1.0, c.constant(x0)))))
        return c.sum(*parts)


#: Those that are written as signs.
SIGNS: Final[dict[str, Operator]] = {
    "+": arithmetic.ADD,
    "-": arithmetic.SUBTRACT,
    "*": arithmetic.MULTIPLY,
    "/": arithmetic.DIVIDE,
    "**": arithmetic.RAISE,
    "//": jumps.FLOOR_DIVIDE,
    "%": jumps.MODULO,
}
_CALLED: Final[tuple[Operator, ...]] = (
    *(elementary.Sin(), elementary.Cos(), elementary.Tan()),
    *(elementary.Asin(), elementary.Acos(), elementary.Atan(), Atan2()),
    *(elementary.Exp(), elementary.Log(), powers.Sqrt(), powers.Square(), powers.Reciprocal()),
    *(ABS, MIN, MAX, arithmetic.RAISE),
    *(jumps.SIGN, jumps.FLOOR, jumps.CEIL, jumps.ROUND),
    _shorthand("trunc", 1, np.trunc, _truncated, "fix"),
    *(activations.Tanh(), activations.Sigmoid(), activations.Erf()),
    *(activations.Softplus(), activations.Softsign(), activations.Elu()),
    *(activations.Gelu(), activations.GeluTanh(), activations.Silu()),
    *(activations.HardSwish(), activations.Mish()),
    _shorthand("relu", 1, lambda z: max(z, 0.0), lambda c, z: c.apply(MAX, z, c.constant(0.0))),
    _shorthand(
        "clip", 3, np.clip, lambda c, z, a, b: c.apply(MIN, c.apply(MAX, z, a), b), "clamp", "sat"
    ),
    _shorthand("sinh", 1, np.sinh, _hyperbolic(-1.0)),
    _shorthand("cosh", 1, np.cosh, _hyperbolic(1.0)),
    _shorthand("log10", 1, np.log10, _logarithm(10)),
    _shorthand("log2", 1, np.log2, _logarithm(2)),
    _shorthand("hypot", 2, np.hypot, _hypot),
    _shorthand("radians", 1, np.radians, lambda c, z: c.sum((math.pi / 180, z)), "deg2rad"),
    _shorthand("degrees", 1, np.degrees, lambda c, z: c.sum((180 / math.pi, z)), "rad2deg"),
)
#: Those that are called, by their own names.
FUNCTIONS: Final[dict[str, Operator]] = {each.name: each for each in _CALLED} | {
    "selu": activations.SELU
}


def _key(name: str) -> str:
    return name.strip().lower().replace("_", "").replace(" ", "")


_BY_ANY_NAME: Final = {
    _key(alias): each
    for name, each in (
        *FUNCTIONS.items(),
        *((each.name, each) for each in SIGNS.values()),
        ("negative", arithmetic.NEGATE),
    )
    for alias in (name, *each.aliases)
}


def lookup(name: str) -> Operator | None:
    """Return the operator that any tool calls so, whatever the case and the underscores."""
    return _BY_ANY_NAME.get(_key(name))
