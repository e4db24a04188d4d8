"""How far a cell's computed vertices may be from the true ones.

Beside the centre of each cell run two probes, which are pushed off it at every stage by several
hundred times the rounding error. The loop magnifies or damps their distance as it does the real
errors. A bound through |W| instead would grow without end even in a stable loop.
"""

from functools import lru_cache

import numpy as np

from hz_engine.geometry.cells import Cells
from hz_engine.graphs.circuit import Circuit
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import KINK, ROUNDING

#: A cell takes up its drift only if it grows by no more than this share.
MAX_GROWTH = 1e-7
_PHASES = 61


def followed(circuit: Circuit, centres: Floats, probes: Floats, errors: Floats, t: int) -> Floats:
    """Take the probes, each cell's two side by side, through a step that adds `errors`."""
    count, n = centres.shape
    points = np.empty((3, count, n))
    points[:] = centres
    points[1:] += probes.reshape(count, 2, n).swapaxes(0, 1)
    for k, stage in enumerate(circuit.folded):
        terms = stage.spread(np.abs(points[0])) + stage.magnitudes[1]
        points = stage.before(points.reshape(3 * count, -1)).reshape(3, count, -1)
        points[1:] += _pushes(stage.b.size, (7 * t + k) % _PHASES) * terms
        points = stage.activation(points)
    pushes = _pushes(errors.shape[1], (7 * t - 1) % _PHASES) * (errors / KINK)
    return np.concatenate(points[1:] - points[0] + pushes, axis=1)


def size(probes: Floats) -> Floats:
    """Return each cell's drift in each coordinate."""
    n = probes.shape[1] // 2
    total: Floats = np.abs(probes[:, :n]) + np.abs(probes[:, n:])
    return total


def absorbed(cells: Cells, kept: int, probes: Floats, limit: float) -> tuple[Floats, Floats]:
    """Enlarge the cells whose drift is past the limit to hold it. Return their data and probes.

    Near an unstable point the drift grows without end, although neighbouring cells cover each
    other's errors. As part of the cell it goes only where the loop can take it.
    """
    chosen = np.flatnonzero(np.abs(probes).max(axis=1) > limit)
    centred = cells.data - cells.means(cells.data)[cells.owners]
    rows = cells.rows(chosen)
    real = np.arange(rows.shape[1]) < cells.counts[chosen, None]
    spokes = centred[rows, kept:] * real[..., None]
    if not np.abs(spokes).max(initial=0.0) < 1e150 or not np.isfinite(probes).all():
        return cells.data, probes
    # With w = C⁻¹ e for the scatter C of the spokes v, growth by max |v · w| takes in ±e.
    variances, axes = np.linalg.eigh(spokes.swapaxes(1, 2) @ spokes / real.sum(1)[:, None, None])
    along = probes[chosen].reshape(chosen.size, 2, -1) @ axes
    extents = np.sqrt(np.maximum(variances, 0.0))[:, None]
    fits = (np.abs(along) < MAX_GROWTH * extents) & (extents > 1e-6 * extents[..., -1:])
    weights = np.where(fits, along, 0.0) / np.where(fits, extents * extents, 1.0)
    growth = np.zeros(len(cells))
    growth[chosen] = np.abs(spokes @ axes @ weights.swapaxes(1, 2)).max(axis=1).sum(axis=1)
    probes = probes.copy()
    probes[chosen] = (np.where(fits, 0.0, along) @ axes.swapaxes(1, 2)).reshape(chosen.size, -1)
    return cells.data + growth[cells.owners, None] * centred, probes


@lru_cache(maxsize=512)
def _pushes(width: int, phase: int) -> Floats:
    """Return (probe, 1, value) shares of uneven size. The probes' signs differ in most values."""
    angles = (1.0 + np.arange(width)) ** 2 * (1.0 + phase) ** 0.5
    signs = np.where(np.sin(angles) > 0, 1.0, -1.0)
    other = np.where(np.sin(3.1 * angles) * (np.arange(width) > 0) > 0.5, signs, -signs)
    sizes = 1 + 0.4 * np.sin([1.7 * angles, 2.3 * angles])
    pushes: Floats = (ROUNDING / 2 * sizes * [signs, other])[:, None]
    return pushes
