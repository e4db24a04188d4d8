"""The convex pieces of a form, each once."""

import bisect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry import hulls
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.geometry.batches.ragged import CrowdedError
from hz_engine.milp import BackendLike
from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.description import Hull
from hz_engine.programs.steps import Program, hull
from hz_engine.sets.form import Form
from hz_engine.sets.pieces.batched import Batched
from hz_engine.sets.pieces.lazy_sequence import LazySequence
from hz_engine.sets.pieces.leaves import DEFAULT_LIMIT, DEFAULT_MAX_DIMENSION, Budget, Leaves
from hz_engine.sets.pieces.piece import SAME, SMALL_RANK, LeafPiece, Piece
from hz_engine.sets.queries import enumerating, programs


class Enumeration:
    """The pieces of one form, found as they are read."""

    def __init__(self, form: Form, budget: Budget, batched: Batched | None = None) -> None:
        """`batched` may come with what it has found for other forms."""
        self._form, self._budget, self._batched = form, budget, batched or Batched(budget)

    @cached_property
    def batch(self) -> Polytopes | None:
        """All pieces at once, perhaps with repeats, if that is how they are found."""
        if self._batched.applies(self._form):
            # The other routes are slower, but they go deep first and need little memory.
            with suppress(CrowdedError):
                return self._batched.pieces(self._form)
        return None

    def has_few_vertices(self) -> bool:
        """Say whether the pieces are known to be of so few dimensions that vertices serve best."""
        return self._form.dim <= SMALL_RANK or self._highest_rank() <= SMALL_RANK

    def is_disjoint(self) -> bool:
        """Say whether the pieces are known to overlap only on their boundaries."""
        return self.batch is None and self._enumerable and enumerating.disjoint(self._form)

    def count_first(self) -> "Enumeration":
        """Refuse too many leaves before any geometry is done, for a caller that needs them all."""
        if self.batch is None and not self._enumerable:
            if not self._form.n_constraints:
                used = np.unique(blocks.assemble(self._form.image.Gb).indices).size
                self._budget.count(2**used, "pieces (choices of the binaries)")
            len(self._patterns)
        return self

    def __iter__(self) -> Iterator[Piece]:
        yield from distinct(self._candidates(), self._highest_rank(), self._budget)

    @cached_property
    def _enumerable(self) -> bool:
        description = self._form.description
        return isinstance(description, Hull) or self._batched.enumerable(description)

    @cached_property
    def _programs(self) -> Sequence[Program]:
        return programs.plain_programs(self._form) or ()

    @cached_property
    def _leaves(self) -> Leaves:
        return Leaves(self._form, self._budget)

    @cached_property
    def _patterns(self) -> Sequence[Floats]:
        return LazySequence(self._leaves.patterns())

    def _candidates(self) -> Iterator[Piece]:
        form, budget = self._form, self._budget
        if self.batch is not None:
            for points in self.batch.vertices:
                yield Piece(points, self.batch.grain, budget)
        elif isinstance(form.description, Hull):
            yield Piece(form.description.points, hulls.axis_grain(form.description.points), budget)
        elif not self._enumerable:
            for pattern in self._patterns:
                yield LeafPiece(form, self._leaves, pattern, budget)
        elif self._programs:
            # A piece at the origin carries the rounding errors of the larger ones it was cut from.
            sources = [hull(each.source) for each in self._programs]
            floor = min(1.0, max(_magnitude(each.lower, each.upper) for each in sources))
            if any(each.emit or each.output.stages for each in self._programs):
                floor = min(floor, _magnitude(form.image.c, form.image.radius()))
            terms = enumerating.terms(form)
            for points in enumerating.vertex_pieces(form, budget.deadline):
                yield Piece(points, hulls.rounding_grain(points, floor, terms), budget)

    def _highest_rank(self) -> int:
        form = self._form
        if self.batch is not None:
            return int(self.batch.ranks.max(initial=0))
        if self._enumerable:
            return min(form.dim, max((hull(each.source).dim for each in self._programs), default=0))
        Gc = blocks.assemble(form.image.Gc)
        return min(int(np.count_nonzero(np.diff(Gc.indptr))), np.unique(Gc.indices).size)


