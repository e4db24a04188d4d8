"""The pieces and the volume of the reachable set of each step."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hz_engine.geometry import hulls
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.numerics.arrays import Floats
from hz_engine.programs import compiling
from hz_engine.programs.query import NO_TARGETS, Query, Target, Targets
from hz_engine.programs.steps import Step, hull
from hz_engine.search.strategies import enumeration, linear_regions
from hz_engine.sets.form import Form
from hz_engine.sets.pieces.batched import Batched
from hz_engine.sets.pieces.enumeration import Enumeration
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries.volume import batch_volume, volume

#: The default limit on the pieces of one step.
MAX_PIECES = 200_000


@dataclass(frozen=True, eq=False, repr=False)
class Outline:
    """A set as convex pieces, each an array whose rows are its vertices, perhaps repeated."""

    pieces: list[Floats]
    _disjoint: bool
    _form: Form
    _budget: Budget
    _batch: Polytopes | None = None

    @cached_property
    def _measures(self) -> Floats:
        return hulls.measures(self.pieces) if self.pieces else np.empty(0)

    @property
    def count(self) -> int:
        """How many of the pieces are full-dimensional."""
        return int(np.count_nonzero(self._measures))

    @cached_property
    def volume(self) -> float:
        """The set's volume, with overlap counted once."""
        if self._disjoint or self.count < 2:
            return float(self._measures.sum())
        if self._form.dim <= 2:
            return hulls.union_volume(self.pieces)
        if self._batch is not None:
            return batch_volume(self._batch, self._budget.deadline)
        return volume(self._form, self._budget)

    def __repr__(self) -> str:
        return f"Outline(pieces={len(self.pieces)})"


@dataclass(frozen=True, eq=False)
class Shortcut:
    """A query whose hits are the pieces: their starts if `backward`, and else their states."""

    query: Query
    backward: bool


def backward(domain: Form, target: Form, step: Step, steps: int) -> Shortcut | None:
    sources, targets = (
        compiling.polyhedra(domain.description),
        compiling.polyhedra(target.description),
    )
    if sources is None or targets is None or len(sources) != 1 or len(targets) != 1:
        return None
    # The last state need not be in the domain, so the target is tested first.
    chain = (step, Step(require=sources[0])) * steps
    query = Query(sources[0], chain, (Targets([Target(targets[0])]), NO_TARGETS) * steps, 0.0)
    return Shortcut(query, backward=True) if linear_regions.enumerable(query) else None


def forward(initial: Form, step: Step, steps: int) -> Shortcut | None:
    sources = compiling.polyhedra(initial.description)
    if sources is None or len(sources) != 1:
        return None
    query = Query(
        sources[0], (step,) * steps, (Targets([Target.anywhere(initial.dim)]),) * steps, 0.0
    )
    return Shortcut(query, backward=False) if linear_regions.enumerable(query) else None


def outlines(forms: Iterable[Form], shortcut: Shortcut | None, budget: Budget) -> Iterator[Outline]:
    """Yield the outline of each of the forms, which are those of steps 1, 2, …."""
    if shortcut is not None:
        for form, pieces in zip(forms, _enumerated(shortcut, budget), strict=False):
            yield Outline(pieces, shortcut.backward, form, budget)
        return
    batched = Batched(budget)
    for form in forms:
        found = Enumeration(form, budget, batched)
        if (batch := found.batch) is not None:
            budget.count(len(batch), "pieces in one step")
            yield Outline(batch.vertices, False, form, budget, batch)
        else:
            pieces = [piece.vertices for piece in found.count_first()]
            yield Outline(pieces, found.is_disjoint(), form, budget)


def _enumerated(shortcut: Shortcut, budget: Budget) -> Iterator[list[Floats]]:
    query, dim = shortcut.query, hull(shortcut.query.source).dim
    columns = slice(dim) if shortcut.backward else slice(dim, None)
    due = [t for t in reversed(range(len(query.steps))) if query.targets[t]]
    pieces: dict[int, list[Floats]] = defaultdict(list)
    for found, pending in enumeration.hits(query, budget.deadline):
        for hit in found:
            pieces[hit.step] += enumeration.point_arrays(hit.cells, columns)
            budget.count(len(pieces[hit.step]), "pieces in one step")
        while due and due[-1] < pending:
            yield pieces.pop(due.pop(), [])
    yield from ([] for _ in due)
