"""SimpleRNN, GRU and LSTM, over a sequence of fixed length."""

from functools import partial
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import recurrent
from hz_engine.formats.networks.graph.affine import plus
from hz_engine.formats.networks.graph.contractions import matmul
from hz_engine.formats.networks.graph.signals import Value
from hz_engine.formats.networks.keras import activations
from hz_engine.formats.networks.keras.config import flattened
from hz_engine.formats.networks.keras.step import LayerStep

#: These bear only on training, on speed, or on masks, which are refused.
_IDLE = (
    *("dropout", "recurrent_dropout", "unit_forget_bias", "unroll", "implementation"),
    *("use_cudnn", "zero_output_for_mask"),
)


def layer(step: LayerStep, kind: str) -> Any:
    pop = step.options.pop
    if pop("stateful", False) or pop("time_major", False):
        raise InputError("it is stateful or time_major; pass its state as an input, batch first")
    for option in _IDLE:
        pop(option, None)
    x, *state = flattened([step.arguments, pop("initial_state", None) or []])
    W, R, *bias = step.take(3 if pop("use_bias", True) else 2)
    units, reset_after = pop("units"), pop("reset_after", False)
    count = {"SimpleRNN": 1, "GRU": 3, "LSTM": 4}[kind]
    if R.shape != (units, count * units) or len(x.shape) != 3:
        raise InputError(f"its recurrent kernel has shape {R.shape}; the config says {units} units")
    own = past = np.zeros(count * units)
    if bias:
        own, past = bias[0].reshape(2, -1) if reset_after else (bias[0].ravel(), past)
    squash = partial(activations.given, step, entry=pop("activation"))
    gate = partial(activations.given, step, entry=pop("recurrent_activation", None))

    def recurrence(h: Value) -> Value:
        return plus(matmul(h, R), past)

    def advance(now: Value, h: Value, *cell: Value) -> list[Value]:
        now = plus(matmul(now, W), own)
        if kind == "GRU":
            return recurrent.gru_step(now, h, recurrence, (gate, squash), reset_after=reset_after)
        if kind == "SimpleRNN":
            return [squash(plus(now, recurrence(h)))]
        entering, keeping, candidate, leaving = recurrent.gates(plus(now, recurrence(h)), 4)
        sums = entering, leaving, keeping, candidate
        return recurrent.lstm_step(sums, cell[0], (gate, squash, squash))

    state = state or [np.zeros((1, units))] * (1 + (kind == "LSTM"))
    outputs, state = recurrent.unrolled(x, 1, state, advance, backward=pop("go_backwards", False))
    y = recurrent.stacked(outputs, 1) if pop("return_sequences", False) else outputs[-1]
    return [y, *state] if pop("return_state", False) else y
