"""From instructions for a stack of values to the steps of a program.

The state is the stack, followed by the part of the source that has not been pushed yet.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Final, TypeAlias

import numpy as np

from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.wires import Wires
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Ints
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.steps import Program, Region, Step, hull

#: All regions join the source if that gives it no more free dimensions than this.
FEW_DIMENSIONS = 8
#: Else those that come before the first kink do, up to this many dimensions.
MAX_JOINED = 64


@dataclass(frozen=True, eq=False, slots=True)
class Push:
    """Put any point of the region on the stack."""

    region: Region


@dataclass(frozen=True, eq=False, slots=True)
class Apply:
    """Replace the values on top by the circuit's. If `noisy`, the last of them are its noise."""

    circuit: Circuit
    noisy: bool = False


@dataclass(frozen=True, eq=False, slots=True)
class Require:
    """Go on only if the values on top are in the polyhedron."""

    polyhedron: Polyhedron


@dataclass(frozen=True, eq=False, slots=True)
class Open:
    """Start a check, which works on the top `width` values and leaves the stack as it was."""

    width: int


class Close:
    """End the latest check."""


CLOSE: Final = Close()
Instruction: TypeAlias = Push | Apply | Require | Open | Close


class Layout:
    """Lays out programs, which share their steps where those are the same."""

    def __init__(self, wires: Wires) -> None:
        self._wires = wires
        self._still = Circuit()

    def program(self, instructions: Sequence[Instruction]) -> Program | None:
        """Return the program of the point that is left on the stack; None if plainly none is."""
        head, tail, maps = _split(instructions)
        head, tail = self._unnested(head, spare=False), self._unnested(tail, spare=True)
        regions = _sources(head + tail)
        source: Region = regions[0]
        if len(regions) > 1:
            source = polyhedron.times(*map(hull, regions))
        steps = [Step(self._still)]
        height, waiting = self._lay(head, steps, 0, hull(source).dim)
        emit, output = len(steps) - 1, [stage for each in maps for stage in each.stages]
        if waiting:
            output[:0] = self._wires.leading(height, height + waiting).stages
        self._lay(tail, steps, height, waiting)
        if isinstance(source, Polyhedron):
            if steps[0].require is not None:
                source, steps[0] = polyhedron.meet(source, steps[0].require), Step(self._still)
            source = _narrowed(source, steps)
        bounds = {hull(source), *(step.require for step in steps)}
        if any(P is not None and (P.lower > P.upper).any() for P in bounds):
            return None
        return Program(source, tuple(steps), emit, Circuit(tuple(output)))

    def _unnested(self, instructions: Sequence[Instruction], *, spare: bool) -> list[Instruction]:
        """Keep only the checks that need a copy. If `spare`, the stack is not needed afterwards."""
        ends, moving = _checks(instructions)
        result: list[Instruction] = []
        # For each open check: where it ends, whether it made a copy, and whether it may spoil.
        frames = [(len(instructions), False, spare)]
        for k, each in enumerate(instructions):
            if isinstance(each, Open):
                end, _, may_spoil = frames[-1]
                last = may_spoil and ends[k] + 1 == end
                copies = k in moving and not last
                frames.append((ends[k], copies, copies or last))
                if copies:
                    result += [each, Apply(self._wires.copying(each.width))]
            elif not isinstance(each, Close) or frames.pop()[1]:
                result.append(each)
        return result

    def _lay(
        self, instructions: Sequence[Instruction], steps: list[Step], height: int, waiting: int
    ) -> tuple[int, int]:
        """Append steps. Return the stack's height, and how much of the source still waits."""
        wires, heights = self._wires, []
        conditions: list[Polyhedron] = []
        noise: Region | None = None

        def add(circuit: Circuit | None) -> None:
            """Settle the conditions on the last step, and then add a step if there is one."""
            nonlocal noise
            if circuit is None and noise is not None:
                circuit = self._still
            if conditions:
                last = steps[-1]
                key = (*([last.require] if last.require else []), *conditions)
                both = wires.once(key, partial(polyhedron.meet, *key))
                steps[-1] = self._step(last.circuit, last.noise, both)
                conditions.clear()
            if circuit is not None:
                steps.append(self._step(circuit, noise, None))
                noise = None

        for each in instructions:
            if isinstance(each, Push):
                width = hull(each.region).dim
                if waiting:
                    waiting -= width
                else:
                    add(None)
                    noise = each.region
                height += width
            elif isinstance(each, Apply):
                stages = each.circuit.stages
                height -= stages[0].W.shape[1]
                add(wires.carried(each.circuit, height, waiting))
                height += stages[-1].b.size
            elif isinstance(each, Require):
                if noise is not None:
                    add(None)
                P = each.polyhedron
                conditions.append(wires.padded(P, height - P.dim, waiting))
            elif isinstance(each, Open):
                heights.append(height)
            else:
                add(wires.carried(wires.leading(heights[-1], height), 0, waiting))
                height = heights.pop()
        add(None)
        return height, waiting

    def _step(self, circuit: Circuit, noise: Region | None, require: Polyhedron | None) -> Step:
        key = Step, circuit, noise, require
        return self._wires.once(key, partial(Step, circuit, noise, require))


