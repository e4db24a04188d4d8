"""Functions in the one form that the search understands: affine maps and elementwise nodes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs.ops import affine
from hz_engine.graphs.ops.affine import Affine
from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.ops.elementwise import Elementwise
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import Matrix


@dataclass(frozen=True, eq=False)
class Stage(Affine):
    """The map x ↦ activation(W x + b)."""

    activation: Elementwise

    @classmethod
    def affine(cls, W: Matrix, b: Floats) -> "Stage":
        return cls(W, b, Clip.identity(b.size))

    @property
    def bends(self) -> bool:
        return self.activation.bends

    @property
    def smooth(self) -> bool:
        return not isinstance(self.activation, Clip)

    @property
    def clip(self) -> Clip:
        """The activation, for work that only a piecewise-linear one allows."""
        if self.smooth:
            raise InputError(
                "a smooth function such as tanh has no exact form as a mixed-integer program;"
                " expected only piecewise-linear ones, such as ReLU"
            )
        return self.activation.kinks

    def __call__(self, points: Floats) -> Floats:
        return self.activation(self.before(points))

    def between(self, before: int, after: int) -> "Stage":
        """Return the same map with values on either side of it that pass unchanged."""
        return self._among(before, after, lambda W: affine.between(W, before, after))

    def beside_input(self) -> "Stage":
        """Return x ↦ (x, self(x))."""
        n = self.inputs
        return self._among(n, 0, lambda W: affine.assembled([[affine.identity(n)], [W]]))

    def _among(self, before: int, after: int, placed: Callable[[Matrix], Matrix]) -> "Stage":
        def padded(W: Matrix, b: Floats) -> tuple[Matrix, Floats]:
            return placed(W), np.concatenate([np.zeros(before), b, np.zeros(after)])

        terms = self.terms and padded(*self.terms)
        return Stage(*padded(self.W, self.b), self.activation.between(before, after), terms=terms)


@dataclass(frozen=True, eq=False)
class Circuit:
    """Stages applied in order, with the numbers that they were given. None is the identity."""

    stages: tuple[Stage, ...] = ()

    @classmethod
    def chain(cls, stages: Iterable[Stage]) -> "Circuit":
        return cls(tuple(stages))

    @property
    def exact(self) -> "Circuit":
        """The function in real numbers. Only a `RoundedCircuit` differs from it."""
        return self

    def rounding_effort(self, boxes: int) -> tuple[float, float, float]:
        """Count the calls, passes and products that bound its distance from `exact`."""
        return 0, 0, 0

    @cached_property
    @np.errstate(all="ignore")
    def folded(self) -> tuple[Stage, ...]:
        """The stages that are computed with: each affine one goes into the next if that pays."""
        kept: list[Stage] = []
        for stage in self.stages:
            if (W := affine.stored(stage.W)) is not stage.W:
                stage = replace(stage, W=W)
            if kept and _is_identity(kept[-1]):
                kept.pop()
            if kept and not kept[-1].bends and _worth_folding(kept[-1], stage):
                both = stage.after(kept.pop())
                stage = Stage(both.W, both.b, stage.activation, terms=both.terms)
            kept.append(stage)
        return tuple(kept)

    def __call__(self, points: Floats) -> Floats:
        for stage in self.folded:
            points = stage(points)
        return points

    @cached_property
    def smooth(self) -> bool:
        """Whether it has a curve, and so is not piecewise linear."""
        return any(stage.smooth for stage in self.stages)

    @cached_property
    def influences(self) -> list[Floats]:
        """For each folded stage, a positive guess at how much each of its values moves the next."""
        weights = [abs(stage.W).sum(axis=0) + 1e-100 for stage in self.folded[1:]]
        return [*weights, *(np.ones(stage.b.size) for stage in self.stages[-1:])]

    @cached_property
    def size(self) -> tuple[int, int]:
        """How many values and how many weights a point goes through."""
        stages = self.folded
        return sum(each.b.size for each in stages), sum(affine.entries(each.W) for each in stages)

    @np.errstate(all="ignore")
    def term_size(self, inputs: float) -> float:
        """Estimate how large the terms are that sum to an output, for inputs of this size.

        Rounding errors are a share of this. They add as squares, and half of the ReLUs are off:
        the worst case instead would grow without end with depth.
        """
        squares: Floats | None = None
        for stage in self.folded:
            W, b = stage.magnitudes
            squares = (W * W) @ (np.full(stage.inputs, inputs) ** 2 if squares is None else squares)
            squares += b * b
            if stage is not self.folded[-1]:
                squares *= np.where(stage.activation.kinks.lower > -np.inf, 0.5, 1.0)
        return inputs if squares is None else float(np.fmin(np.sqrt(squares.max()), 1e300))

    def beside_input(self) -> "Circuit":
        """Return x ↦ (x, self(x))."""
        first, *rest = self.stages
        return Circuit((first.beside_input(), *(each.between(first.inputs, 0) for each in rest)))


def _worth_folding(inner: Stage, outer: Stage) -> bool:
    """Say whether the product of two maps has hardly more entries than they have."""
    apart = affine.entries(inner.W) + affine.entries(outer.W)
    together = outer.b.size * inner.inputs
    if not isinstance(inner.W, np.ndarray) and not isinstance(outer.W, np.ndarray):
        together = min(together, int(np.diff(inner.W.indptr)[outer.W.indices].sum()))
    return together <= 2 * apart + affine.ALWAYS_DENSE


def _is_identity(stage: Stage) -> bool:
    W = stage.W
    if stage.bends or W.shape[0] != W.shape[1] or stage.terms is not None or stage.b.any():
        return False
    return bool((W != 0).sum() == stage.b.size and (W.diagonal() == 1).all())
