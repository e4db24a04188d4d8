"""Windows that slide over a tensor of shape (batch, channels, ...): convolution and pooling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.networks.graph.affine import plus, weighted
from hz_engine.formats.networks.graph.signals import Shape, Signal, Value, check_size
from hz_engine.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Window:
    """Each field has an entry for each spatial axis. `before` and `after` are the padding."""

    size: Sequence[int]
    strides: Sequence[int]
    dilations: Sequence[int]
    before: Sequence[int]
    after: Sequence[int]
    #: Whether a last window may hang over the end, if it starts before the padding there.
    ceil: bool = False

    def __post_init__(self) -> None:
        steps = self.size, self.strides, self.dilations
        ranks = {len(part) for part in (*steps, self.before, self.after)}
        if len(ranks) != 1 or not len(self.size) or np.min(steps) < 1:
            raise InputError(
                f"the strides, dilations or padding do not fit a window of {list(self.size)}"
            )

    @property
    def reach(self) -> Ints:
        return np.asarray((np.array(self.size) - 1) * self.dilations + 1)

    def same(self, shape: Shape, *, lower: bool = False) -> "Window":
        """Return it padded so that each stride gives an output. An odd cell goes last, or first."""
        lengths = np.array(shape[2:])
        padding = np.maximum((lengths - 1) // self.strides * self.strides + self.reach - lengths, 0)
        return self.padded_by(padding, lower=lower)

    def padded_by(self, padding: Ints, *, lower: bool = False) -> "Window":
        before = (padding + lower) // 2
        return replace(self, before=before.tolist(), after=(padding - before).tolist())

    def places(self, shape: Shape) -> list[Ints]:
        """Return, for each axis, where each tap (column) of each window (row) lies."""
        self.check_rank(shape)
        places = []
        for k, length in enumerate(shape[2:]):
            stride, before = self.strides[k], self.before[k]
            room = length + before + self.after[k] - int(self.reach[k])
            count = (room + self.ceil * (stride - 1)) // stride + 1
            count -= self.ceil and (count - 1) * stride >= length + before
            if count < 1:
                raise InputError(f"the window {list(self.size)} is larger than the input {shape}")
            check_size((count, self.size[k]))
            starts = np.arange(count)[:, None] * stride - before
            places.append(starts + np.arange(self.size[k]) * self.dilations[k])
        return places

    def check_rank(self, shape: Shape) -> None:
        if len(shape) != len(self.size) + 2:
            raise InputError(f"the window {list(self.size)} does not fit the input {shape}")


def covered(shape: Shape, places: Sequence[Ints]) -> Ints:
    """Return the entries under each window, as (batch, channel, ..., tap); -1 is outside."""
    rank = len(places)
    check_size((*shape[:2], *(along.size for along in places)))
    indices = np.arange(math.prod(shape[:2])).reshape(*shape[:2], *[1] * 2 * rank)
    inside = np.array(True)
    for k, (length, along) in enumerate(zip(shape[2:], places, strict=True)):
        layout = [1] * 2 * rank
        layout[k], layout[rank + k] = along.shape
        along = along.reshape(layout)
        indices, inside = indices * length + along, inside & (along >= 0) & (along < length)
    return np.where(inside, indices, -1).reshape(*indices.shape[: 2 + rank], -1)


def pooled(x: Signal, window: Window) -> Ints:
    """Return the groups of entries that a pooling layer reduces."""
    groups = covered(x.shape, window.places(x.shape))
    if not (groups >= 0).any(axis=-1).all():
        raise InputError("a window lies wholly in the padding")
    return groups


def mean_with_padding(x: Signal, window: Window) -> Signal:
    """Return the average pool in which the padding counts as zeros, but not what is beyond it."""
    places, counts = window.places(x.shape), np.array(1)
    for length, after, along in zip(x.shape[2:], window.after, places, strict=True):
        counts = np.multiply.outer(counts, (along < length + after).sum(axis=1))
    return weighted(x, covered(x.shape, places), 1 / counts[..., None])


def convolution(
    x: Signal, kernel: Floats, bias: Floats | None, window: Window, groups: int = 1
) -> Value:
    """Correlate with a kernel of shape (filters, channels of a group, ...)."""
    return _filtered(x, kernel, bias, window.places(x.shape), groups)


def transposed_convolution(
    x: Signal, kernel: Floats, bias: Floats | None, window: Window, groups: int = 1
) -> Value:
    """The kernel has shape (channels, filters of a group, ...), and the padding is cut off."""
    window.check_rank(x.shape)
    places = []
    for k, length in enumerate(x.shape[2:]):
        stride, before = window.strides[k], window.before[k]
        count = (length - 1) * stride + int(window.reach[k]) - before - window.after[k]
        if count < 1:
            raise InputError(f"the padding leaves nothing of the input {x.shape}")
        check_size((count, window.size[k]))
        at = np.arange(count)[:, None] + before - np.arange(window.size[k]) * window.dilations[k]
        places.append(np.where(at % stride, -1, at // stride))
    by_group = kernel.reshape(groups, -1, *kernel.shape[1:]).swapaxes(1, 2)
    return _filtered(x, by_group.reshape(-1, *by_group.shape[2:]), bias, places, groups)


def _filtered(
    x: Signal, kernel: Floats, bias: Floats | None, places: list[Ints], groups: int
) -> Value:
    filters, channels, *size = kernel.shape
    fits = channels * groups == x.shape[1] and not filters % groups
    if not fits or size != [along.shape[1] for along in places]:
        raise InputError(f"the kernel of shape {kernel.shape} does not fit the input {x.shape}")
    taps = covered(x.shape, places)
    batch, _, *lengths, n_taps = taps.shape
    # The axes are batch, group, filter, place, channel and tap.
    taps = taps.reshape(batch, groups, 1, channels, -1, n_taps).swapaxes(3, 4)
    y = weighted(x, taps, kernel.reshape(groups, -1, 1, channels, n_taps), 2)
    y = replace(y, shape=(batch, filters, *lengths))
    return y if bias is None else plus(y, bias.reshape(filters, *[1] * len(size)))