def _checks(instructions: Sequence[Instruction]) -> tuple[dict[int, int], set[int]]:
    """Return where each check ends, and which checks change values outside their inner ones."""
    ends, moving, opened = {}, set(), [-1]
    for k, each in enumerate(instructions):
        if isinstance(each, Open):
            opened.append(k)
        elif isinstance(each, Close):
            ends[opened.pop()] = k
        elif not isinstance(each, Require):
            moving.add(opened[-1])
    return ends, moving


def _split(
    instructions: Sequence[Instruction],
) -> tuple[list[Instruction], list[Instruction], list[Circuit]]:
    """Return what comes before the point is emitted, what comes after, and the maps to the set.

    After the last push or kink there are only checks and affine maps. The longest of those checks
    goes to the end, where the point need not be carried through it.
    """
    ends = _checks(instructions)[0]
    dim = k = 0
    # The spans of those instructions, with the stack's height before each.
    spans: list[tuple[int, int, int]] = []
    while k < len(instructions):
        each, end = instructions[k], ends.get(k, k) + 1
        spans.append((k, end, dim))
        if isinstance(each, Push):
            dim += hull(each.region).dim
            spans.clear()
        elif isinstance(each, Apply):
            stages = each.circuit.stages
            if each.noisy or stages[0].W.shape[1] < dim or any(stage.bends for stage in stages):
                spans.clear()
            dim += stages[-1].b.size - stages[0].W.shape[1]
        k = end
    checks = [span for span in spans if not isinstance(instructions[span[0]], Apply)]
    last = checks[-1][1] if checks else spans[0][0] if spans else len(instructions)
    longest = max(reversed(checks), key=lambda span: span[1] - span[0], default=None)
    if longest is None or longest[1] - longest[0] == 1:
        longest = last, last, dim
    start, end, dim = longest
    later = (instructions[k] for k, _, _ in spans if k >= end)
    maps = [each.circuit for each in later if isinstance(each, Apply)]
    others = [Open(dim), *instructions[end:last], CLOSE] if end < last else []
    return [*instructions[:start], *others], list(instructions[start:end]), maps


def _sources(instructions: Sequence[Instruction]) -> list[Region]:
    """Return the first regions that are pushed, as many as are better off in the source."""
    regions: list[Region] = []
    leading, early, straight, noisy, dim = 0, 0, True, False, 0
    for k, each in enumerate(instructions):
        if isinstance(each, Push):
            regions.append(each.region)
            dim += hull(each.region).dim
            leading += leading == k
            early += straight and dim <= MAX_JOINED
        elif isinstance(each, Apply):
            if each.noisy and not noisy:
                # A loop's noise stays with its step, so that all the steps are one object.
                noisy, straight = True, False
                leading, early = (min(count, len(regions) - 1) for count in (leading, early))
            straight = straight and not any(stage.bends for stage in each.circuit.stages)
    faced = next((k for k, R in enumerate(regions) if not isinstance(R, Polyhedron)), len(regions))
    if faced == len(regions) and not noisy:
        free = sum(np.count_nonzero(hull(R).lower < hull(R).upper) for R in regions)
        if free <= FEW_DIMENSIONS and dim <= MAX_JOINED:
            return regions
    return regions[: max(1, min(faced, max(leading, early)))]


def _narrowed(source: Polyhedron, steps: Sequence[Step]) -> Polyhedron:
    """Apply to the source the bounds that steps put on plain copies of its coordinates."""
    lower, upper = source.lower.copy(), source.upper.copy()
    copies = np.arange(source.dim)
    for step in steps:
        if step.noise is not None:
            copies = np.append(copies, np.full(hull(step.noise).dim, -1))
        for stage in step.circuit.stages:
            copied = _copied(stage)
            copies = np.where(copied >= 0, copies[copied], -1)
        if not (known := copies >= 0).any():
            break
        if step.require is not None:
            np.maximum.at(lower, copies[known], step.require.lower[known])
            np.minimum.at(upper, copies[known], step.require.upper[known])
    same = (lower == source.lower).all() and (upper == source.upper).all()
    return source if same else replace(source, lower=lower, upper=upper)


def _copied(stage: Stage) -> Ints:
    """Return for each output the input that it is a copy of, or −1."""
    rows, columns = stage.W.nonzero()
    copied = np.full(stage.b.size, -1)
    copied[rows] = columns
    plain = (np.bincount(rows, minlength=copied.size) == 1) & (stage.W.sum(axis=1) == 1)
    plain &= (stage.b == 0) & stage.activation.carried
    return np.where(plain, copied, -1)
