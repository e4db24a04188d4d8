"""RNN, GRU and LSTM."""

from functools import partial

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import kinks, recurrent, smooth
from hz_engine.formats.networks.graph.affine import plus
from hz_engine.formats.networks.graph.contractions import matmul
from hz_engine.formats.networks.graph.recurrent import Map, gates, stacked
from hz_engine.formats.networks.graph.signals import Value, moved
from hz_engine.formats.networks.onnx.node import OnnxNode
from hz_engine.numerics.arrays import Floats

#: How many gates each has, and its activations by default.
_KINDS = {
    "RNN": (1, ["Tanh"]),
    "GRU": (3, ["Sigmoid", "Tanh"]),
    "LSTM": (4, ["Sigmoid", "Tanh", "Tanh"]),
}
_BACKWARD = {"forward": [False], "reverse": [True], "bidirectional": [False, True]}
#: Those without parameters.
_ACTIVATIONS = ("Relu", "Tanh", "Sigmoid", "Softsign", "Softplus")


def layer(node: OnnxNode) -> tuple[Value, ...]:
    """Return the outputs of all steps, and then the last state."""
    kind, pop = node.entry.op_type, node.attributes.pop
    ways, count = _BACKWARD[node.text("direction", "forward")], _KINDS[kind][0]
    x, W, R = node.value(0), node.floats(1), node.floats(2)
    # With layout = 1, the batch comes first in every tensor.
    axis, size = pop("layout", 0), R.shape[-1]
    if pop("hidden_size", size) != size or R.shape != (len(ways), count * size, size):
        raise InputError(f"R has shape {R.shape}, which does not fit hidden_size and direction")
    if node.given(4) and (node.constant(4) != x.shape[axis]).any():
        raise InputError("sequence_lens is not the length of the input; cut the input to it")
    if pop("input_forget", 0):
        raise InputError("input_forget = 1 is not supported")
    pop("output_sequence", None)  # It only says whether the first output is wanted.
    B = node.floats(3) if node.given(3) else np.zeros((len(ways), 2 * count * size))
    maps, reset_after = _maps(node, len(ways)), bool(pop("linear_before_reset", 0))

    def start(k: int, way: int) -> Value:
        if not node.given(k):
            return np.zeros((x.shape[1 - axis], size))
        return moved(node.value(k), lambda entries: entries.take(way, axis))

    def step(way: int, now: Value, *state: Value) -> list[Value]:
        own, past = np.split(B[way], 2)
        now, recurrence = _dense(W[way], own, now), partial(_dense, R[way], past)
        if kind == "GRU":
            return recurrent.gru_step(now, state[0], recurrence, maps[way], reset_after=reset_after)
        total = plus(now, recurrence(state[0]))
        if kind == "RNN":
            return [maps[way][0](total)]
        peepholes = np.split(node.floats(7)[way], 3) if node.given(7) else []
        return recurrent.lstm_step(gates(total, 4), state[1], maps[way], peepholes)

    series, lasts = [], []
    for way, backward in enumerate(ways):
        state = [start(k, way) for k in ((5, 6) if kind == "LSTM" else (5,))]
        outputs, state = recurrent.unrolled(x, axis, state, partial(step, way), backward=backward)
        series.append(stacked(outputs[::-1] if backward else outputs, axis))
        lasts.append(state)
    return stacked(series, axis + 1), *(stacked(each, axis) for each in zip(*lasts, strict=True))


def _dense(W: Floats, b: Floats, x: Value) -> Value:
    return plus(matmul(x, W.T), b)


def _maps(node: OnnxNode, ways: int) -> list[list[Map]]:
    """Return the activations of each direction."""
    usual = _KINDS[node.entry.op_type][1]
    names = [each.decode() for each in node.attributes.pop("activations", [])] or usual * ways
    if len(names) != len(usual) * ways or not set(names) <= set(_ACTIVATIONS):
        raise InputError(
            f"its activations are {names}; expected {len(usual) * ways} of"
            f" {', '.join(_ACTIVATIONS)}"
        )
    limit = node.attributes.pop("clip", np.inf)

    def activated(k: int, x: Value) -> Value:
        # The gates' sums are clipped, and an LSTM's cell is not.
        clips = limit < np.inf and k % len(usual) < 2
        return smooth.named(kinks.clipped(x, -limit, limit) if clips else x, names[k])

    return [
        [partial(activated, w * len(usual) + k) for k in range(len(usual))] for w in range(ways)
    ]
