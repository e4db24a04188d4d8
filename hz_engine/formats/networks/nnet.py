"""Stanford's .nnet text format."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hz_engine import limits
from hz_engine.errors import InputError, located
from hz_engine.formats.networks.chain import Chain
from hz_engine.formats.text import decode
from hz_engine.graphs.ops.activation import Activation, listed
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import Floats

_HEADER = ("input minima", "input maxima", "means", "ranges")


def read(content: bytes, path: Path) -> Network:
    # Only a comment can hold a byte that is not ASCII, so its code page does not matter.
    text = decode(content, errors="replace")
    lines = _Lines(text)
    sizes = _sizes(lines)
    chain = Chain(sizes[0])
    if lines.take("the unused flag", 1).any():
        chain.notes.append("The header's symmetry flag is set; the format no longer uses it.")
    lower, upper, means, ranges = _scaling(lines, chain)
    with located("the input limits"):
        clip = Activation.clip(lower, upper)
    if clip.n_relus(chain.width):
        chain.notes.append(f"Layer 1 clips the inputs, from {listed(lower)} to {listed(upper)}.")
    chain.activate(clip)
    chain.standardise(means[:-1], ranges[:-1], "Input normalisation")
    for k, height in enumerate(sizes[1:], 1):
        W = [lines.take(f"a row of layer {k}'s weights", chain.width) for _ in range(height)]
        b = [lines.take(f"a bias of layer {k}", 1) for _ in range(height)]
        with located(f"layer {k}"):
            chain.linear(W, b)
        if k < len(sizes) - 1:
            chain.activate(Activation.relu())
    lines.finish()
    chain.scale(ranges[-1], means[-1], "Output scaling")

    # A file that was cut inside its last number still has all its numbers.
    before, _, last = text.rpartition("\n")
    if last[-1:].isdigit() or last.endswith("."):
        if before.rstrip().endswith(","):
            raise InputError("the last line has no comma or line end; the file looks truncated")
        chain.notes.append(f"The file has no final line end; {last.strip()} is taken as complete.")
    return chain.network()


class _Lines:
    """The lines of numbers, without comments and blank lines."""

    def __init__(self, text: str) -> None:
        self._lines: Iterator[tuple[int, str]] = (
            (number, line)
            for number, raw in enumerate(text.split("\n"), 1)
            if (line := raw.partition("//")[0].strip().rstrip(", \t"))
        )

    def take(self, what: str, *counts: int) -> Floats:
        number, line = next(self._lines, (0, ""))
        if not line:
            raise InputError(f"the file is truncated: it ends before {what}")
        try:
            values = np.array(line.split("," if "," in line else None), dtype=np.float64)
        except ValueError:
            raise InputError(
                f"line {number} is {line[:40]!r}; expected {what}: numbers between commas"
            ) from None
        if counts and values.size not in counts:
            raise InputError(
                f"line {number} has {values.size} numbers; expected {counts[0]} for {what}"
            )
        return values

    def counts(self, what: str, *counts: int) -> list[int]:
        values = self.take(what, *counts)
        if not (np.isfinite(values) & (values >= 1) & (values == np.round(values))).all():
            raise InputError(f"{what} are {listed(values)}; expected whole numbers, 1 or more")
        return [int(value) for value in values]

    def finish(self) -> None:
        if extra := next(self._lines, None):
            raise InputError(f"line {extra[0]} comes after the last layer that the header declares")


def _sizes(lines: _Lines) -> list[int]:
    depth, n_inputs, n_outputs, _ = lines.counts("the network's sizes", 4)
    # Some writers give the output's size twice.
    given = lines.counts("the layer sizes", depth + 1, depth + 2)
    if given[0] != n_inputs or set(given[depth:]) != {n_outputs}:
        raise InputError(
            f"the layer sizes are {listed(given)}; "
            f"expected {n_inputs} inputs and {n_outputs} outputs, as the line above says"
        )
    sizes = given[: depth + 1]
    limits.check_limit(sum(sizes[1:]), limits.NEURONS, "neurons")
    limits.check_limit(int(np.dot(sizes[1:], sizes[:-1])), limits.WEIGHTS, "weights")
    return sizes


def _scaling(lines: _Lines, chain: Chain) -> list[Floats]:
    """Return the four header lines. The means and the ranges end with that of the outputs."""
    n = chain.width
    header = [lines.take(f"the {name}") for name in _HEADER]
    if all(values.tolist() == [0] for values in header):
        chain.notes.append("The header's limits, means and ranges are each a lone 0: read as none.")
        return [np.full(n, -np.inf), np.full(n, np.inf), np.zeros(n + 1), np.ones(n + 1)]
    for name, values, count in zip(_HEADER, header, (n, n, n + 1, n + 1), strict=True):
        if values.size != count:
            raise InputError(f"the header has {values.size} {name}; expected {count}")
    lower, upper, _, ranges = header
    if not ranges.all():
        raise InputError(f"the header's ranges are {listed(ranges)}; expected none to be 0")
    # The format's own writer gives the largest float32, rounded, for "no limit".
    lower[lower < -3.4e38], upper[upper > 3.4e38] = -np.inf, np.inf
    return header