def distinct(candidates: Iterable[Piece], highest_rank: int, budget: Budget) -> Iterator[Piece]:
    """Leave out repeats, and pieces that lie in one of a higher dimension.

    A piece below `highest_rank` waits until the end, since a later one may hold it.
    """
    kept = _Kept()
    waiting: list[Piece] = []
    for piece in candidates:
        if piece.frame.rank < highest_rank:
            waiting.append(piece)
            # Each piece may be touched by several that only share a face with it.
            budget.count(len(waiting) // (4 + len(kept.pieces)), "pieces")
        elif kept.add(piece):
            budget.count(len(kept.pieces), "pieces")
            yield piece
    for piece in sorted(waiting, key=lambda each: -each.frame.rank):
        budget.deadline.check()
        if not kept.covers(piece) and kept.add(piece):
            budget.count(len(kept.pieces), "pieces")
            yield piece


class _Kept:
    """Pieces, with their extents in two oblique directions to spare most comparisons."""

    def __init__(self) -> None:
        self.pieces: list[Piece] = []
        self._extents = np.empty((16, 5))
        self._order: list[tuple[float, int]] = []

    def add(self, piece: Piece) -> bool:
        """Keep a piece unless it is a repeat, and say whether it was kept."""
        extent, slack = _extent(piece)
        start = bisect.bisect_left(self._order, (extent[0] - slack, 0))
        stop = bisect.bisect_right(self._order, (extent[0] + slack, len(self.pieces)))
        for _, k in self._order[start:stop]:
            alike = (np.abs(self._extents[k] - extent) <= [slack] * 4 + [0]).all()
            if alike and self.pieces[k].holds(piece):
                return False
        count = len(self.pieces)
        if count == len(self._extents):
            self._extents = np.concatenate([self._extents, self._extents])
        self._extents[count] = extent
        bisect.insort(self._order, (extent[0], count))
        self.pieces.append(piece)
        return True

    def covers(self, piece: Piece) -> bool:
        """Say whether a kept piece of a higher dimension holds this one."""
        extent, slack = _extent(piece)
        around = self._extents[: len(self.pieces)] >= extent - [slack, slack, slack, slack, -1]
        return any(self.pieces[k].holds(piece) for k in np.flatnonzero(around.all(axis=1)))


def _extent(piece: Piece) -> tuple[Floats, float]:
    """Return four support values and the rank, and how far the values may be off."""
    oblique = np.sin(np.outer([1.0, 2.0], np.arange(1, piece.grain.size + 1)))
    values = [piece.farthest(d) @ d for d in (*oblique, *-oblique)]
    return np.array([*values, piece.frame.rank]), SAME * float(piece.grain.sum())


def _magnitude(*each: Floats) -> float:
    return float(np.abs(np.concatenate(each)).max(initial=0.0))


def all_pieces(form: Form, budget: Budget) -> list[Piece]:
    return list(Enumeration(form, budget).count_first())


def as_batch(pieces: Sequence[Piece]) -> Polytopes:
    """Return one or more pieces as a batch."""
    grain, deadline = np.max([each.grain for each in pieces], axis=0), pieces[0].budget.deadline
    if grain.size <= 2:
        return Polytopes.of([each.vertices for each in pieces], grain.size, grain, deadline)
    return Polytopes.shaped([hulls.Shape(each.frame, each.vertices) for each in pieces], grain)


def piece_vertices(
    form: Form,
    *,
    backend: BackendLike,
    deadline: Deadline,
    limit: int = DEFAULT_LIMIT,
    max_dimension: int = DEFAULT_MAX_DIMENSION,
) -> Iterator[Floats]:
    """Yield the vertices of each piece; a polygon's go round its boundary."""
    for piece in Enumeration(form, Budget(backend, deadline, limit, max_dimension)).count_first():
        yield piece.vertices
