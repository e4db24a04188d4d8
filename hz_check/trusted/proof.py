"""Following a proof: its stages must cover all time, and each one's tree must close."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hz_check.guessing.guide import Guesser
from hz_check.trusted import rules
from hz_check.trusted.certificate import Node, Stage, second_children
from hz_check.trusted.claim import (
    Bounded,
    Claim,
    Floats,
    Ints,
    RejectedError,
    Target,
    box_faces,
    outside,
)
from hz_check.trusted.files import MALFORMED
from hz_check.trusted.rules import Cells

#: A leaf that a pass leaves open gets further ones, with so much more effort: on another machine,
#: rounding may lead the guesses elsewhere.
RETRIES = 0, 1
#: A batch has up to this many cells, and about this many neurons and base variables in all.
BATCH, BATCH_NUMBERS = 64, 25_000


class Agenda:
    """Cells that wait, each with a number. Those of one key and length come out in batches."""

    def __init__(self) -> None:
        self._waiting: dict[Any, list[tuple[Cells, Ints]]] = defaultdict(list)

    def add(self, key: Any, cells: Cells, numbers: Ints) -> None:
        if len(cells):
            self._waiting[cells.open.shape[1], cells.lower.shape[1], key].append((cells, numbers))

    def __iter__(self) -> Iterator[tuple[Any, Cells, Ints]]:
        while self._waiting:
            stack = self._waiting[key := max(self._waiting)]
            size = stack[0][0].bounds.shape[2] + stack[0][0].lower.shape[1]
            room, batch = min(BATCH, BATCH_NUMBERS // size + 1), []
            while stack and room:
                cells, numbers = stack.pop()
                if len(cells) > room:
                    stack.append((cells[:-room], numbers[:-room]))
                batch.append((cells[-room:], numbers[-room:]))
                room -= len(batch[-1][0])
            if not stack:
                del self._waiting[key]
            yield key[2], rules.joined([c for c, _ in batch]), np.hstack([k for _, k in batch])


def check(
    claims: Sequence[Claim], proofs: Sequence[Sequence[Stage]], tick: Callable[[], None]
) -> None:
    """Raise `RejectedError` unless each claim is proved. `tick` is called before each pass."""
    if len(claims) != len(proofs) or not all(proofs):
        raise RejectedError(f"it needs one proof for each of the {len(claims)} initial sets")
    for number, (claim, stages) in enumerate(zip(claims, proofs, strict=True)):
        for k, stage in enumerate(stages):
            try:
                _follow(Cells.of(stage_claim(claim, stages, k)), stage.nodes, tick)
            except RejectedError as error:
                raise RejectedError(f"proof {number}, stage {k}: {error}") from None
            except MALFORMED as error:
                raise RejectedError(f"proof {number}, stage {k} does not fit: {error}") from None


def stage_claim(claim: Claim, stages: Sequence[Stage], k: int) -> Claim:
    """Return what the tree of stage k has to prove, with the stage's own step as step 0.

    A later stage need not look at its first states, since the stage that leads into it has.
    """
    stage, n = stages[k], claim.n_states
    if (k == 0) != (stage.step == 0):
        raise RejectedError("the first stage, and no other, must start at step 0")
    end = stage.step + stage.steps if stage.into else claim.last
    if stage.into and not stage.step < end < claim.last:
        raise RejectedError("it must end after its own step and before the last")
    targets = []
    for faces, first, last in claim.targets:
        first, last = max(first - stage.step, min(k, 1)), min(last, end) - stage.step
        targets += [Target(faces, first, last)] if first <= last else []
    for step in (stages[each].step for each in stage.into):
        # Once the targets no longer change, a proof from an earlier step serves for a later one.
        steady = all(
            t.last <= step or (t.first <= step and t.last == math.inf) for t in claim.targets
        )
        if step != end and not (0 < step < end and steady):
            raise RejectedError(f"it ends at step {end}, and leads into a stage of step {step}")
    if stage.into:
        sets = [_bounded(stages[each], n) for each in stage.into]
        union = [np.vstack([box_faces(lower, upper), faces]) for lower, upper, faces in sets]
        targets += [Target(faces, stage.steps, stage.steps) for faces in outside(union)]
    if k == 0:
        return replace(claim, targets=targets)
    return replace(claim, targets=targets, start=_bounded(stage, n), mixture=None)


def _bounded(stage: Stage, n: int) -> Bounded:
    faces: Floats = stage.faces if stage.faces.size else np.empty((0, 1 + n))
    if not stage.lower.shape == stage.upper.shape == (n,) or faces.shape[1:] != (1 + n,):
        raise RejectedError(f"a stage's set is not one of {n} states")
    return Bounded(stage.lower, stage.upper, faces)


def _follow(root: Cells, nodes: list[Node], tick: Callable[[], None]) -> None:
    seconds, agenda = second_children(nodes), Agenda()

    def reach(cells: Cells, at: Ints) -> None:
        """Put the cells that are still open before their nodes."""
        cells, at = cells[~cells.proved], at[~cells.proved]
        keys = [_key(nodes[k]) for k in at]
        for key in set(keys):
            chosen = np.array([each == key for each in keys])
            agenda.add(key, cells[chosen], at[chosen])

    reach(root, np.zeros(1, np.intp))
    for (_, rule, number, _), cells, at in agenda:
        tick()
        data = [nodes[k].data for k in at]
        if rule == "pass":
            cells = rules.derive(cells, Guesser(number))
            leaves = np.array([nodes[k].rule == "leaf" for k in at])
            reach(cells[~leaves], at[~leaves] + 1)
            for k in np.flatnonzero(leaves & ~cells.proved):
                _insist(cells[k : k + 1], number, at[k], tick)
        elif rule == "restart":
            reach(rules.restart(cells, number, np.array(data), Guesser(0)), at + 1)
        else:
            if rule == "split":
                first, second = rules.split(cells, np.array(data))
            else:
                steps = np.array([nodes[k].number for k in at])
                first, second = rules.focus(cells, steps, np.array(data))
            reach(second, np.array([seconds[k] for k in at]))
            reach(first, at + 1)


def _key(node: Node) -> tuple[int, str, int, tuple[int, ...]]:
    """Nodes of one key are taken together. Passes come first, so that few cells wait."""
    if node.rule in ("split", "focus"):
        return 1, node.rule, 0, ()
    if node.rule == "restart":
        return 0, node.rule, node.number, node.data.shape
    return 2, "pass", node.number, ()


def _insist(cell: Cells, effort: int, position: int, tick: Callable[[], None]) -> None:
    for more in RETRIES:
        tick()
        cell = rules.derive(cell, Guesser(effort + more))
        if cell.proved.all():
            return
    raise RejectedError(f"the leaf at node {position} does not rule out all of its targets")
