"""The circuits that only move values about: copies, sums, and carrying values past a circuit."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops import affine
from hz_engine.graphs.ops.affine import assembled, identity
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.polyhedron import Polyhedron

_T = TypeVar("_T")


class Wires:
    """Makes each circuit and polyhedron once, so that what repeats is one object."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], _T]) -> _T:
        if key not in self._made:
            self._made[key] = make()
        made: _T = self._made[key]
        return made

    def affine(self, M: Matrix | None, v: Floats) -> Circuit:
        """Return z ↦ M z + v, where None is the identity."""
        if M is None:
            M = self.leading(v.size, v.size).stages[0].W
        return Circuit((Stage.affine(affine.stored(M), v),))

    def leading(self, count: int, width: int) -> Circuit:
        """Keep the first `count` of `width` values."""
        return self._linear(("leading", count, width), lambda: identity(count, width))

    def copying(self, n: int) -> Circuit:
        """Return z ↦ (z, z)."""
        return self._linear(("copying", n), lambda: assembled([[identity(n)], [identity(n)]]))

    def combining(self, n: int, sign: float) -> Circuit:
        """Return (z, w) ↦ z + sign · w."""
        return self._linear(
            ("combining", n, sign), lambda: assembled([[identity(n), sign * identity(n)]])
        )

    def completing(self, n: int) -> Stage:
        """Return λ ↦ (1 − Σ λ, λ)."""
        W = affine.compact(assembled([[-np.ones((1, n))], [identity(n)]]))
        return Stage.affine(W, np.eye(1, n + 1)[0])

    def origin(self, n: int) -> Polyhedron:
        return self.once(("origin", n), lambda: polyhedron.box(np.zeros(n), np.zeros(n)))

    def carried(self, circuit: Circuit, before: int, after: int) -> Circuit:
        """Return the circuit with values on either side of it that pass unchanged."""
        if not before and not after:
            return circuit
        wide = (stage.between(before, after) for stage in circuit.stages)
        stages = (replace(stage, W=affine.compact(stage.W)) for stage in wide)
        return self.once((circuit, before, after), lambda: Circuit(tuple(stages)))

    def padded(self, P: Polyhedron, before: int, after: int) -> Polyhedron:
        """Return the polyhedron with free coordinates on either side."""
        if not before and not after:
            return P

        def make() -> Polyhedron:
            lower, upper = _pad(P.lower, before, after, -np.inf), _pad(P.upper, before, after)
            return Polyhedron(lower, upper, np.pad(P.H, ((0, 0), (before, after))), P.h)

        return self.once((P, before, after), make)

    def _linear(self, key: Hashable, make: Callable[[], Matrix]) -> Circuit:
        def circuit() -> Circuit:
            W = affine.compact(make())
            return Circuit((Stage.affine(W, np.zeros(W.shape[0])),))

        return self.once(key, circuit)


def _pad(values: Floats, before: int, after: int, fill: float = np.inf) -> Floats:
    return np.concatenate([np.full(before, fill), values, np.full(after, fill)])
