"""What back-substitution bounds: linear functions of a map's inputs, with weights to choose."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from hz_engine.domains.backsubstitution.relaxation import Map
from hz_engine.domains.zonotopes.enclosure import HalfSpaces
from hz_engine.graphs.ops import affine
from hz_engine.numerics.arrays import Floats, Ints


class Adam:
    """Steps of about one size in every parameter, along the recent gradients."""

    def __init__(self) -> None:
        self._rounds = 0

    def step(self, gradient: Floats, rate: float) -> Floats:
        self._rounds += 1
        if self._rounds == 1:
            self._mean, self._size = gradient.copy(), np.abs(gradient) + 1e-300
        else:
            self._mean *= 0.7
            self._mean += gradient
            self._size *= 0.9
            self._size += np.abs(gradient)
        # The two sums hold different numbers of gradients.
        weight = 3 * (1 - 0.9**self._rounds) / (1 - 0.7**self._rounds)
        step: Floats = self._mean / self._size
        step *= rate * weight
        return step


class Blend(NamedTuple):
    """Objectives as compiled code reads them: `own` plus a weighted sum of some linear functions.

    `weights` may be changed in place, in steps of about `units`.
    """

    #: (input, objective). Without it, the weights are those of a mean; with it, any from 0 up.
    own: Floats
    #: (function, input, column) and (function, column), and each objective's column.
    normals: Floats
    offsets: Floats
    columns: Ints
    #: (function, objective).
    weights: Floats
    units: Floats


class Objective(ABC):
    """Arrays have a column for each objective."""

    map: Map

    @abstractmethod
    def normals(self) -> Floats:
        """Return the weights on the map's inputs, as a new array."""

    @abstractmethod
    def constants(self) -> tuple[Floats, Floats]:
        """Return the constant terms, and the magnitudes that were summed in the objectives."""

    @abstractmethod
    def improve(self, inputs: Floats, rate: float) -> None:
        """Change the weights so that the objectives become smaller at these inputs."""

    @abstractmethod
    def blend(self) -> Blend:
        """Return the objectives for code that changes their weights itself."""


class Values(Objective):
    """Values of the map, or their negatives. With a cut, only where it holds."""

    def __init__(self, map_: Map, chosen: Ints, signs: Floats) -> None:
        self.map = map_
        self._own = np.ascontiguousarray(affine.dense(map_.W[chosen]).T) * signs
        self._constants, self._terms = map_.b[chosen] * signs, map_.terms[chosen]
        self._cut: tuple[Floats, Floats, Floats] | None = None

    def cut(self, cuts: HalfSpaces, owners: Ints, multipliers: Floats) -> None:
        """Add a multiple of each owner's cut, which is a half-space of the map's values."""
        normals = affine.times(cuts.normals, self.map.W).T
        terms = np.abs(cuts.normals) @ self.map.terms + np.abs(cuts.offsets)
        offsets = cuts.normals @ self.map.b - cuts.offsets
        self._cut = normals.take(owners, axis=1), offsets[owners], terms[owners]
        lengths = np.abs(self._own).sum(axis=0) / (np.abs(normals).sum(axis=0)[owners] + 1e-150)
        self._multipliers, self._units = multipliers.copy(), np.maximum(multipliers, 0.1 * lengths)
        self._adam = Adam()

    def normals(self) -> Floats:
        if self._cut is None:
            return self._own.copy()
        return self._own + self._multipliers * self._cut[0]

    def constants(self) -> tuple[Floats, Floats]:
        if self._cut is None:
            return self._constants, self._terms
        _, offsets, terms = self._cut
        return (
            self._constants + self._multipliers * offsets,
            self._terms + self._multipliers * terms,
        )

    def improve(self, inputs: Floats, rate: float) -> None:
        if self._cut is not None:
            room = np.einsum("ij,ij->j", self._cut[0], inputs) + self._cut[1]
            change = self._units * self._adam.step(room, rate)
            self._multipliers = np.fmax(self._multipliers - change, 0.0)

    def blend(self) -> Blend:
        columns = np.arange(self._own.shape[1])
        if self._cut is None:
            none = np.empty((0, columns.size))
            return Blend(self._own, np.empty((0, 0, 0)), none, columns, none, none)
        each = self._cut[0][None], self._cut[1][None]
        return Blend(self._own, *each, columns, self._multipliers[None], self._units[None])


class LeastValue(Objective):
    """The least of the map's values, which no mean of them is below. `weights` make the mean."""

    def __init__(self, map_: Map, weights: Floats, ranges: Floats) -> None:
        self.map, self.weights, self._adam = map_, weights, Adam()
        self._units = 1 / (ranges + 1e-3 * ranges.max(axis=0) + 1e-150)

    def normals(self) -> Floats:
        return np.asarray(self.map.W.T @ self.weights)

    def constants(self) -> tuple[Floats, Floats]:
        return self.map.b @ self.weights, self.map.terms @ self.weights

    def improve(self, inputs: Floats, rate: float) -> None:
        if len(self.weights) > 1:
            values = self.map.W @ inputs + self.map.b[:, None]
            step = self._adam.step(values - (values * self.weights).sum(axis=0), rate)
            sizes = self._units * (self.weights / self._units).sum(axis=0)
            weights = np.fmax(self.weights - step * (0.2 * sizes + self.weights), 1e-300)
            self.weights = weights / weights.sum(axis=0)

    def blend(self) -> Blend:
        self.weights = np.ascontiguousarray(self.weights)
        each = affine.dense(self.map.W)[..., None], self.map.b[:, None], self._units
        normals, offsets, units = map(np.ascontiguousarray, each)
        columns = np.zeros(units.shape[1], np.intp)
        return Blend(np.empty((0, 0)), normals, offsets, columns, self.weights, units)
