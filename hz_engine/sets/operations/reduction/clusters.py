"""Which parts to merge, so that their hulls add little."""

import heapq
from collections.abc import Sequence

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry import hulls
from hz_engine.numerics.arrays import Floats, Ints

#: A cluster is weighed against this many of the nearest others.
_NEIGHBOURS = 6
#: Sizes are taken in the widest of the set's directions, up to this many.
_MEASURED = 4
#: Each cloud is thickened by this share of the whole, so that flat ones have sizes too.
_THICKNESS = 1e-3


class Clusters:
    """Clouds of points. The two whose hull is least larger than they are get merged first."""

    def __init__(self, clouds: Sequence[Floats], grain: Floats, deadline: Deadline) -> None:
        self._deadline = deadline
        points = np.concatenate(clouds)
        # Units of the set's own widths, so that none of the coordinates' units matters.
        widths = np.maximum(1e-9 * np.ptp(points, axis=0), grain)
        self._frame = hulls.Frame.around(points, widths)
        #: The given clouds that each cluster holds, by its number.
        self.members = {k: [k] for k in range(len(clouds))}
        self._clouds = [self._local(each) for each in clouds]
        self._sizes = self._measures(self._clouds).tolist()
        self._centres = np.full((2 * len(clouds), self._clouds[0].shape[1]), np.inf)
        self._centres[: len(clouds)] = [each.mean(axis=0) for each in self._clouds]
        self._offers: list[tuple[float, int, int]] = []
        self._weighed: set[tuple[int, int]] = set()

    def size(self, clouds: Sequence[Floats]) -> float:
        """Return the sum of the sizes of other clouds' hulls."""
        return float(self._measures([self._local(each) for each in clouds]).sum())

    def down_to(self, count: int) -> list[list[int]]:
        """Merge until there are no more clusters than this, and return their members."""
        while len(self.members) > count:
            self._deadline.check()
            if not self._offers:
                for k in self.members:
                    self._weigh(k)
            _, one, other = heapq.heappop(self._offers)
            if one in self.members and other in self.members:
                self._merge(one, other)
        return list(self.members.values())

    def codes(self, count: int) -> Ints:
        """Merge likewise, and return the number of each cloud's cluster."""
        groups = self.down_to(count)
        numbers = np.arange(len(groups)).repeat([len(each) for each in groups])
        return np.asarray(numbers[np.concatenate(groups).argsort()])

    def _merge(self, one: int, other: int) -> None:
        k = len(self._clouds)
        both = np.concatenate([self._clouds[one], self._clouds[other]])
        cloud = hulls.hull_vertices(both, None, self._deadline)
        self.members[k] = self.members.pop(one) + self.members.pop(other)
        self._clouds.append(cloud)
        self._sizes += self._measures([cloud]).tolist()
        self._centres[[one, other]], self._centres[k] = np.inf, cloud.mean(axis=0)
        self._weigh(k)

    def _weigh(self, k: int) -> None:
        self._deadline.check()
        distances = np.square(self._centres - self._centres[k]).sum(axis=1)
        distances[k] = np.inf
        count = min(_NEIGHBOURS, len(self.members) - 1)
        near = distances.argpartition(count)[:count].tolist()
        near = [j for j in near if (j, k) not in self._weighed]
        self._weighed.update((k, j) for j in near)
        both = self._measures([np.concatenate([self._clouds[k], self._clouds[j]]) for j in near])
        for j, size in zip(near, both.tolist(), strict=True):
            heapq.heappush(self._offers, (size - self._sizes[k] - self._sizes[j], k, j))

    def _local(self, points: Floats) -> Floats:
        return self._frame.local(points)[:, :_MEASURED] if self._frame.rank else points[:, :1] * 0

    def _measures(self, clouds: Sequence[Floats]) -> Floats:
        thickened = []
        for each in clouds:
            n = each.shape[1]
            thickened.append((each[:, None] + _THICKNESS * np.eye(n + 1, n)).reshape(-1, n))
        return hulls.measures(thickened, None, self._deadline)
