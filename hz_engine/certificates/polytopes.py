"""Polytopes around sampled states, from which a later stage of a proof starts."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from hz_check.trusted.certificate import Stage
from hz_check.trusted.claim import Floats, Target

#: Up to this many states, a box has its edges cut off.
MOST_DIAGONAL = 6


def around(
    cloud: Floats, step: int, faces: int, room: float, thinnest: float, least: float
) -> Stage:
    """Return a stage whose polytope is `room` times as wide as the points.

    Its normals are spread evenly once the points are made round. There are `faces` of them in the
    plane, 26 in space, and otherwise those of a box and perhaps its edges. No radius is below the
    share `thinnest` of the largest, plus `least`.
    """
    n, axes = cloud.shape[1], np.linalg.svd(cloud - cloud.mean(axis=0), full_matrices=False)[2]
    middle, radii = _centred(cloud @ axes.T)
    radii = np.maximum(radii, thinnest * radii.max() + least + 1e-7 * np.abs(cloud).max() + 1e-50)
    directions: Floats = np.eye(n)
    if n == 2:
        angles = np.arange(faces // 2) * np.pi / (faces // 2)
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    elif n == 3:
        directions = np.indices((3, 3, 3)).reshape(3, -1).T[:13].astype(np.float64) - 1
    elif n <= MOST_DIAGONAL:
        pairs = [a + sign * b for a, b in combinations(directions, 2) for sign in (1, -1)]
        directions = np.array([*directions, *pairs])
    normals = directions / np.linalg.norm(directions, axis=1, keepdims=True) / radii @ axes
    centres, widths = _centred(cloud @ normals.T)
    widths = room * np.maximum(widths, 0.5)
    offsets = np.concatenate([-centres - widths, centres - widths])
    # The box is only there because a cell needs one, so it keeps well clear.
    middle, reach = middle @ axes, 2 * room * radii @ np.abs(axes)
    rows = np.column_stack([offsets, np.vstack([normals, -normals])])
    return Stage([], step, middle - reach, middle + reach, rows)


class Widening:
    """Moves the faces of a polytope out, so that they clear every state that is seen.

    The targets beyond those faces only shrink by that, so what is proved of them stays true.
    """

    def __init__(self, faces: Floats, beyond: Sequence[Target], clearance: float) -> None:
        self._faces, self._beyond = faces, beyond
        offsets = faces[:, 0].reshape(2, -1)
        self._margins = -clearance * np.tile(offsets.sum(axis=0), 2)

    def __call__(self, states: Floats) -> None:
        reached = (states @ self._faces[:, 1:].T).max(axis=0, initial=-np.inf)
        self._faces[:, 0] = np.minimum(self._faces[:, 0], -reached - self._margins)
        for target, face in zip(self._beyond, self._faces, strict=True):
            target.faces[0] = -face


def _centred(values: Floats) -> tuple[Floats, Floats]:
    return (values.max(axis=0) + values.min(axis=0)) / 2, np.ptp(values, axis=0) / 2
