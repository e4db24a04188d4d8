"""The node of a layer in which some values go through curves, and the rest through a clip."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.ops.curves.curve import Curve
from hz_engine.graphs.ops.elementwise import Band, Elementwise, Pencil
from hz_engine.numerics.arrays import Bools, Floats, Ints

#: A curve is as good as straight on an interval that is narrower than this share of its ends.
STRAIGHT = 1e-9


def node_of(curves: Sequence[Curve | None], others: Clip | None = None) -> Elementwise:
    """Return the node with a curve for each value. One with None is carried, or as in `others`."""
    others = Clip.identity(len(curves)) if others is None else others
    if not any(curves):
        return others
    curved = np.array([curve is not None for curve in curves])
    lower, upper = np.where(curved, -np.inf, others.lower), np.where(curved, np.inf, others.upper)
    return Mixed(tuple(curves), Clip(lower, upper))


@dataclass(frozen=True, eq=False)
class Mixed(Elementwise):
    """`others` carries the values that have a curve. `node_of` sees to that."""

    curves: tuple[Curve | None, ...]
    others: Clip

    @cached_property
    def groups(self) -> list[tuple[Curve, Ints | slice]]:
        """Each distinct curve, with the places of its values."""
        places: dict[Curve, list[int]] = {}
        for k, curve in enumerate(self.curves):
            if curve is not None:
                places.setdefault(curve, []).append(k)
        return [
            (curve, slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else np.array(at))
            for curve, at in places.items()
        ]

    @property
    def bends(self) -> bool:
        return True

    @cached_property
    def curved(self) -> Bools:
        return np.array([curve is not None for curve in self.curves])

    @property
    def carried(self) -> Bools:
        return self.others.carried & ~self.curved

    @property
    def kinks(self) -> Clip:
        return self.others

    @np.errstate(all="ignore")
    def __call__(self, z: Floats) -> Floats:
        return self._gathered(lambda f, z: [f(z)], z)[0]

    @np.errstate(all="ignore")
    def derivative(self, z: Floats) -> Floats:
        return self._gathered(lambda f, z: [f.derivative(z)], z)[0]

    def select(self, chosen: Ints) -> Elementwise:
        return node_of([self.curves[k] for k in chosen.tolist()], self.others.select(chosen))

    def between(self, before: int, after: int) -> "Mixed":
        curves = (None,) * before + self.curves + (None,) * after
        return Mixed(curves, self.others.between(before, after))

    def range(self, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        low, high = self._gathered(lambda f, *ends: f.range(*ends), least, most)
        return low, high

    def depths(self, least: Floats, most: Floats) -> Floats:
        widths = most - least - STRAIGHT * np.maximum(most, -least)
        return np.where(self.curved, widths, self.others.depths(least, most))

    def splits(self, chosen: Ints, least: Floats, most: Floats) -> Floats:
        least, most = np.broadcast_to(least, chosen.shape), np.broadcast_to(most, chosen.shape)
        cuts = self.others.splits(chosen, least, most).copy()
        for k, place in enumerate(chosen.tolist()):
            if (curve := self.curves[place]) is not None:
                cuts[k] = curve.splits(least[k], most[k])
        return cuts

    def is_identity(self, least: Floats, most: Floats) -> Bools:
        return self.others.is_identity(least, most) & ~self.curved

    def band(self, least: Floats, most: Floats) -> Band:
        return Band(*self._gathered(lambda f, *ends: f.band(*ends), least, most))

    def pencils(self, least: Floats, most: Floats) -> tuple[Pencil, Pencil]:
        def both(f: Curve | Clip, least: Floats, most: Floats) -> list[Floats]:
            return [part for pencil in f.pencils(least, most) for part in pencil]

        parts = self._gathered(both, least, most)
        return Pencil(*parts[:4]), Pencil(*parts[4:])

    @cached_property
    def _only(self) -> Curve | None:
        return self.curves[0] if len(self.groups) == 1 and self.curved.all() else None

    def _gathered(
        self, method: Callable[..., Sequence[Floats]], *arrays: Floats
    ) -> Sequence[Floats]:
        """Call the method of each kind on its own values, and put the results together."""
        if self._only is not None:
            return method(self._only, *arrays)
        results = [np.array(each, np.float64) for each in method(self.others, *arrays)]
        for curve, at in self.groups:
            parts = method(curve, *(each[..., at] for each in arrays))
            for result, part in zip(results, parts, strict=True):
                result[..., at] = part
        return results
