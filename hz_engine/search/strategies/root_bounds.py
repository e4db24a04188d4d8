"""Bounds on all runs, a step at a time. Each target that they do not rule out gets a subtree."""

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.backsubstitution.layers import UnrolledLayer, layers_of, within
from hz_engine.domains.tightening import Pass, Subdomains
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.domains.zonotopes.separation import Obstacles
from hz_engine.graphs.ops import affine
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.programs import effort
from hz_engine.programs.query import Query, Targets
from hz_engine.programs.steps import Step, hull
from hz_engine.search import tuning


class Layers:
    """The layers of a query's steps, as far as they have been asked for."""

    def __init__(self, query: Query) -> None:
        self._query, source = query, hull(query.source)
        self._all = within(source) if source.h.size else []
        self._ends: list[int] = []
        self._dim = source.dim
        self._known: dict[Step, list[UnrolledLayer]] = {}

    def count(self, step: int) -> int:
        """Return how many layers there are up to the end of this step."""
        while len(self._ends) <= step:
            each = self._query.steps[len(self._ends)]
            if each not in self._known or not each.circuit.stages:
                self._known[each] = layers_of(each, self._dim)
            self._all += self._known[each]
            self._dim = self._all[-1].width if self._all else self._dim
            self._ends.append(len(self._all))
        return self._ends[step] if step >= 0 else 0

    def __call__(self, step: int, first: int = 0) -> list[UnrolledLayer]:
        """Return the layers from the start of the step `first` to the end of this one."""
        start, stop = self.count(first - 1), self.count(step)
        return self._all[start:stop]


class RootBounds:
    def __init__(self, query: Query, layers: Layers) -> None:
        self._query, self._layers, self._obstacles = query, layers, Obstacles(query)
        source = hull(query.source)
        self._enclosure = Enclosure.of_boxes(
            source.lower[None], source.upper[None], tuning.ROOT_GENERATORS
        )
        #: The lower and upper bounds and split constraints of the source, then of each layer.
        self._subdomains = [
            (source.lower[None], source.upper[None], np.zeros((1, source.dim), bool))
        ]
        #: How many steps it has taken, and how many layers duality has narrowed.
        self.steps, self._taken, self._tightened = 0, 0, 0
        self.effort = 0.0

    @property
    def ended(self) -> bool:
        return self.steps > self._query.last

    def subdomains(self) -> Subdomains:
        return Subdomains(
            *(np.concatenate(each, axis=1) for each in zip(*self._subdomains, strict=True))
        )

    def advance(self, level: float, deadline: Deadline) -> Floats:
        """Take a step, and return a bound on the score in each of its targets."""
        enclosure, t = self._enclosure, self.steps
        for layer in self._layers(t, t):
            if layer.noise is not None:
                enclosure.append_box(layer.noise.lower, layer.noise.upper)
            lower, upper = enclosure.bound(layer.stage)
            rows, weights = len(enclosure.terms), affine.entries(layer.stage.W)
            self.effort += effort.of_arrays(45, 4 * rows * layer.width, rows * weights)
            limits = layer.limits or polyhedron.box(np.array(-np.inf), np.array(np.inf))
            constrained = ~((limits.lower <= lower) & (upper <= limits.upper)) & (
                layer.limits is not None
            )
            lower, upper = np.fmax(lower, limits.lower), np.fmin(upper, limits.upper)
            if (lower > upper).any():
                self.steps = len(self._query.steps)
                return np.empty(0)
            enclosure.activate(layer.stage.activation, lower, upper)
            self._subdomains.append((lower, upper, constrained))
        self._taken = t + 1
        # The step counts only once its targets are bounded, which the time limit may cut short.
        scores = self._scores(self._query.targets[t], level, deadline)
        self.steps = t + 1
        return scores

    def _scores(self, targets: Targets, level: float, deadline: Deadline) -> Floats:
        if not targets:
            return np.empty(0)
        scores = self._obstacles.scores(targets, self._enclosure, level)[:, 0]
        # Where duality was needed once, it is tried before any subtree.
        if self._tightened and (scores >= level).any():
            self.tighten(deadline)
            scores = np.fmin(scores, self._obstacles.scores(targets, self._enclosure, level)[:, 0])
        return scores

    def tighten(self, deadline: Deadline) -> None:
        """Narrow the bounds so far by duality, for the good of every later target."""
        if self._tightened == len(layers := self._layers(self._taken - 1)):
            return
        subdomains = self.subdomains()
        each = Pass(subdomains, hull(self._query.source).dim, self._query.width, deadline)
        each.run(layers, None, self._tightened)
        self.effort, self._tightened = self.effort + each.effort, len(layers)
        if not each.empty[0]:
            self._subdomains, self._enclosure = (
                [(subdomains.lower, subdomains.upper, subdomains.constrained)],
                each.enclosure,
            )
            self._enclosure.budget = tuning.ROOT_GENERATORS
