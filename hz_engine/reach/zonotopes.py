"""Zonotopes as a domain, for loops whose steps are circuits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.domains.zonotopes.separation import Obstacles
from hz_engine.graphs.ops.affine import Affine
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.programs.query import Query, Targets
from hz_engine.reach.horizon import Corners, SetDomain


@dataclass(frozen=True, eq=False)
class ZonotopeSets:
    enclosure: Enclosure
    owners: Ints

    @classmethod
    def of(cls, enclosure: Enclosure) -> "ZonotopeSets":
        return cls(enclosure, np.arange(len(enclosure.size)))

    def __getitem__(self, chosen: Bools) -> "ZonotopeSets":
        enclosure = self.enclosure.copy()
        enclosure.keep(chosen)
        return ZonotopeSets(enclosure, self.owners[chosen])


class ZonotopeDomain(SetDomain[ZonotopeSets]):
    """The sets that it encloses keep so many `generators` from step to step."""

    def __init__(self, query: Query, generators: int) -> None:
        super().__init__(query)
        self._generators = generators

    @cached_property
    def obstacles(self) -> Obstacles:
        return Obstacles(self.query)

    def enclose(self, lower: Floats, upper: Floats) -> ZonotopeSets:
        return ZonotopeSets.of(Enclosure.of_boxes(lower, upper, self._generators))

    def step(self, sets: ZonotopeSets, t: int, noise: Corners, deadline: Deadline) -> ZonotopeSets:
        enclosure = sets.enclosure.copy()
        if noise[0].shape[1]:
            enclosure.append_box(*noise)
        for stage in deadline.watched(self.query.steps[t].circuit.folded):
            enclosure.apply(stage)
        return ZonotopeSets(enclosure, sets.owners)

    def reduce(self, sets: ZonotopeSets) -> ZonotopeSets:
        if sets.enclosure.is_reduced:
            return sets
        enclosure = sets.enclosure.copy()
        enclosure.reduce()
        return ZonotopeSets(enclosure, sets.owners)

    def mapped(self, sets: ZonotopeSets, affine: Affine) -> ZonotopeSets:
        enclosure = sets.enclosure.copy()
        enclosure.bound(affine)
        return ZonotopeSets(enclosure, sets.owners)

    def box(self, sets: ZonotopeSets) -> Corners:
        return sets.enclosure.box()

    def zonotope(self, sets: ZonotopeSets) -> Floats:
        return sets.enclosure.zonotope()

    def scores(self, sets: ZonotopeSets, targets: Targets, level: float) -> Floats:
        if not targets:
            return np.full(sets.owners.size, -np.inf)
        scores: Floats = self.obstacles.scores(targets, sets.enclosure, level).max(axis=0)
        return scores

    def inside(self, sets: ZonotopeSets, t: int) -> Bools:
        if not (targets := self.query.targets[t]):
            return np.zeros(sets.owners.size, np.bool_)
        normals, offsets, starts, _ = targets.stacked
        heights = self.box(self.mapped(sets, Affine(normals, -offsets)))[1]
        return np.asarray((np.maximum.reduceat(heights, starts, axis=1) < 0).any(axis=1))

    def lost(self, sets: ZonotopeSets) -> Bools:
        return np.asarray(~np.isfinite(sets.enclosure.size).all(axis=1))
