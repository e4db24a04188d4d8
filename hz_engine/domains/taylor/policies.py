"""A circuit applied to Taylor models, with a branching score for each parameter."""

from typing import NamedTuple

import numpy as np

from hz_engine.domains.taylor import parabolas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops.affine import rounding
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.rounded import RoundedCircuit
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ROUNDING

#: So many of a stage's open kinks get a generator, which keeps the next stages' bounds tight.
MAX_KINKS = 24


class Passage(NamedTuple):
    """How a stage treated its values: the errors that stayed intervals, and all that it made."""

    stage: Stage
    rounding: Floats
    slope: Floats | None = None
    left: Floats | None = None
    gap: Floats | None = None
    #: The share of each parameter in each value's radius is `linear` / `radius`.
    linear: Floats | None = None
    radius: Floats | None = None


def enclosed(circuit: Circuit, inputs: TaylorModels) -> tuple[TaylorModels, Floats]:
    """Return the outputs, and each parameter's share in their errors as (set, parameter).

    Errors that are carried forward as intervals cannot cancel, so those of the outputs are found
    again by going back through the slopes. The outputs may have further generators.
    """
    if circuit is not circuit.exact:
        values, branching_scores = enclosed(circuit.exact, inputs)
        return with_rounding(circuit, inputs, values), branching_scores
    values, size, passages = inputs, inputs.size, list[Passage]()
    for stage in circuit.folded:
        (count, sets, width), parameters = values.terms.shape, values.parameters
        terms = stage.linear(values.terms.reshape(-1, width)).reshape(count, sets, -1)
        terms[0] += stage.b
        noise = stage.spread(rounding(width) * size) + ROUNDING * stage.magnitudes[1]
        values = TaylorModels(terms, stage.spread(values.remainder) + noise, parameters)
        if not stage.bends:
            size = values.size
            passages.append(Passage(stage, noise))
            continue
        before, parabola = values, parabolas.of_activation(stage.activation, values)
        values, gap = before.through(parabola)
        size = np.abs(values.centre) + np.abs(parabola.slope) * before.radius + gap
        if parabola.curve is not None:
            size += np.abs(parabola.curve) * before.radius**2
        left = gap
        if isinstance(stage.activation, Clip):
            values, left = _with_kinks(values, gap, before)
        passages.append(
            Passage(stage, noise, parabola.slope, left, gap, before.linear, before.radius)
        )
    remainder, branching_scores = _back(passages, inputs, values.remainder.shape[1])
    remainder = np.minimum(
        remainder + len(passages) * rounding(circuit.size[0]) * values.remainder, values.remainder
    )
    return TaylorModels(values.terms, remainder, values.parameters), branching_scores


def with_rounding(circuit: Circuit, inputs: TaylorModels, outputs: TaylorModels) -> TaylorModels:
    """Widen the outputs of `circuit.exact` to hold those of the circuit itself."""
    if not isinstance(circuit, RoundedCircuit):
        return outputs
    remainder = (outputs.remainder + circuit.error(*inputs.box())) * (1 + ROUNDING)
    return TaylorModels(outputs.terms, remainder, outputs.parameters)


def called(circuit: Circuit, inputs: TaylorModels) -> TaylorModels:
    """Return the outputs with no generators but those of the inputs."""
    return enclosed(circuit, inputs)[0].of_first(len(inputs.terms))


def _with_kinks(
    values: TaylorModels, gap: Floats, before: TaylorModels
) -> tuple[TaylorModels, Floats]:
    """Move the largest gaps from the intervals into generators. Return what is left of them too."""
    large = gap > 1e-9 * before.size
    if not (count := min(int(large.sum(axis=1).max()), MAX_KINKS)):
        return values, gap
    sets, known = np.arange(len(gap)), len(values.terms)
    neurons = (-gap).argpartition(count - 1, axis=1)[:, :count].T
    terms = np.concatenate([values.terms, np.zeros((count, *gap.shape))])
    # A little stays behind, so that the subtraction cannot take too much.
    terms[known + np.arange(count)[:, None], sets, neurons] = gap[sets, neurons]
    moved = np.zeros(gap.shape)
    moved[sets, neurons] = (1 - ROUNDING) * gap[sets, neurons]
    return TaylorModels(terms, values.remainder - moved, values.parameters), gap - moved


def _back(passages: list[Passage], inputs: TaylorModels, outputs: int) -> tuple[Floats, Floats]:
    sets = len(inputs.remainder)
    pull = np.broadcast_to(np.eye(outputs), (sets, outputs, outputs))
    remainder, branching_scores = (
        np.zeros((sets, outputs, 1)),
        np.zeros((sets, outputs, inputs.parameters)),
    )
    total = np.full((sets, outputs, 1), 1e-300)
    for stage, noise, slope, left, gap, linear, radius in reversed(passages):
        sizes = np.abs(pull)
        if slope is not None:
            assert (
                left is not None and gap is not None and linear is not None and radius is not None
            )
            total += sizes @ gap[..., None]
            branching_scores += sizes @ (np.abs(linear) * (gap / (radius + 1e-300))).transpose(
                1, 2, 0
            )
            noise, pull = left + np.abs(slope) * noise, pull * slope[:, None]
        remainder += sizes @ noise[..., None]
        pull = stage.pulled_back(pull.reshape(sets * outputs, -1)).reshape(sets, outputs, -1)
    remainder += np.abs(pull) @ inputs.remainder[..., None]
    return remainder[..., 0], (branching_scores / total).mean(axis=1)
