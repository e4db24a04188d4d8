"""One pass through the layers that narrows the range of every value, for a batch of nodes.

A zonotope gives each range first. The ranges of open neurons are then narrowed by the *cut*, the
half-space that a run must be in at that layer to reach the level, and if asked by duality. Narrower
ranges give a lower bound, which gives a deeper cut, so passes are worth repeating.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.backsubstitution.duality import Dual
from hz_engine.domains.backsubstitution.layers import UnrolledLayer
from hz_engine.domains.backsubstitution.objectives import Objective, Values
from hz_engine.domains.backsubstitution.relaxation import Map, NeuronRelaxation
from hz_engine.domains.native.loading import LOADER
from hz_engine.domains.native.packed import PackedRelaxation
from hz_engine.domains.zonotopes.enclosure import Enclosure, HalfSpaces
from hz_engine.graphs.ops import affine
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs import effort

#: Gradient steps for the range of a neuron.
ROUNDS = 10
#: A zonotope keeps as many generators as give it about this many numbers, within these limits.
NUMBERS, FEWEST_GENERATORS, MOST_GENERATORS = 1 << 21, 32, 2048
#: The most numbers in one array of a back-substitution, and the fewest objectives in one.
DUAL_NUMBERS, FEWEST_OBJECTIVES = 150_000, 16
#: Duality is left out where a layer's open neurons times the values before it are more than this.
MOST_WORK = 5e6
#: A source of up to this many dimensions is narrowed by each requirement, and may be bisected.
FEW_DIMENSIONS = 40


@dataclass
class Subdomains:
    """A row for each node, with the source's values and then each layer's pre-activations."""

    lower: Floats
    upper: Floats
    #: The values whose bounds a node imposes, so that they do not follow from the others.
    constrained: Bools


@dataclass
class Pass:
    """Narrows `subdomains` in place."""

    subdomains: Subdomains
    dim: int
    width: int
    deadline: Deadline
    effort: float = 0.0
    #: For each layer that bends, with few dimensions: the share of each open neuron's range that is
    #: due to each coordinate of the source, as places, coordinates and (coordinate, node, neuron).
    shares: list[tuple[Ints, Ints, Floats]] = field(default_factory=list)

    def __post_init__(self) -> None:
        lower, upper = self.subdomains.lower[:, : self.dim], self.subdomains.upper[:, : self.dim]
        budget = np.clip(NUMBERS // (len(lower) * self.width), FEWEST_GENERATORS, MOST_GENERATORS)
        self._source = lower.copy(), upper.copy()
        self.enclosure = Enclosure.of_boxes(*self._source, int(budget))
        self.relaxation = NeuronRelaxation(*self._source)
        self._packed = PackedRelaxation(self.relaxation)
        #: The nodes that hold no run.
        self.empty: Bools = np.zeros(len(lower), np.bool_)

    def run(
        self, layers: Sequence[UnrolledLayer], cuts: Sequence[HalfSpaces] | None, thorough: int
    ) -> None:
        """Go through the layers, with duality from the one numbered `thorough` on."""
        for k, layer in enumerate(layers):
            self.deadline.check()
            if self.empty.all():
                break
            self._layer(layer, None if cuts is None else cuts[k], k >= thorough)

    def bounds(self, objective: Objective, owners: Ints, rounds: int) -> Floats:
        """Bound objectives, each in its own node, over the layers so far."""
        if self._packed.ready():
            bounds = self._packed.bounds(objective, owners, rounds, self.deadline)
            self.effort, self._packed.effort = self.effort + self._packed.effort, 0.0
            self.deadline.check()
            return bounds
        dual = Dual(self.relaxation, objective, owners, forgetful=True)
        dual.improve(rounds, self.deadline)
        self.effort += dual.effort
        LOADER.spend(dual.effort)
        return dual.certify().bounds

    def _layer(self, layer: UnrolledLayer, cut: HalfSpaces | None, thorough: bool) -> None:
        enclosure, relaxation, stage = self.enclosure, self.relaxation, layer.stage
        span = slice(relaxation.size, relaxation.size + layer.width)
        lower, upper = self.subdomains.lower[:, span], self.subdomains.upper[:, span]
        constrained = np.logical_or.reduce(self.subdomains.constrained[:, span])
        if layer.noise is not None:
            enclosure.append_box(layer.noise.lower, layer.noise.upper)
        least, most = enclosure.bound(stage)
        rows = enclosure.terms.size // layer.width
        self.effort += effort.of_arrays(90, 4 * rows * layer.width, rows * affine.entries(stage.W))
        if constrained.any() and 0 < enclosure.inputs <= FEW_DIMENSIONS:
            self._confine(lower[:, constrained], upper[:, constrained], constrained)
        np.fmax(lower, least, out=lower)
        np.fmin(upper, most, out=upper)
        map_ = relaxation.map(stage, layer)
        if stage.bends:
            open_ = (stage.activation.depths(lower, upper) > 0) & ~self.empty[:, None]
            chosen = np.flatnonzero(open_.any(axis=0))
            multipliers = np.zeros((2, *lower.shape))
            if chosen.size and cut is not None:
                bounds, multipliers[:, :, chosen] = enclosure.within(cut, chosen)
                upper[:, chosen] = np.fmin(upper[:, chosen], bounds[0])
                lower[:, chosen] = np.fmax(lower[:, chosen], -bounds[1])
                self.effort += effort.of_arrays(40, 40 * rows * chosen.size)
                open_ &= stage.activation.depths(lower, upper) > 0
            coarse = relaxation.open_ or len(enclosure.terms) == 1
            work = open_.sum() / len(open_) * (relaxation.size - self.dim)
            if thorough and coarse and 0 < work <= MOST_WORK:
                self._by_duality(map_, open_, lower, upper, cut, multipliers)
            if chosen.size and 0 < enclosure.inputs <= FEW_DIMENSIONS:
                parts = np.abs(enclosure.terms[1 : 1 + enclosure.inputs, :, chosen])
                parts *= 2 / (most - least)[:, chosen]
                self.shares.append((span.start + chosen, enclosure.axes, parts))
        if (crossed := (lower > upper).any(axis=1)).any():
            self.empty |= crossed
            np.minimum(lower, upper, out=lower)
        enclosure.activate(stage.activation, lower, upper)
        relaxation.append(layer, map_, lower, upper, constrained)

    def _by_duality(
        self,
        map_: Map,
        open_: Bools,
        lower: Floats,
        upper: Floats,
        cut: HalfSpaces | None,
        multipliers: Floats,
    ) -> None:
        owners, neurons = (each.repeat(2) for each in open_.nonzero())
        sides, relaxed_layers = np.arange(owners.size) % 2, self.relaxation.relaxed_layers
        widest = map_.W.shape[1]
        if not self._packed.ready():
            widest = max(
                self.relaxation.open_ // 4, self.dim, *(it.places.size for it in relaxed_layers)
            )
        size = max(FEWEST_OBJECTIVES, DUAL_NUMBERS // max(widest, 1))
        for part in np.array_split(np.arange(owners.size), -(-owners.size // size)):
            self.deadline.check()
            at = owners[part], neurons[part]
            objective = Values(map_, at[1], np.where(sides[part], -1.0, 1.0))
            if cut is not None:
                objective.cut(cut, at[0], multipliers[sides[part], *at])
            bounds, top = self.bounds(objective, at[0], ROUNDS), sides[part] == 0
            np.fmin.at(upper, (at[0][top], at[1][top]), bounds[top])
            np.fmax.at(lower, (at[0][~top], at[1][~top]), -bounds[~top])

    def _confine(self, lower: Floats, upper: Floats, constrained: Bools) -> None:
        """Narrow the source to where these values' linear bounds allow their split constraints."""
        enclosure = self.enclosure
        assert enclosure.slack is not None
        terms, slack = (
            enclosure.terms[: 1 + enclosure.inputs, :, constrained],
            enclosure.slack[:, constrained],
        )
        normals = np.concatenate([-terms[1:], terms[1:]], axis=2)
        offsets = np.hstack([terms[0] - upper - slack, lower - terms[0] - slack])
        self.empty |= narrow(self.subdomains, self._source, enclosure.axes, normals, offsets)


