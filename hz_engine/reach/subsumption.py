"""Boxes of states at a later step, from which the rest of the horizon is already bounded.

Where a loop contracts, the sets of many starts come to lie in one small box. That box is followed
once, and a set that is found inside it at that step need not be followed further.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.numerics.arrays import Floats

#: Boxes are cached every so many steps, and only for so many sets with twice as many steps to go.
SPACING = 8
#: A cached box is at least this many times as wide as the sets that it is made for.
ROOM = 1.5


@dataclass
class SubsumptionCache:
    #: For a step, boxes and a bound on the later scores from each.
    known: dict[int, list[tuple[Floats, Floats, float]]] = field(default_factory=dict)
    #: A cached box is tried at this share of the largest size that its sets have had.
    share: float = 1.0

    def bounds(
        self,
        t: int,
        states: TaylorModels,
        peak: Floats,
        level: float,
        follow: Callable[[Floats, Floats], float],
    ) -> Floats:
        """Bound the scores after step t of the sets in a cached box; infinite for the others.

        `peak` is the largest radius that the sets have had, and `follow` bounds a new box.
        """
        (lower, upper), bounds = states.box(), np.full(len(states.remainder), math.inf)
        for least, most, bound in self.known.get(t, ()):
            inside = ((least <= lower) & (upper <= most)).all(axis=1)
            bounds[inside] = np.minimum(bounds[inside], bound)
        if (open_ := ~(bounds < level)).sum() < SPACING:
            return bounds
        least, most = lower[open_].min(axis=0), upper[open_].max(axis=0)
        needed, radius = (most - least) / 2, self.share * peak
        if (ROOM * needed <= radius).all():
            room = np.minimum(radius, 4 * needed) - needed
            least, most = least - room, most + room
            if (bound := follow(least, most)) < level:
                self.known.setdefault(t, []).append((least, most, bound))
                bounds[open_] = bound
            else:
                self.share /= 2
        return bounds
