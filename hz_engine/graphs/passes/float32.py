"""How far a network that runs in float32 can be from the same one in real numbers.

A sum of n products, in any order and with or without fused operations, is off by at most
γₙ = n u / (1 − n u) of the sum of their sizes, where u = 2⁻²⁴ (Higham, Accuracy and Stability of
Numerical Algorithms, section 3.1). Affine operations in a row count as one such sum, so a runtime
may also reorder or merge those. An activation passes an error on by its greatest slope.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs.ops.activation import Activation, is_identity
from hz_engine.graphs.ops.curves import activations as smooth
from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.unfolded import OperationKind, Unfolded, UnfoldedStep, taken
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.tolerances import FLOAT32, FLOAT32_ELEMENTARY

#: A smaller number may be flushed to zero, and past the second a sum may overflow.
_TINY, _HUGE = 2.0**-126, 2.0**126
#: These are steepest at 0, and flatter the further from it.
_SIGMOIDS = ("tanh", "sigmoid", "softsign", "erf", "atan")
#: Bounds on the slopes of the others.
_SLOPES = {
    **dict.fromkeys(("softplus", "sin", "cos"), 1.0),
    **dict.fromkeys(("silu", "gelu", "gelu_tanh", "mish"), 1.13),
    "hard_swish": 1.5,
}


class _Bounds(NamedTuple):
    """Of a vector, for each box of inputs.

    `rows` are the centre and the radius of its real values, the error that it has inherited, and
    the sum of the sizes of its terms, none of which was rounded more than `roundings` times.
    """

    rows: Floats
    roundings: int = 0

    @classmethod
    def of(cls, lower: Floats, upper: Floats, error: Floats) -> "_Bounds":
        error = error + _TINY
        size = np.maximum(upper, -lower) + error
        return cls(np.array([(lower + upper) / 2, (upper - lower) / 2, error, size]))

    def settled(self) -> tuple[Floats, Floats, Floats]:
        """Return its least and its greatest real value, and its error."""
        centre, radius, error, size = self.rows
        # One rounding more covers those of float64, here and where the layers were merged.
        share = (self.roundings + 1) * FLOAT32 if self.roundings else 0.0
        share = share / (1 - share) if share < 1 else np.inf
        error = np.where(size < _HUGE, error + share * size, np.inf)
        return centre - radius, centre + radius, error


_Rule = Callable[..., _Bounds]


class Float32:
    """A network in float32. Raises `InputError` if it has an operation whose error is not known.

    With `choosing`, the outputs are scores, and may go through a softmax that ties close ones.
    """

    def __init__(self, network: Unfolded, *, choosing: bool = False) -> None:
        self._steps, self._choosing = network.steps, choosing
        self._rules = [_rule(step) for step in network.steps]
        #: How many calls of numpy `error` makes, and how many weights a box goes through.
        self.calls = 12 * len(self._steps)
        self.weights = sum(
            step.data.size for step in self._steps if step.kind is OperationKind.LINEAR
        )

    @np.errstate(all="ignore")
    def error(self, lower: Floats, upper: Floats) -> Floats:
        """Bound the error of each output, for each of some boxes of inputs, which are rows."""
        given = _Bounds.of(lower, upper, FLOAT32 * np.maximum(upper, -lower))
        known: list[_Bounds] = []
        for step, rule in zip(self._steps, self._rules, strict=True):
            known.append(rule(*([known[k] for k in step.operands] or [given])))
        least, most, error = known[-1].settled()
        if self._choosing:
            size = (np.maximum(most, -least) + error).max(axis=1, keepdims=True)
            error = error + FLOAT32_ELEMENTARY * (1 + size)
        return np.where(np.isnan(error), np.inf, error * (1 + FLOAT32))

    @np.errstate(all="ignore")
    def __call__(self, points: Floats) -> Floats:
        """Evaluate along the last axis in float32, with the sums in numpy's order."""
        rows, values = points.reshape(-1, points.shape[-1]).astype(np.float32), list[Any]()
        for step in self._steps:
            result = _value(step, *([values[k] for k in step.operands] or [rows]))
            values.append(result.astype(np.float32))
        return np.asarray(values[-1], np.float64).reshape(*points.shape[:-1], -1)


def _value(step: UnfoldedStep, *operands: Any) -> Any:
    x, data = operands[0], step.data
    match step.kind:
        case OperationKind.INPUT | OperationKind.TAKE:
            return taken(x, data)
        case OperationKind.CONSTANT:
            return np.broadcast_to(data, (len(x), data.size))
        case OperationKind.JOIN:
            return np.hstack(operands)
        case OperationKind.LINEAR:
            return (data.astype(np.float32) @ x.T).T
        case OperationKind.SUM:
            return x + operands[1]
        case OperationKind.PRODUCT:
            return x * operands[1]
        case OperationKind.ACTIVATION:
            return data(x)
        case OperationKind.LARGEST:
            return taken(x, data, -np.inf).max(axis=-1)
    return x


def _rule(step: UnfoldedStep) -> _Rule:
    """Return what bounds a step's result from its operands, or if it has none from the inputs."""
    data = step.data
    match step.kind:
        case OperationKind.INPUT | OperationKind.TAKE:
            return partial(_take, data)
        case OperationKind.CONSTANT:
            return partial(_constant, np.array([data, 0 * data, 0 * data, np.abs(data)])[:, None])
        case OperationKind.LINEAR:
            terms = int((data != 0).sum(axis=1).max(initial=0))
            return partial(_linear, data, abs(data), terms)
        case OperationKind.ACTIVATION:
            return partial(_activation, data, _curves(data))
        case OperationKind.LARGEST:
            return partial(_largest, data)
        case OperationKind.CANCELLED:
            return partial(_cancelled, data)
        case OperationKind.UNKNOWN:
            raise _unknown(data)
    return {OperationKind.JOIN: _join, OperationKind.SUM: _sum, OperationKind.PRODUCT: _product}[
        step.kind
    ]  # type: ignore[return-value]


