"""Which ReLUs keep their binaries under a budget: those whose hulls would cost most at the output.

Neither the bounds nor the ranking depend on the budget, so a larger budget gives a subset.
"""

from dataclasses import dataclass, field

import numpy as np

from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.graphs.circuit import Circuit
from hz_engine.numerics.arrays import Bools, Floats

#: A layer of ReLUs: the number of its folded stage, from 1, and the sign of its rectifier.
Layer = tuple[int, float]


@dataclass(frozen=True, eq=False)
class RelaxedNeurons:
    """The ReLUs that get no binary. It is `exact` if none of them has an open sign."""

    relaxed: dict[Layer, Bools] = field(default_factory=dict)
    exact: bool = True


NONE = RelaxedNeurons()


@np.errstate(all="ignore")
def within(
    budget: int | None, circuit: Circuit, enclosure: Enclosure, weights: Floats | None = None
) -> RelaxedNeurons:
    """Relax all but `budget` ReLUs over the enclosed inputs, for the sake of `weights` · output."""
    if budget is None:
        return NONE
    enclosure = enclosure.copy()
    enclosure.flush()
    bounds = [np.concatenate(enclosure.apply(stage)) for stage in circuit.folded]
    costs: dict[Layer, Floats] = {}
    layers = zip(circuit.folded, bounds, _influences(circuit, bounds, weights), strict=True)
    for number, (stage, (least, most), influence) in enumerate(layers, 1):
        for sign, kink, (lower, upper) in stage.clip.rectifiers(least, most):
            height = -lower * (upper / (upper - lower))
            # Those of a fixed sign come after all open ones, and carried values come last.
            fixed = np.where(np.isfinite(kink), -1.0, -2.0)
            is_open = np.isfinite(kink) & (lower < 0) & (upper > 0)
            costs[number, sign] = np.where(is_open, np.nan_to_num(height * influence), fixed)
    if not costs:
        return NONE
    together = np.concatenate(list(costs.values()))
    relaxed = np.ones(together.size, np.bool_)
    relaxed[np.argsort(-together, kind="stable")[:budget]] = False
    masks = np.split(relaxed, np.cumsum([each.size for each in costs.values()])[:-1])
    return RelaxedNeurons(dict(zip(costs, masks, strict=True)), not (together[relaxed] >= 0).any())


def _influences(circuit: Circuit, bounds: list[Floats], weights: Floats | None) -> list[Floats]:
    """Estimate, for each stage, the root mean square of the output's derivative by its values.

    A later ReLU is taken to be on with the probability that is its chord's slope. The mean keeps
    the cancellations between paths, and the variance what switching undoes of them.
    """
    mean = np.eye(bounds[-1].shape[1]) if weights is None else weights.T
    variance, found = np.zeros(len(mean)), []
    for stage, (least, most) in zip(circuit.folded[::-1], bounds[::-1], strict=True):
        squares = (mean * mean).sum(axis=1)
        found.append(np.sqrt(squares + variance))
        slope = np.clip(stage.activation.band(least, most).slope, 0.0, 1.0)
        variance = (stage.W * stage.W).T @ (slope * (variance + (1 - slope) * squares))
        mean = stage.W.T @ (slope[:, None] * mean)
    return found[::-1]
