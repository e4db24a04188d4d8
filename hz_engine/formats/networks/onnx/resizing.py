"""Resize and Upsample, which apply a matrix along each axis.

onnx's own evaluator takes the wrong neighbours of a place that is within rounding of an entry.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph import affine
from hz_engine.formats.networks.graph.builder import ADVICE
from hz_engine.formats.networks.graph.signals import Value, as_signal, check_size
from hz_engine.formats.networks.onnx.node import OnnxNode
from hz_engine.numerics.arrays import Floats

_ROUNDINGS: dict[str, Callable[[Floats], Floats]] = {
    "floor": np.floor,
    "ceil": np.ceil,
    "round_prefer_floor": lambda x: np.ceil(x - 0.5),
    "round_prefer_ceil": lambda x: np.floor(x + 0.5),
}


def resize(node: OnnxNode) -> Value:
    x, pop = node.signal(0), node.attributes.pop
    mode = node.text("mode", "nearest").replace("bilinear", "linear")
    if node.opset < 11:
        wanted = node.constant(1) if node.given(1) else np.array(pop("scales"), np.float32)
        if wanted.min() < 1:
            raise InputError("runtimes differ on shrinking before opset 11; export a later one")
        rule = _Rule(mode, "asymmetric", "floor")
    else:
        wanted = node.constant(3 if node.given(3) and node.constant(3).size else 2)
        pop("extrapolation_value", None)
        if node.text("keep_aspect_ratio_policy", "stretch") != "stretch":
            raise InputError(f"keeping the aspect ratio is not supported; {ADVICE}")
        rule = _Rule(
            mode,
            node.text("coordinate_transformation_mode", "half_pixel"),
            node.text("nearest_mode", "round_prefer_floor"),
            pop("cubic_coeff_a", -0.75),
            pop("antialias", 0),
            pop("exclude_outside", 0),
        )
    for axis, to in zip(pop("axes", range(len(x.shape))), wanted, strict=True):
        n = x.shape[axis]
        size, scale = (int(n * float(to)), float(to)) if to.dtype.kind == "f" else (int(to), to / n)
        if scale == 1:
            continue
        check_size([n, max(n, size)])
        if size == n or (to.dtype.kind == "f" and size != int(np.float32(n) * to)):
            raise InputError(f"runtimes differ on scaling {n} entries by {to:g}; give the sizes")
        x = as_signal(affine.along(x, axis, rule.matrix(n, size, scale)))
    return x


@dataclass(frozen=True)
class _Rule:
    mode: str
    mapping: str
    rounding: str
    cubic: float = -0.75
    antialias: bool = False
    exclude_outside: bool = False

    def matrix(self, n: int, size: int, scale: float) -> Floats:
        places = self._places(n, size, np.float64(scale))
        if self.mode == "nearest":
            # Rounding first undoes float64's own error, so that a tie stays one.
            exact, single = (
                _ROUNDINGS[self.rounding](each).clip(0, n - 1)
                for each in (places.round(11), self._places(n, size, np.float32(scale)))
            )
            if (exact != single).any():
                raise InputError(
                    f"runtimes differ on the nearest of {n} entries to each of {size}; "
                    "resize by a whole factor"
                )
            return np.asarray(exact[:, None] == np.arange(n), np.float64)
        if self.antialias and self.mapping == "align_corners":
            raise InputError("runtimes differ on antialias with align_corners; leave one out")
        width = max(1 / scale, 1.0) if self.antialias else 1.0
        reach = int(2 * width) + 2
        check_size([size, 2 * reach])
        near = places.astype(np.intp)[:, None] + np.arange(-reach, reach + 1)
        weights = self._kernel(np.abs(near - places[:, None]) / width)
        if self.exclude_outside:
            weights *= (near >= 0) & (near < n)
        M = np.zeros((size, n))
        np.add.at(M, (np.arange(size)[:, None], near.clip(0, n - 1)), weights)
        return np.asarray(M / M.sum(axis=1, keepdims=True))

    def _places(self, n: int, size: int, scale: np.floating[Any]) -> Any:
        """Return where each new entry lies among the old ones, in the precision of the scale."""
        k = np.arange(size, dtype=scale.dtype)
        centred = (k + 0.5) / scale - 0.5
        match self.mapping:
            case "asymmetric":
                return k / scale
            case "align_corners":
                return k * (n - 1) / max(size - 1, 1)
            case "half_pixel":
                return centred
            case "pytorch_half_pixel":
                return centred if size > 1 else k
            case "half_pixel_symmetric":
                return centred + n / 2 * (1 - size / (scale * n))
        raise InputError(f"the coordinate transformation {self.mapping!r} is not read; {ADVICE}")

    def _kernel(self, t: Floats) -> Floats:
        if self.mode == "linear":
            return np.maximum(1 - t, 0.0)
        if self.mode != "cubic":
            raise InputError(f"the mode is {self.mode!r}; expected nearest, linear or cubic")
        a = self.cubic
        inner, outer = ((a + 2) * t - (a + 3)) * t * t + 1, a * (t - 1) * (t - 2) ** 2
        return np.where(t < 1, inner, np.where(t < 2, outer, 0.0))
