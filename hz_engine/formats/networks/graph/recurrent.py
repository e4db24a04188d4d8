"""Recurrent layers, written out over a sequence of fixed length.

A step takes its input and its state, each already multiplied by the weights of all gates, whose
columns lie side by side.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from hz_engine.formats.networks.graph.affine import minus, plus
from hz_engine.formats.networks.graph.functions import multiplied
from hz_engine.formats.networks.graph.signals import Value, combined, moved

Map: TypeAlias = Callable[[Value], Value]


def gates(x: Value, count: int) -> list[Value]:
    """Split the last axis into equal parts."""
    return [moved(x, lambda entries, k=k: np.split(entries, count, -1)[k]) for k in range(count)]  # type: ignore[misc]


def lstm_step(
    sums: Sequence[Value], cell: Value, maps: Sequence[Map], peepholes: Sequence[Value] = ()
) -> list[Value]:
    """Return the output and the cell. The gates' order is input, output, forget, candidate."""
    (entering, leaving, keeping, candidate), (gate, squash, emit) = sums, maps
    if peepholes:
        entering = plus(entering, multiplied(cell, peepholes[0]))
        keeping = plus(keeping, multiplied(cell, peepholes[2]))
    cell = plus(multiplied(gate(keeping), cell), multiplied(gate(entering), squash(candidate)))
    if peepholes:
        leaving = plus(leaving, multiplied(cell, peepholes[1]))
    return [multiplied(gate(leaving), emit(cell)), cell]


def gru_step(
    x: Value, state: Value, recurrence: Map, maps: Sequence[Map], *, reset_after: bool
) -> list[Value]:
    """Return the output. The gates' order is update, reset, candidate."""
    own, past, (gate, squash) = gates(x, 3), gates(recurrence(state), 3), maps
    update, reset = gate(plus(own[0], past[0])), gate(plus(own[1], past[1]))
    if reset_after:
        remembered = multiplied(reset, past[2])
    else:
        remembered = gates(recurrence(multiplied(reset, state)), 3)[2]
    candidate = squash(plus(own[2], remembered))
    return [plus(candidate, multiplied(update, minus(state, candidate)))]


def unrolled(
    x: Value, axis: int, state: list[Value], step: Callable[..., list[Value]], *, backward: bool
) -> tuple[list[Value], list[Value]]:
    """Return the output of each step, in the order in which they are taken, and the last state."""
    outputs = []
    for t in range(x.shape[axis])[:: -1 if backward else 1]:
        state = step(moved(x, lambda entries, t=t: entries.take(t, axis)), *state)  # type: ignore[misc]
        outputs.append(state[0])
    return outputs, state


def stacked(values: Sequence[Value], axis: int) -> Value:
    return combined(values, lambda *parts: np.stack(parts, axis))
