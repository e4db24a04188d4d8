"""Guesses at a point of a polytope."""

from collections.abc import Iterator

import numpy as np

from hz_check.trusted.claim import Floats

#: How many times a point is moved across the face that it is furthest outside.
MOVES = 1000


def likely_points(lower: Floats, upper: Floats, faces: Floats) -> Iterator[Floats]:
    """Yield the origin, the middle of the box, and where reflections from the faces take that."""
    point = lower / 2 + upper / 2
    yield from (0 * point, point)
    lengths = np.linalg.norm(faces[:, 1:], axis=1) + 1e-300
    for _ in range(MOVES):
        with np.errstate(all="ignore"):
            beyond = (faces[:, 0] + faces[:, 1:] @ point) / lengths
            if not beyond[k := beyond.argmax()] > 0:
                break
            point = np.nan_to_num(point - 1.5 * beyond[k] * faces[k, 1:] / lengths[k]).clip(
                lower, upper
            )
    yield point
