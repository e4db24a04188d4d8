"""Whether a step of a numerical integrator may have passed over a short force.

An error estimate sees only the slopes at the step's stages, and a force can rise and fall between
two of them. But a formula can do so only where one of its functions bends, and the argument of that
function varies slowly, or else the same is true of a function within it. So the arguments are
sampled at the stages too, and a step must be short enough to resolve each function on their range.
"""

import numpy as np

from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.ops.operator import Feature
from hz_engine.graphs.passes.switching import sliding
from hz_engine.numerics.arrays import Bools, Floats
from hz_engine.numerics.tolerances import ROUNDING

#: The most that an exponent may change in a step, and the size beyond which it is flat or steep.
EXPONENT_CHANGE, FLAT = 8.0, 36.0
#: The most that an angle may change in a step, and by what factor a divisor or a radicand may.
ANGLE_CHANGE, FACTOR = 4.0, 16.0
#: A run slides once it is within so many of the integrator's tolerances of a switching surface.
LAYER = 100

_KINK, _EXPONENT, _ANGLE, _POLE, _POWER, _JUMP = _KINDS = tuple(Feature)


class Resolution:
    """`function` gives a vector field's rates, and after them the arguments to sample."""

    def __init__(self, field: Function, dt: float, tolerance: float) -> None:
        builder, n = Builder(field.n_inputs, limit=None), field.n_outputs
        rates = builder.call(field, builder.inputs)
        found = _features(builder)
        uses = np.eye(len(builder.instructions), n, dtype=np.bool_)
        for k, each in enumerate(builder.instructions):
            uses[k] |= uses[list(each.operands)].any(axis=0)
        watched = sorted(each for each in found if uses[each[1]].any())
        arguments = [argument for _, argument, _ in watched]
        if field.jumps:
            rates = builder.call(sliding(field, dt, LAYER * tolerance), builder.inputs)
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
            if kind in (_KINK, _JUMP):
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


def _features(builder: Builder) -> set[tuple[Feature, int, float]]:
    found: set[tuple[Feature, int, float]] = set()
    for operator, operands, _ in list(builder.instructions):
        found.update(operator.features(builder, operands) if operator else ())
    # Positive sums of exponentials are resolved by their exponents, and may overflow harmlessly.
    exponential: list[bool] = []
    for operator, operands, constant in builder.instructions:
        given = [exponential[k] for k in operands]
        exponential.append(operator.is_exponential(given) if operator else (constant or 0.0) > 0)
    return {it for it in found if it[0] not in (_POLE, _POWER) or not exponential[it[1]]}
