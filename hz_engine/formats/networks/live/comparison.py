"""Checking what was read against the model's own output."""

from collections.abc import Callable, Sequence

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.archives import cause_of
from hz_engine.formats.networks.graph.signals import Shape
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import Floats

#: The sizes of the points that are tried.
_SCALES = (0.0, 0.1, 0.3, 1.0, 1.0, 3.0, 10.0, 100.0)
#: A thousand roundings of float32.
_TOLERANCE = 1000 * 2.0**-24


def check_against(
    network: Network,
    shapes: Sequence[Shape],
    model: Callable[[list[Floats]], list[Floats]],
    *,
    picks: bool = False,
) -> None:
    """Refuse a network that is not the model, which takes a tensor of each shape.

    A model that `picks` gives the place of the network's largest output.
    """
    random = np.random.default_rng(0)
    for scale in _SCALES:
        parts = [(scale * random.normal(size=s)).astype(np.float32).astype(float) for s in shapes]
        try:
            results = model(parts)
        except Exception as error:
            raise InputError(
                f"the model itself fails at a test point ({cause_of(error)})"
            ) from error
        x, expected = np.concatenate(parts, axis=None), np.concatenate(results, axis=None)
        read = network(x)
        if network._graph.is_partial and not np.isfinite([*expected, *read]).all():
            continue
        if picks:
            expected, read = (
                np.full(read.shape, read[int(expected.item())]),
                np.full(read.shape, read.max()),
            )
        if read.shape != expected.shape:
            raise InputError(f"the model has {expected.size} outputs, and {read.size} were read")
        allowed = _TOLERANCE * (_magnitudes(network, x) + abs(read).max())
        if (wrong := np.flatnonzero(~(abs(read - expected) <= allowed))).size:
            raise InputError(
                f"at a test point the model gives {expected[wrong[0]]:.7g}, and what was read of "
                f"it {read[wrong[0]]:.7g}; a hook, a changed call, a state or low precision may "
                "be the cause; export the model to ONNX"
            )


@np.errstate(all="ignore")
def _magnitudes(network: Network, x: Floats) -> Floats:
    """Return the size of the terms that form each output, by which its rounding goes."""
    size = abs(x)
    for W, b, f in zip(network.weights, network.biases, network.activations, strict=True):
        size = np.sqrt((W * W) @ (size**2 + x**2) + b**2) * np.maximum(1, abs(f.slope))
        x = f(W @ x + b)
    return size
