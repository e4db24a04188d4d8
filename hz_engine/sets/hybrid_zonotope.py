"""The public set class. It checks arguments; the modules beside it do the work."""

import numpy as np
from numpy.typing import ArrayLike

from hz_engine import arrays
from hz_engine.sets import identities
from hz_engine.sets.form import Form


class HybridZonotope:
    """The set {Gc ξc + Gb ξb + c : ξc ∈ [−1, 1], ξb ∈ {−1, 1}, Ac ξc + Ab ξb = b}."""

    __slots__ = ("_form",)
    _form: Form

    @classmethod
    def from_box(cls, lower: ArrayLike, upper: ArrayLike) -> "HybridZonotope":
        return wrap(identities.box(*arrays.interval(lower, upper)))

    @property
    def dim(self) -> int:
        return int(np.size(self._form.image.c))


def wrap(form: Form) -> HybridZonotope:
    """Return the public face of a form. For this package's modules only."""
    result = object.__new__(HybridZonotope)
    object.__setattr__(result, "_form", form)
    return result


def unwrap(Z: HybridZonotope) -> Form:
    """Return the form behind a set. For this package's modules only."""
    return Z._form
