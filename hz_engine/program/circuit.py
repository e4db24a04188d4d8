"""Piecewise-affine maps in the one form that the search understands."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.arrays import Floats


@dataclass(frozen=True, eq=False)
class Stage:
    """The map x ↦ clip(W x + b, lower, upper).

    Limits (0, ∞) make a ReLU, finite ones a saturation, and (−∞, ∞) carry a value past a layer.
    """

    W: Floats
    b: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def affine(cls, W: Floats, b: Floats) -> "Stage":
        return cls(W, b, np.full(b.size, -np.inf), np.full(b.size, np.inf))

    @cached_property
    def floored(self) -> bool:
        return bool((self.lower > -np.inf).any())

    @cached_property
    def capped(self) -> bool:
        return bool((self.upper < np.inf).any())

    @cached_property
    def bends(self) -> bool:
        return self.floored or self.capped

    @cached_property
    def transposed(self) -> Floats:
        return np.ascontiguousarray(self.W.T)

    @cached_property
    def magnitudes(self) -> Floats:
        """|W| transposed."""
        return np.abs(self.transposed)

    def before(self, points: Floats) -> Floats:
        """Return the pre-activations of points given as rows."""
        values: Floats = points.dot(self.transposed)
        values += self.b
        return values

    def clip(self, values: Floats) -> Floats:
        if self.floored:
            values = np.maximum(values, self.lower)
        return np.minimum(values, self.upper) if self.capped else values


@dataclass(frozen=True, eq=False)
class Circuit:
    """Stages applied in order. With none, it is the identity."""

    stages: tuple[Stage, ...] = ()

    @classmethod
    def chain(cls, stages: Iterable[Stage]) -> "Circuit":
        """Compose stages, folding each affine one into the next."""
        kept: list[Stage] = []
        for stage in stages:
            if kept and not kept[-1].bends:
                inner = kept.pop()
                W, b = stage.W @ inner.W, stage.W @ inner.b + stage.b
                stage = Stage(W, b, stage.lower, stage.upper)
            kept.append(stage)
        return cls(tuple(kept))

    def __call__(self, points: Floats) -> Floats:
        for stage in self.stages:
            points = stage.clip(stage.before(points))
        return points

    @cached_property
    def influences(self) -> list[Floats]:
        """For each stage, a positive guess at how much each of its values moves the next."""
        weights = [np.abs(stage.W).sum(axis=0) + 1e-100 for stage in self.stages[1:]]
        return [*weights, np.ones(self.stages[-1].b.size)]

    @np.errstate(all="ignore")
    def term_size(self, inputs: float) -> float:
        """Estimate how large the terms are that sum to an output, for inputs of this size.

        Rounding errors are a share of this. They add as squares, and half of the ReLUs are off:
        the worst case instead would grow without end with depth.
        """
        squares: Floats | None = None
        for stage in self.stages:
            gains = stage.W * stage.W
            carried = gains.sum(axis=1) * (inputs * inputs) if squares is None else gains @ squares
            squares = carried + stage.b * stage.b
            if stage is not self.stages[-1]:
                squares *= np.where(stage.lower > -np.inf, 0.5, 1.0)
        return inputs if squares is None else float(np.fmin(np.sqrt(squares.max()), 1e300))

    def beside_input(self) -> "Circuit":
        """Return x ↦ (x, self(x))."""
        n = self.stages[0].W.shape[1]
        free, stages = np.full(n, np.inf), []
        for k, stage in enumerate(self.stages):
            W = np.zeros((n + stage.b.size, stage.W.shape[1] + (n if k else 0)))
            W[:n, :n] = np.eye(n)
            W[n:, n if k else 0 :] = stage.W
            b = np.concatenate([np.zeros(n), stage.b])
            limits = np.concatenate([-free, stage.lower]), np.concatenate([free, stage.upper])
            stages.append(Stage(W, b, *limits))
        return Circuit(tuple(stages))