def _unknown(what: str) -> InputError:
    return InputError(
        f"the network has {what}, whose error in float32 is not known; leave out `precision`, and"
        " cover the rounding by noise"
    )


def _take(indices: Ints, x: _Bounds) -> _Bounds:
    return _Bounds(taken(x.rows, indices), x.roundings)


def _constant(rows: Floats, given: _Bounds) -> _Bounds:
    return _Bounds(rows.repeat(given.rows.shape[1], axis=1), 1)


def _join(*parts: _Bounds) -> _Bounds:
    return _Bounds(np.concatenate([x.rows for x in parts], 2), max(x.roundings for x in parts))


def _sum(a: _Bounds, b: _Bounds) -> _Bounds:
    # The terms of either may be added among those of the other.
    rows = a.rows + b.rows
    rows[2] += 2 * _TINY
    return _Bounds(rows, a.roundings + b.roundings + 1)


def _linear(W: Any, sizes: Any, terms: int, x: _Bounds) -> _Bounds:
    centres = (W @ x.rows[0].T).T
    rest = (sizes @ x.rows[1:].reshape(-1, W.shape[1]).T).T.reshape(3, *centres.shape)
    total = x.rows[3].sum(axis=1, keepdims=True)
    rest[1] += np.where(total < _HUGE, _TINY * (2 * terms + total), np.inf)
    # Each weight is rounded too, unless it is a float32 already.
    return _Bounds(np.concatenate([centres[None], rest]), x.roundings + terms + 1)


def _cancelled(sizes: Floats, x: _Bounds) -> _Bounds:
    rows = x.rows.copy()
    rows[3] += sizes
    # Its factor is a quotient by the root of a sum.
    return _Bounds(rows, x.roundings + 8)


def _product(a: _Bounds, b: _Bounds) -> _Bounds:
    (a_low, a_high, a_error), (b_low, b_high, b_error) = a.settled(), b.settled()
    corners = np.array([a_low * b_low, a_low * b_high, a_high * b_low, a_high * b_high])
    a_size, b_size = np.maximum(a_high, -a_low), np.maximum(b_high, -b_low)
    error = a_size * b_error + b_size * a_error + a_error * b_error
    return _Bounds(_Bounds.of(corners.min(axis=0), corners.max(axis=0), error).rows, 1)


def _largest(groups: Ints, x: _Bounds) -> _Bounds:
    lower, upper, error = (taken(each, groups, -np.inf).max(axis=-1) for each in x.settled())
    return _Bounds.of(lower, upper, error)


def _curves(f: Activation) -> dict[Curve, Any]:
    """Return the neurons that each of the smooth functions has."""
    neurons = defaultdict(list)
    for k, curve in enumerate(f._curves.flat):
        if curve is not None:
            if curve.name not in (*_SIGMOIDS, *_SLOPES, "square") and not _is_elu(curve):
                raise _unknown(f"the function {curve.name}")
            neurons[curve].append(k)
    return {curve: each if f._curves.ndim else slice(None) for curve, each in neurons.items()}


def _is_elu(curve: Curve) -> bool:
    return isinstance(curve, smooth.Elu) and curve.width > 0


def _activation(f: Activation, curves: dict[Curve, Any], x: _Bounds) -> _Bounds:
    if is_identity(f):
        return x
    least, most, inherited = x.settled()
    # The argument in float32 is between these two.
    low, high = least - inherited, most + inherited
    points = np.array([least, most, np.clip(f.lower, least, most), np.clip(f.upper, least, most)])
    inside = points.clip(f.lower, f.upper)
    values, leak = inside + f.slope * (points - inside), np.abs(f.slope)
    lower, upper = values.min(axis=0), values.max(axis=0)
    reach, size = np.maximum(high, -low), np.maximum(upper, -lower)
    # A limit moves when it is rounded.
    passes = (high >= f.lower - FLOAT32 * reach) & (low <= f.upper + FLOAT32 * reach)
    error = np.maximum(passes, leak) * inherited
    error += 4 * FLOAT32 * (size + error + leak * reach)
    for curve, own in curves.items():
        lower[:, own], upper[:, own] = curve.range(least[:, own], most[:, own])
        slope = _steepest(curve, low[:, own], high[:, own])
        passed = slope * inherited[:, own]
        size = np.maximum(upper[:, own], -lower[:, own]) + passed + _scale(curve, reach[:, own])
        error[:, own] = passed + FLOAT32_ELEMENTARY * size
    return _Bounds.of(lower, upper, np.where(inherited < np.inf, error, np.inf))


def _steepest(curve: Curve, low: Floats, high: Floats) -> Floats | float:
    if curve.name in _SIGMOIDS:
        # 1 − tanh² cancels in float64.
        return curve.derivative(np.clip(0.0, low, high)) + FLOAT32
    if isinstance(curve, smooth.Elu):
        return abs(curve.scale) * max(1.0, abs(curve.alpha) / curve.width)
    return 2 * np.maximum(high, -low) if curve.name == "square" else _SLOPES[curve.name]


def _scale(curve: Curve, reach: Floats) -> Floats | float:
    """Return the size of what a library's formula adds up, where the value itself is small."""
    if isinstance(curve, smooth.Elu):
        return abs(curve.scale * curve.alpha)
    return 1.0 if curve.name in _SIGMOIDS else 1 + reach
