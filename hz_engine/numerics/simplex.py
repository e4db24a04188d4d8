"""Many small linear programs over the unit cube at once, by the dual simplex method."""

import numpy as np

from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ROUNDING

#: No smaller entry is a pivot, and no smaller excess of a row counts.
_LEAST = 1e-9
#: How far the multipliers go along a ray, which shows that there is no point.
_FAR = 1e8


@np.errstate(all="ignore")
def maximised(c: Floats, A: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Bound c · x over the x in [−1, 1]ⁿ with A x ≤ b, and return points near the best.

    The axes are (set, objective, n) for c, (set, row, n) for A and (set, row) for b. A bound is
    −inf if there is no x. It follows from the multipliers by weak duality, so it holds however well
    they were found. A row that is not finite is left out.
    """
    n, sizes = c.shape[2], np.abs(c).sum(axis=2)
    most = sizes * (1 + (n + 1) * ROUNDING)
    if not b.size or not n:
        return np.where((b < 0).any(axis=1, keepdims=True), -np.inf, most), np.sign(c)
    # Scaling by powers of two rounds nothing.
    lengths = np.abs(A).sum(axis=2)
    scales = np.ldexp(1.0, np.frexp(np.maximum(lengths, np.abs(b)))[1])
    usable = np.isfinite(scales * (lengths + b))
    A = np.where(usable[..., None], A / scales[..., None], 0.0)
    b = np.where(usable, b / scales, 1.0)
    cutting = np.abs(A).sum(axis=2) - b
    kept = np.argsort(-cutting, axis=1)[:, : max(int((cutting > 0).sum(axis=1).max()), 1)]
    A, b = np.take_along_axis(A, kept[..., None], 1), np.take_along_axis(b, kept, 1)

    y, x = _solved(np.nan_to_num(c / sizes[..., None]), A, b)
    y *= sizes[..., None]
    bounds = (y @ b[..., None])[..., 0] + np.abs(c - y @ A).sum(axis=2)
    bounds += (1 + (n + b.shape[1]) / 100) * ROUNDING * (sizes + 2 * y.sum(axis=2))
    return np.where(bounds < -most, -np.inf, np.fmin(bounds, most)), x.clip(-1, 1)


def _solved(c: Floats, A: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Return the rows' multipliers and the vertex. The cube's faces come after the rows."""
    (sets, count, n), m = c.shape, b.shape[1]
    cube = np.broadcast_to(np.concatenate([np.eye(n), -np.eye(n)]), (sets, 2 * n, n))
    G, g = np.concatenate([A, cube], axis=1), np.concatenate([b, np.ones((sets, 2 * n))], axis=1)
    c, owners = c.reshape(-1, n), np.arange(sets).repeat(count)
    x = np.where(c < 0, -1.0, 1.0)
    basis, inverse = m + np.arange(n) + n * (c < 0), x[:, None] * np.eye(n)
    # Uneven costs keep the method from cycling.
    weights = np.abs(c) + 1e-7 * (1 + np.sqrt(np.arange(n) / n))
    y, going = np.zeros((len(c), m + 2 * n)), np.ones(len(c), np.bool_)
    for _ in range(4 * n + 4):
        excess = (x.reshape(sets, count, n) @ G.swapaxes(1, 2) - g[:, None]).reshape(len(c), -1)
        going &= excess.max(axis=1) > _LEAST
        if not (k := np.flatnonzero(going)).size:
            break
        entering, own, every = excess[k].argmax(axis=1), inverse[k], np.arange(k.size)
        w = (G[owners[k], entering][:, None] @ own)[:, 0]
        ratios = np.where(w > _LEAST, weights[k] / w, np.inf)
        leaving, length = ratios.argmin(axis=1), np.minimum(ratios.min(axis=1), _FAR)
        weights[k] = np.maximum(weights[k] - length[:, None] * w, 0.0)
        if (ray := length == _FAR).any():
            y[k[ray], entering[ray]], going[k[ray]] = _FAR, False
            k, entering, own, w, leaving, length = (
                each[~ray] for each in (k, entering, own, w, leaving, length)
            )
            every = every[: k.size]
        column = own[every, :, leaving] / w[every, leaving, None]
        x[k] -= column * excess[k, entering, None]
        w[every, leaving] -= 1.0
        inverse[k] = own - column[:, :, None] * w[:, None]
        basis[k, leaving], weights[k, leaving] = entering, length
    y[np.arange(len(c))[:, None], basis] += weights
    return np.nan_to_num(y[:, :m].reshape(sets, count, m)), np.nan_to_num(x.reshape(sets, count, n))
