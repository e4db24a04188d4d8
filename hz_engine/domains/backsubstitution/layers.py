"""A query's steps as a flat list of layers, in which every requirement is a bound on a value."""

from dataclasses import dataclass, replace

import numpy as np

from hz_engine.graphs.circuit import Stage
from hz_engine.graphs.ops import affine
from hz_engine.numerics import polyhedron
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.steps import Step, hull


@dataclass(frozen=True, eq=False)
class UnrolledLayer:
    """Append a point of the box `noise`, and apply the stage, whose values must be in `limits`."""

    stage: Stage
    noise: Polyhedron | None = None
    limits: Polyhedron | None = None

    @property
    def width(self) -> int:
        return self.stage.b.size


def layers_of(step: Step, dim: int) -> list[UnrolledLayer]:
    """Return the layers of a step that starts from a state of `dim` entries."""
    layers, noise = [], None if step.noise is None else hull(step.noise)
    if noise is not None:
        free = np.full(dim, np.inf)
        dim += noise.dim
        if noise.h.size:
            layers += within(polyhedron.times(polyhedron.box(-free, free), noise))
    layers += map(UnrolledLayer, step.circuit.folded)
    if (P := step.require) is not None:
        if layers and not P.h.size and not layers[-1].stage.bends:
            layers[-1] = replace(layers[-1], limits=P)
        else:
            layers += within(P)
    if noise is not None:
        layers = layers or [UnrolledLayer(_keeping(dim, dim))]
        layers[0] = replace(layers[0], noise=noise)
    return layers


def within(P: Polyhedron) -> list[UnrolledLayer]:
    """Return layers that change nothing, and let only the points of the polyhedron through."""
    n, count = P.dim, P.h.size
    if not count:
        return [UnrolledLayer(_keeping(n, n), limits=P)]
    heights = Stage.affine(affine.assembled([[affine.identity(n)], [P.H]]), np.zeros(n + count))
    limits = polyhedron.box(np.append(P.lower, np.full(count, -np.inf)), np.append(P.upper, P.h))
    return [UnrolledLayer(heights, limits=limits), UnrolledLayer(_keeping(n, n + count))]


def _keeping(count: int, width: int) -> Stage:
    return Stage.affine(affine.identity(count, width), np.zeros(count))
