"""The circuits that only move values about: copies, sums, and carrying values past a circuit."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy

from hz_engine import polyhedron
from hz_engine.arrays import Floats
from hz_engine.blocks import Matrix
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.circuit import Circuit, Stage
from hz_engine.program.nodes import affine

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
        return self._linear((count, width), (0, 0, count, 1.0))

    def copying(self, n: int) -> Circuit:
        """Return z ↦ (z, z)."""
        return self._linear((2 * n, n), (0, 0, n, 1.0), (n, 0, n, 1.0))

    def combining(self, n: int, sign: float) -> Circuit:
        """Return (z, w) ↦ z + sign · w."""
        return self._linear((n, 2 * n), (0, 0, n, 1.0), (0, n, n, sign))

    def completing(self, n: int) -> Stage:
        """Return λ ↦ (1 − Σ λ, λ)."""
        W = _placed((n + 1, n), [(1, 0, n, 1.0)], (0, 0, -np.ones((1, n))))
        return Stage.affine(W, np.eye(1, n + 1)[0])

    def origin(self, n: int) -> Polyhedron:
        return self.once(("origin", n), lambda: polyhedron.box(np.zeros(n), np.zeros(n)))

    def carried(self, circuit: Circuit, before: int, after: int) -> Circuit:
        """Return the circuit with values on either side of it that pass unchanged."""
        if not before and not after:
            return circuit
        stages = (_carried(stage, before, after) for stage in circuit.stages)
        return self.once((circuit, before, after), lambda: Circuit(tuple(stages)))

    def padded(self, P: Polyhedron, before: int, after: int) -> Polyhedron:
        """Return the polyhedron with free coordinates on either side."""
        if not before and not after:
            return P

        def make() -> Polyhedron:
            lower, upper = _pad(P.lower, before, after, -np.inf), _pad(P.upper, before, after)
            return Polyhedron(lower, upper, np.pad(P.H, ((0, 0), (before, after))), P.h)

        return self.once((P, before, after), make)

    def _linear(self, shape: tuple[int, int], *diagonals: tuple[int, int, int, float]) -> Circuit:
        def make() -> Circuit:
            return Circuit((Stage.affine(_placed(shape, list(diagonals)), np.zeros(shape[0])),))

        return self.once((shape, diagonals), make)


def _carried(stage: Stage, before: int, after: int) -> Stage:
    rows, columns = before + stage.W.shape[0], before + stage.W.shape[1]
    diagonals = [(0, 0, before, 1.0), (rows, columns, after, 1.0)]
    return replace(
        stage,
        W=_placed((rows + after, columns + after), diagonals, (before, before, stage.W)),
        b=_pad(stage.b, before, after, 0.0),
        activation=stage.activation.between(before, after),
    )


def _pad(values: Floats, before: int, after: int, fill: float = np.inf) -> Floats:
    return np.concatenate([np.full(before, fill), values, np.full(after, fill)])


def _placed(
    shape: tuple[int, int],
    diagonals: list[tuple[int, int, int, float]],
    block: tuple[int, int, Matrix] | None = None,
) -> Matrix:
    """Return the matrix with these diagonals (row, column, length, value) and this block."""
    parts = [
        (r + np.arange(n), c + np.arange(n), np.full(n, value)) for r, c, n, value in diagonals
    ]
    if block is not None:
        r, c, M = block
        if isinstance(M, np.ndarray):
            rows, columns = M.nonzero()
            parts.append((r + rows, c + columns, M[rows, columns]))
        else:
            M = M.tocoo()
            parts.append((r + M.row, c + M.col, M.data))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    if shape[0] * shape[1] > affine.ALWAYS_DENSE:
        return affine.stored(scipy.sparse.csr_array((values, (rows, columns)), shape=shape))
    dense = np.zeros(shape)
    dense[rows, columns] = values
    return dense