def narrow(
    subdomains: Subdomains, box: tuple[Floats, Floats], axes: Ints, normals: Floats, offsets: Floats
) -> Bools:
    """Shrink each node's source to the half-spaces normals · ξ ≥ offsets, and say which vanish.

    ξ runs from −1 to 1 over `box` along `axes`. The normals are (axis, node, half-space).
    """
    lengths = np.abs(normals)
    total = lengths.sum(axis=0)
    room = total - offsets + affine.rounding(len(axes)) * (total + np.abs(offsets))
    # No factor can be further from its best end than the room that all of them have.
    reach = np.fmin(room / lengths, 2.0)
    first = np.where(normals > 0, 1 - reach, -1.0).max(axis=2).T
    last = np.where(normals < 0, reach - 1, 1.0).min(axis=2).T
    lower, upper = box[0][:, axes], box[1][:, axes]
    centre, radius = lower / 2 + upper / 2, upper / 2 - lower / 2
    error = ROUNDING * np.maximum(upper, -lower)
    least = np.fmax(subdomains.lower[:, axes], centre + first * radius - error)
    most = np.fmin(subdomains.upper[:, axes], centre + last * radius + error)
    subdomains.lower[:, axes], subdomains.upper[:, axes] = np.minimum(least, most), most
    return np.asarray((room < 0).any(axis=1) | (least > most).any(axis=1))
