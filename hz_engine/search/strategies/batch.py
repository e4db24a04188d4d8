"""The work that is done on many nodes of a subdomain tree at once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.backsubstitution.duality import RATE, Dual
from hz_engine.domains.backsubstitution.layers import UnrolledLayer
from hz_engine.domains.backsubstitution.objectives import LeastValue
from hz_engine.domains.backsubstitution.relaxation import NeuronRelaxation
from hz_engine.domains.native.loading import LOADER
from hz_engine.domains.native.packed import PackedRelaxation
from hz_engine.domains.tightening import Pass, Subdomains, narrow
from hz_engine.domains.zonotopes.enclosure import HalfSpaces
from hz_engine.graphs.ops.affine import Affine
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.tolerances import ROUNDING
from hz_engine.programs import effort
from hz_engine.programs.query import Query, widened
from hz_engine.programs.steps import hull
from hz_engine.search import tuning
from hz_engine.search.strategies.subdomain import Subdomain


class SubdomainBatch:
    """Nodes with one target, bounded together. Methods take a node's number among them."""

    def __init__(
        self,
        query: Query,
        layers: Sequence[UnrolledLayer],
        nodes: Sequence[Subdomain],
        level: float,
        deadline: Deadline,
    ) -> None:
        self._query, self._layers, self._nodes, self._deadline = query, layers, nodes, deadline
        self.target = query.targets[nodes[0].step][nodes[0].target]
        self._offsets = widened(*self.target.faces, query.slack, query.scale)
        self._dim = hull(query.source).dim
        self._subdomains = subdomains = _stacked(nodes)
        relaxation = NeuronRelaxation(
            subdomains.lower[:, : self._dim], subdomains.upper[:, : self._dim]
        )
        self._starts = [self._dim]
        for layer in layers:
            span = slice(relaxation.size, relaxation.size + layer.width)
            bounds = (
                subdomains.lower[:, span],
                subdomains.upper[:, span],
                np.logical_or.reduce(subdomains.constrained[:, span]),
            )
            relaxation.append(layer, relaxation.map(layer.stage, layer), *bounds)
            self._starts.append(relaxation.size)
        objective = self._objective(relaxation)
        self._dual = dual = Dual(relaxation, objective, np.arange(len(nodes)))
        self._places = places = dual.places
        if warm := [k for k, node in enumerate(nodes) if node.duals is not None]:
            duals = np.array([nodes[k].duals for k in warm]).reshape(len(warm), 2, -1)
            slopes, multipliers = duals[:, :, places].transpose(1, 2, 0)
            dual.slopes[:, warm] = np.where(slopes >= 0, slopes, dual.slopes[:, warm])
            dual.multipliers[:, warm] = multipliers[dual.constrained]
            objective.weights[:, warm] = np.array([nodes[k].weights for k in warm]).T
        packed, rate = PackedRelaxation(relaxation), RATE / (2 if warm else 1)
        # Many roots fall below the level in their first few steps.
        for rounds in (tuning.WARM_ROUNDS,) if warm else tuning.COLD_ROUNDS:
            if packed.ready():
                packed.improve(dual, objective, rounds, deadline, rate)
            else:
                dual.improve(rounds, deadline, rate)
            self._certificate = dual.certify(explained=True)
            if (self._certificate.bounds < level).all():
                break
        self._weights = objective.weights
        #: No run of a node has a greater score.
        self.bounds: Floats = np.fmin(self._certificate.bounds, [node.bound for node in nodes])
        #: For each node, the start and the noise that its bound suggests.
        self.candidates = dual.factors().T
        self._looseness = np.nan_to_num(dual.looseness().T)
        self.effort = effort.of_arrays(70 * len(layers), 20 * subdomains.lower.size)
        self.effort += dual.effort + packed.effort
        LOADER.spend(dual.effort)
        self._effort_of_one = self.effort / len(nodes)
        #: How many neurons of each node are open, and whether a MILP can only relax one of them.
        self.open_neurons: list[int] = dual.open_.sum(axis=0).tolist()
        self.curved: list[bool] = (dual.open_ & dual.curved).any(axis=0).tolist()
        #: By about how much each bound could fall if no neuron were relaxed.
        self.looseness: list[float] = self._looseness.sum(axis=1).tolist()
        #: The greatest magnitude in each node's bounds.
        self.sizes: list[float] = (
            np.maximum(subdomains.upper, -subdomains.lower).max(axis=1).tolist()
        )

    def node(self, k: int) -> Subdomain:
        """Return the node with its new bound."""
        duals, weights, sound, bounds, paddings = self._found
        own = (duals[k].copy(), weights[k].copy()) if sound[k] else (None, None)
        node = self._nodes[k]
        return node._replace(bound=bounds[k], padding=paddings[k], duals=own[0], weights=own[1])

    @cached_property
    def _found(self) -> tuple[Any, ...]:
        """What `node` takes from the dual, with a row for each node."""
        dual, (count, size), weights = self._dual, self._subdomains.lower.shape, self._weights.T
        duals = np.zeros((count, 2 * size), np.float32)
        duals[:, :size] = -1.0
        duals[:, self._places] = dual.slopes.T
        duals[:, size + self._places[dual.constrained]] = dual.multipliers.T.clip(-1e30, 1e30)
        sound = np.isfinite(duals).all(axis=1) & np.isfinite(weights).all(axis=1)
        paddings = np.fmin(self._certificate.padding, np.inf)
        return duals, weights, sound.tolist(), self.bounds.tolist(), paddings.tolist()

    @cached_property
    def _loosest(self) -> list[tuple[int, float, float]]:
        """For each node: the place of the neuron to split, where, and what that is to save."""
        gains, later = np.ones(len(self._layers)), 0
        for k in reversed(range(gains.size)):
            gains[k], later = (
                tuning.LAYER_DISCOUNT**later,
                (later + 1) * self._layers[k].stage.bends,
            )
        layers = np.searchsorted(self._starts, self._places, "right") - 1
        scores = np.where(self._dual.open_.T, self._looseness * gains[layers], -1.0)
        chosen, cuts = scores.argmax(axis=1), np.empty(len(scores))
        places, layers = self._places[chosen], layers[chosen]
        for layer in set(layers.tolist()):
            (rows,) = (layers == layer).nonzero()
            ends = (
                self._subdomains.lower[rows, places[rows]],
                self._subdomains.upper[rows, places[rows]],
            )
            neurons = places[rows] - self._starts[layer]
            cuts[rows] = self._layers[layer].stage.activation.splits(neurons, *ends)
        return list(zip(places.tolist(), cuts.tolist(), scores.max(axis=1).tolist(), strict=True))

    def widening(self, k: int) -> float:
        """Return how much of the node's bound comes from the widening of the target."""
        return float((self._offsets - self.target.faces[1]) @ self._weights[:, k])

    def children(self, k: int, node: Subdomain) -> tuple[list[Subdomain], bool]:
        """Split the loosest neuron, or bisect the source. Say whether they need narrowing."""
        (place, cut, saving), constrained, bisects = self._loosest[k], node.constrained, False
        if node.branching_score is not None:
            axis = int(node.branching_score.argmax())
            if bisects := bool(
                tuning.BISECTION_SAVING * node.branching_score[axis] * self.looseness[k] > saving
            ):
                place, cut = axis, node.lower[axis] / 2 + node.upper[axis] / 2
        if not bisects:
            constrained = constrained.copy()
            constrained[place] = True
        lower, upper = node.lower.copy(), node.upper.copy()
        lower[place] = upper[place] = cut
        node = node._replace(constrained=constrained, depth=node.depth + 1, splits=node.splits + 1)
        due = bisects or tuning.NARROWING_SHARE * 2**node.splits * self._effort_of_one >= node.cost
        return [node._replace(lower=lower), node._replace(upper=upper)], due

    def narrowed(self, nodes: Sequence[Subdomain], parents: Ints, level: float) -> list[Subdomain]:
        """Narrow nodes by the cuts of these nodes of the batch, and leave out the empty ones."""
        subdomains, certificate, n = _stacked(nodes), self._certificate, self._dim
        cuts, empty = None, np.zeros(len(nodes), np.bool_)
        if level > -np.inf:
            cuts = []
            relaxed_layers = zip(certificate.normals[::-1], certificate.offsets[::-1], strict=True)
            for k, (own, offsets) in enumerate(relaxed_layers):
                normals = np.zeros((len(nodes), self._layers[k].width))
                normals[:, self._dual.relaxed_layers[k].places - self._starts[k]] = own.T[parents]
                cuts.append(HalfSpaces(normals, level - offsets[parents]))
            box = subdomains.lower[:, :n].copy(), subdomains.upper[:, :n].copy()
            normals, offsets = (each.T[parents] for each in certificate.source)
            offsets = level - offsets - (normals * (box[0] / 2 + box[1] / 2)).sum(axis=1)
            offsets -= ROUNDING * abs(level)
            normals = (normals * (box[1] / 2 - box[0] / 2)).T
            empty = narrow(subdomains, box, np.arange(n), normals[..., None], offsets[:, None])
        each = Pass(subdomains, n, self._query.width, self._deadline)
        thorough = any(node.thorough for node in nodes)
        each.run(self._layers, cuts, 0 if thorough else len(self._layers))
        self.effort += each.effort
        looseness, branching_scores = np.zeros(subdomains.lower.shape), np.zeros((len(nodes), n))
        looseness[:, self._places] = self._looseness[parents]
        looseness /= looseness.sum(axis=1, keepdims=True)
        for places, axes, shares in each.shares:
            branching_scores[:, axes] += np.einsum(
                "ank,nk->na", np.nan_to_num(shares), looseness[:, places]
            )
        return [
            nodes[k]._replace(
                lower=subdomains.lower[k].copy(),
                upper=subdomains.upper[k].copy(),
                cost=each.effort / len(nodes),
                gap=nodes[k].bound - level,
                splits=0,
                branching_score=branching_scores[k].copy() if each.shares else None,
            )
            for k in np.flatnonzero(~(empty | each.empty)).tolist()
        ]

    def _objective(self, relaxation: NeuronRelaxation) -> LeastValue:
        """Return the slacks of the target's faces, with all weight on the one that is least."""
        normals, offsets = self.target.faces[0], self._offsets
        last = slice(self._starts[-2], None) if self._layers else slice(None)
        lower, upper = self._subdomains.lower[:, last], self._subdomains.upper[:, last]
        if self._layers:
            lower, upper = self._layers[-1].stage.activation.range(lower, upper)
        widths = np.abs(normals) @ (upper - lower).T
        most = (offsets[:, None] - normals @ (lower / 2 + upper / 2).T) / (widths + 1e-150)
        weights = (most == most.min(axis=0)) + 1e-300
        weights /= weights.sum(axis=0)
        return LeastValue(relaxation.map(Affine(-normals, offsets)), weights, widths)


def _stacked(nodes: Sequence[Subdomain]) -> Subdomains:
    lower, upper = (
        np.array([node.lower for node in nodes]),
        np.array([node.upper for node in nodes]),
    )
    return Subdomains(lower, upper, np.array([node.constrained for node in nodes]))
