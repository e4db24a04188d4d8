"""Smooth activations, and those that exporters write as a product or a quotient."""

from dataclasses import replace

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import affine, functions, kinks
from hz_engine.formats.networks.graph.affine import plus, scaled
from hz_engine.formats.networks.graph.kinks import Comparison
from hz_engine.formats.networks.graph.signals import (
    Signal,
    Value,
    common_shape,
    made,
    spread,
    standing_for,
    unknown,
)
from hz_engine.graphs import matrices
from hz_engine.graphs.ops.activation import Activation, are_equal, of_neurons, of_operator
from hz_engine.graphs.ops.arithmetic import DIVIDE
from hz_engine.graphs.ops.curves.activations import Elu
from hz_engine.graphs.unfolded import OperationKind
from hz_engine.numerics.arrays import Floats

#: torch's softplus gives its argument past a threshold. From this one on, the jump is below 3e-9,
#: which float32 cannot show there.
SOFTPLUS_THRESHOLD = 20.0


def named(x: Value, name: str) -> Value:
    return kinks.activated(x, Activation.named(name))


def elu(x: Value, alpha: float, scale: float = 1.0, width: float = 1.0) -> Value:
    if not (np.isfinite([alpha, scale, width]).all() and width):
        raise InputError(f"its parameters are {alpha:g}, {scale:g} and {width:g}; expected finite")
    return kinks.activated(x, of_operator(Elu(float(alpha), float(scale), float(width))))


def gelu(x: Value, approximate: str) -> Value:
    if approximate not in ("none", "tanh"):
        raise InputError(f"approximate is {approximate!r}; expected 'none' or 'tanh'")
    return named(x, "gelu" if approximate == "none" else "gelu_tanh")


def stretched(x: Value, name: str, gain: Floats | float) -> Value:
    """Return f(gain · x) / gain."""
    return affine.divided(named(scaled(x, gain), name), np.asarray(gain))


def chosen(condition: Comparison | Value, a: Value, b: Value) -> Value:
    """Return `numpy.where`, which may spell out torch's softplus with its threshold."""
    if isinstance(condition, Comparison) and _is_cut_softplus(condition.margin, a, b):
        return standing_for(b, unknown("a choice by a comparison"))
    return kinks.chosen(condition, a, b)


def _is_cut_softplus(margin: Signal, a: Value, b: Value) -> bool:
    """Say whether b is k · softplus(z), and a is k z and chosen only where z is large."""
    if not (isinstance(a, Signal) and isinstance(b, Signal) and margin.shape == a.shape == b.shape):
        return False
    if (parts := _parts(b)) is None or not are_equal(parts[1], Activation.named("softplus")):
        return False
    gain, _, z, shift = parts
    same = kinks.ratio(a, spread(scaled(z, gain, shift), b.shape))
    slopes = kinks.ratio(*(replace(x, offset=0 * x.offset) for x in (margin, z)))
    if same is None or slopes is None or (abs(same - 1) > 1e-14).any() or (slopes <= 0).any():
        return False
    thresholds = z.offset - margin.offset / slopes.ravel()
    return bool((thresholds >= SOFTPLUS_THRESHOLD * (1 - 1e-6)).all())


def product(a: Value | Comparison, b: Value | Comparison) -> Value:
    """Return a · b. A mask or a gate on the other operand makes one neuron of it."""
    if isinstance(a, Comparison):
        a, b = b, a
    if isinstance(a, Comparison):
        raise InputError("it multiplies two comparisons, which jumps; write it with a clip")
    if isinstance(b, Comparison):
        return kinks.chosen(b, a, np.zeros(()))
    if isinstance(a, Signal) and isinstance(b, Signal):
        shape = common_shape(a.shape, b.shape)
        for x, gate in ((a, b), (b, a)):
            if (result := _gated(*(both := (spread(x, shape), spread(gate, shape))))) is not None:
                return standing_for(result, made(OperationKind.PRODUCT, *both))
    return functions.multiplied(a, b)


def quotient(a: Value, b: Value) -> Value:
    """Return a / b, which may spell out softsign."""
    if isinstance(a, Signal) and isinstance(b, Signal) and a.shape == b.shape and (f := _parts(b)):
        gain, activation, argument, shift = f
        ratio = kinks.ratio(argument, a)
        is_abs = are_equal(activation, Activation.abs())
        if is_abs and ratio is not None and (gain * shift * np.abs(ratio) > 0).all():
            result = affine.divided(stretched(a, "softsign", gain * np.abs(ratio) / shift), shift)
            return standing_for(result, unknown("a quotient"))
    return functions.applied(DIVIDE, a, b) if isinstance(b, Signal) else affine.divided(a, b)


def _gated(x: Signal, gate: Signal) -> Value | None:
    if (parts := _parts(gate)) is None:
        return None
    gain, f, argument, shift = parts
    if are_equal(f, Activation.named("sigmoid")):
        name, inner = "silu", 1.0
    elif are_equal(f, Activation.named("erf")):
        # erf(s) = 2 Φ(√2 s) − 1.
        name, inner, gain, shift = "gelu", 2**0.5, 2 * gain, shift - gain
    elif are_equal(f, Activation.clip(0, 1)):
        name, inner, argument = "hard_swish", 6.0, spread(scaled(argument, 1, -0.5), x.shape)
    elif are_equal(f, Activation.named("tanh")) and (below := _parts(argument)):
        plain = (below[0] == 1).all() and not below[3].any()
        if not (plain and are_equal(below[1], Activation.named("softplus"))):
            return None
        name, inner, argument = "mish", 1.0, below[2]
    else:
        return None
    if (ratio := kinks.ratio(argument, x)) is None or not ratio.all():
        return None
    result = scaled(stretched(x, name, inner * ratio), gain)
    return plus(result, scaled(x, shift)) if shift.any() else result


def _parts(x: Signal) -> tuple[Floats, Activation, Signal, Floats] | None:
    """Return a gain, f, an argument and a shift for which x = gain · f(argument) + shift."""
    if len(x.terms) != 1:
        return None
    ((source, M),) = x.terms.items()
    rows, columns = M.nonzero()
    if source.argument is None or not np.array_equal(rows, np.arange(x.size)):
        return None
    if not isinstance(source.action, Activation):
        return None
    gain = np.reshape(matrices.as_sparse(M).sum(axis=1), x.shape)
    argument = source.argument.taken(columns.astype(np.intp).reshape(x.shape))
    return gain, of_neurons(source.action, columns), argument, x.offset.reshape(x.shape)
