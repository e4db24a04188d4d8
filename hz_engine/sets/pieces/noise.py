"""A step's noise, divided into what is only added to the result and what the neurons see."""

from dataclasses import dataclass

import numpy as np

from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import description as d


@dataclass(frozen=True, eq=False)
class Divided:
    """A step as `circuit`(x, v) + E w, for any v in `seen` and w in `added`.

    Only `seen` adds dimensions to the cells that are split. `added` is a Minkowski sum.
    """

    circuit: Circuit
    seen: d.Description | None
    added: d.Description | None
    E: Floats

    @classmethod
    def of(cls, circuit: Circuit, noise: d.Description | None) -> "Divided":
        whole = cls(circuit, noise, None, np.empty(0))
        if noise is None:
            return whole
        first, *later = circuit.stages
        n = first.inputs - noise.dim
        E, bent = np.eye(n + noise.dim)[:, n:], np.zeros(noise.dim, dtype=bool)
        for stage in circuit.stages:
            E = stage.W @ E
            bent |= E[~stage.activation.carried].any(axis=0)
        # A loop puts its process noise first, and its sensor noise after it.
        count = int(np.append(bent, True).argmax())
        if (factors := _factors(noise, count)) is None:
            return whole
        first = Stage(first.W[:, np.r_[:n, n + count : first.inputs]], first.b, first.activation)
        return cls(Circuit((first, *later)), factors[1], factors[0], E[:, :count])

    @property
    def operands(self) -> list[d.Description]:
        return [each for each in (self.seen, self.added) if each is not None]


def _factors(noise: d.Description, k: int) -> tuple[d.Description, d.Description | None] | None:
    """Return the set as the product of its first k coordinates and the rest, if it plainly is."""
    if k == noise.dim:
        return noise, None
    if isinstance(noise, d.Product) and noise.first.dim == k:
        return noise.first, noise.second
    if not k or not isinstance(noise, d.Polytope):
        return None
    P = noise.polyhedron
    early = P.H[:, :k].any(axis=1)
    if P.H[early, k:].any():
        return None
    first, second = (
        d.Polytope(Polyhedron(P.lower[part], P.upper[part], P.H[rows, part], P.h[rows]))
        for part, rows in ((slice(k), early), (slice(k, None), ~early))
    )
    return first, second
