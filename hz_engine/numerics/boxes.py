"""Sampling and bisecting boxes, which are given by their lower and their upper corners."""

import numpy as np

from hz_engine.numerics.arrays import Floats, Ints


def sampled(
    lower: Floats,
    upper: Floats,
    count: int,
    random: np.random.Generator,
    *,
    corners: float = 0.0,
    faces: float = 0.0,
    centre: bool = False,
) -> Floats:
    """Return points of one box, or a point of each of `count` boxes that are given as rows.

    The first are `corners`, as a share of all. The next share lie mostly on edges and `faces`:
    each coordinate is at an end two times in three. The rest are uniform. With `centre`, the very
    first is the centre instead.
    """
    shares = random.random((count, lower.shape[-1]))
    first, last = int(corners * count), int((corners + faces) * count)
    shares[:first] = shares[:first].round()
    shares[first:last] = (3 * shares[first:last] - 1).clip(0, 1)
    if centre:
        shares[:1] = 0.5
    points = np.minimum(lower + shares * (upper - lower), upper)
    return np.where(shares == 1, upper, points) if last else points


def bisected(
    lower: Floats, upper: Floats, scores: Floats, times: int = 1
) -> tuple[Floats, Floats, Ints]:
    """Halve boxes, given as rows, so many times. Return the parts, and the row that each is from.

    Each is cut across the axis with the greatest of its `scores`, which are not negative, and that
    score is then halved too. An axis with no float between its ends is never cut, so a point stays
    one part. Lower halves come before upper ones.
    """
    parents: Ints = np.arange(len(lower))
    for _ in range(times):
        middles = lower / 2 + upper / 2
        divisible = (lower < middles) & (middles < upper)
        axes = np.where(divisible, scores, -1.0).argmax(axis=1)
        across = divisible & (axes[:, None] == np.arange(lower.shape[1]))
        cut, scores = across.any(axis=1), np.where(across, scores / 2, scores)
        lower, upper = (
            np.concatenate([lower, np.where(across, middles, lower)[cut]]),
            np.concatenate([np.where(across, middles, upper), upper[cut]]),
        )
        parents, scores = np.append(parents, parents[cut]), np.concatenate([scores, scores[cut]])
    return lower, upper, parents
