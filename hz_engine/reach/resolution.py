"""Whether a step of a numerical integrator may have passed over a short force.

An error estimate sees only the slopes at the step's stages, and a force can rise and fall between
two of them. But a formula can do so only where one of its functions bends, and the argument of that
function varies slowly, or else the same is true of a function within it. So the arguments are
sampled at the stages too, and a step must be short enough to resolve each function on their range.
"""

from typing import Final

import numpy as np

from hz_engine.graphs.expressions import POWERS, Builder, Function, Operation
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.tolerances import ROUNDING

#: The most that an exponent may change in a step, and the size beyond which it is flat or steep.
EXPONENT_CHANGE, FLAT = 8.0, 36.0
#: The most that an angle may change in a step, and by what factor a divisor or a radicand may.
ANGLE_CHANGE, FACTOR = 4.0, 16.0
#: Whole powers up to this one are as smooth as the integrators' own polynomials.
MAX_SMOOTH_POWER: Final = 4

_KINK, _EXPONENT, _ANGLE, _POLE, _POWER = _KINDS = range(5)
_POSITIVE: Final = POWERS | {Operation.ADD, Operation.MULTIPLY, Operation.DIVIDE}


class Resolution:
    """`function` gives a vector field's rates, and after them the arguments to sample."""

    def __init__(self, field: Function) -> None:
        builder, n = Builder(field.n_inputs, limit=None), field.n_outputs
        rates = builder.call(field, builder.inputs)
        found = _all_bends(builder)
        uses = np.eye(len(builder.instructions), n, dtype=np.bool_)
        for k, each in enumerate(builder.instructions):
            uses[k] |= uses[list(each.operands)].any(axis=0)
        watched = sorted(each for each in found if uses[each[1]].any())
        arguments = [argument for _, argument, _ in watched]
        self.function = builder.function([*rates, *arguments])
        self._noise = ROUNDING * uses[arguments]
        self._gains = np.array([gain for _, _, gain in watched])[:, None]
        # A change of so much, plus this share of the argument, passes its test whatever its shape.
        plain = {_EXPONENT: EXPONENT_CHANGE / 5, _ANGLE: ANGLE_CHANGE / 5}
        self._plain = np.array([plain.get(kind, 0) / abs(gain) for kind, _, gain in watched])[
            :, None
        ]
        self._plain_share = (self._plain == 0) / (4 + np.abs(self._gains))
        ends = np.searchsorted([kind for kind, _, _ in watched], range(len(_KINDS) + 1))
        self._rows = {k: slice(ends[k], ends[k + 1]) for k in _KINDS if ends[k] < ends[k + 1]}

    def unresolved(self, samples: Floats, shares: Floats, states: Floats) -> Bools:
        """Say which runs need a shorter step.

        `samples` is (stage, argument, run), at these shares of the step, which go from 0 to 1.
        `states` is (state, run).
        """
        coarse = np.zeros(states.shape[1], np.bool_)
        if not self._rows:
            return coarse
        least, most = samples.min(axis=0), samples.max(axis=0)
        if (most - least <= self._plain + self._plain_share * np.abs(samples[0])).all():
            return coarse
        chords = samples[0] + shares[:, None, None] * (samples[-1] - samples[0])
        # A peak between two samples, round or sharp, passes them by less than this.
        sag = 2 * np.abs(samples - chords).max(axis=0)
        lower, upper = least - sag, most + sag
        moves = most - least > self._noise @ np.abs(states)
        for kind, rows in self._rows.items():
            low, high, gain = lower[rows], upper[rows], self._gains[rows]
            if kind == _KINK:
                # The error estimate sees one kink with stages on both sides. Several may cancel.
                crossed = (least[rows] < 0) & (most[rows] > 0) & moves[rows]
                coarse |= crossed.sum(axis=0) > 1
                wide = (low < 0) & (high > 0) & (sag[rows] > self._noise[rows] @ np.abs(states))
                wide &= ~crossed
            elif kind == _ANGLE:
                wide = high - low > ANGLE_CHANGE
            else:
                if kind != _EXPONENT:
                    low, high = np.maximum(np.maximum(low, -high), 0.0), np.maximum(high, -low)
                if kind == _POLE:
                    wide = high > FACTOR * low
                else:
                    ends = gain * (np.log([low, high]) if kind == _POWER else np.array([low, high]))
                    wide = np.ptp(ends.clip(-FLAT, FLAT), axis=0) > EXPONENT_CHANGE
            coarse |= (wide & moves[rows]).any(axis=0)
        return coarse


def _all_bends(builder: Builder) -> set[tuple[int, int, float]]:
    found = {each for k in range(len(builder.instructions)) for each in _bends(builder, k)}
    # Positive sums of exponentials are resolved by their exponents, and may overflow harmlessly.
    exponential: list[bool] = []
    for operation, operands, constant in builder.instructions:
        built = operation in _POSITIVE and all(exponential[k] for k in operands)
        fixed = operation is Operation.CONSTANT and constant > 0
        exponential.append(built or fixed or operation is Operation.EXP)
    return {it for it in found if it[0] not in (_POLE, _POWER) or not exponential[it[1]]}


def _bends(builder: Builder, position: int) -> list[tuple[int, int, float]]:
    """Return how an instruction bends: the kind, the value that decides where, and its gain."""
    operation, operands, constant = builder.instructions[position]
    match operation:
        case Operation.ABS:
            return [(_KINK, operands[0], 1.0)]
        case Operation.MIN | Operation.MAX:
            first, second = sorted(operands, key=lambda k: builder.value(k) is not None)
            return [(_KINK, builder.apply(Operation.SUBTRACT, first, second), 1.0)]
        case Operation.EXP | Operation.TANH:
            return [(_EXPONENT, operands[0], 1.0 if operation is Operation.EXP else 2.0)]
        case Operation.SIN | Operation.COS | Operation.TAN:
            return [(_ANGLE, operands[0], 1.0)]
        case Operation.DIVIDE | Operation.LOG | Operation.SQRT:
            return [(_POLE, operands[-1], 1.0)]
        case Operation.ATAN2:
            squares = (builder.apply(Operation.MULTIPLY, k, k) for k in operands)
            return [(_POLE, builder.apply(Operation.ADD, *squares), 1.0), (_KINK, operands[0], 1.0)]
    if operation not in POWERS:
        return []
    pole = [(_POLE, operands[0], 1.0)] if constant < 0 or constant % 1 else []
    return pole + [(_POWER, operands[0], constant)] * (abs(constant) > MAX_SMOOTH_POWER)
