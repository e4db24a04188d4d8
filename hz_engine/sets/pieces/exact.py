"""The pieces of a description that involves no network, exactly."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np

from hz_engine.errors import LimitError
from hz_engine.geometry.exact.cones import Cone, TooLargeError, Work, whole
from hz_engine.geometry.exact.convex import BOX_WORK, Convex, Point, entries, exact, sum_of_hulls
from hz_engine.graphs.ops.affine import dense
from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.tolerances import CANCELLATION, FORMED
from hz_engine.programs import description as d
from hz_engine.sets.form import Form
from hz_engine.sets.pieces.feasibility import Constraints
from hz_engine.sets.pieces.leaves import Budget, Leaves

#: The work for one piece, about a third of a second, and for a whole set.
PIECE_WORK, SET_WORK = 4e5, 4e6
#: The numbers grow with each map, so there may be so many besides those of a union's members.
MAX_MAPS = 32
#: A leaf of six matrices may have so many factors that its binaries do not fix.
MAX_FACTORS = 48


def exact_pieces(description: d.Description, budget: Budget) -> Sequence[Convex] | None:
    """Return convex pieces whose union is the set, if that is cheap. Some may be empty."""
    if "exact" not in vars(description):
        pieces = None
        with suppress(TooLargeError, LimitError):
            pieces = _ExactEvaluation(Budget(budget.backend, budget.deadline))(description)
        vars(description)["exact"] = pieces
    found: Sequence[Convex] | None = vars(description)["exact"]
    return found


class _ExactEvaluation:
    def __init__(self, budget: Budget) -> None:
        self._budget, self._left, self._work = budget, SET_WORK, Work(PIECE_WORK, budget.deadline)
        self._values: dict[d.Description, list[Convex]] = {}

    def __call__(self, root: d.Description) -> list[Convex]:
        nodes = []
        for node in d.upward(root):
            if isinstance(node, d.Successors | d.CircuitGraph | d.Preimage):
                raise TooLargeError
            nodes.append(node)
        members = sum(len(node.operands) for node in nodes if isinstance(node, d.Union))
        maps = sum(isinstance(node, d.Mapped) and node.M is not None for node in nodes)
        if maps > MAX_MAPS + 2 * members:
            raise TooLargeError
        for node in nodes:
            if isinstance(node, d.Union):
                self._values[node] = [it for each in node.members for it in self._values[each]]
                self._budget.count(len(self._values[node]), "pieces")
                continue
            kept = self._values[node] = []
            for piece in self._pieces(node):
                self._charge(piece)
                if not piece.is_plainly_empty:
                    kept.append(piece)
                    self._budget.count(len(kept), "pieces")
        for piece in self._budget.deadline.watched(self._values[root]):
            _ = piece.rounded  # It raises if a number is past float64.
        return [each for each in self._values[root] if not self._is_empty(each)]

    def _is_empty(self, piece: Convex) -> bool:
        """Leaving such a piece in would lose no point, but its faces would count for slacks."""
        with suppress(TooLargeError):
            work = Work(BOX_WORK, self._budget.deadline)
            return piece.points is None and not piece.is_box and piece.is_clearly_empty(work)
        return False

    def _charge(self, piece: Convex) -> None:
        """Take a piece's work from the set's, and allow the next piece its own."""
        self._work.spend(10 * sum(len(face.normal) for face in piece.faces))
        self._left -= PIECE_WORK - self._work.left
        self._work.left = PIECE_WORK
        if self._left < 0:
            raise TooLargeError

    def _pieces(self, node: d.Description) -> Iterator[Convex]:
        work, operands = self._work, [self._values[each] for each in node.operands]
        match node:
            case d.Polytope():
                work.spend(20 * node.polyhedron.H.size)
                yield Convex.of(node.polyhedron)
            case d.Hull():
                work.spend(4 * node.points.size)
                blur = np.zeros(node.dim) if node.error is None else node.error
                yield Convex.hull(map(exact, node.points), blur, work)
            case d.Opaque():
                yield from self._leaves(Form.of(node))
            case d.Mapped():
                for each in operands[0]:
                    image = each if node.M is None else each.mapped(_dense(node.M, work), work)
                    yield image.shifted(exact(node.v))
            case d.Sum():
                yield from (a.plus(b, work) for a, b in itertools.product(*operands))
            case d.Product():
                yield from (a.times(b) for a, b in itertools.product(*operands))
            case d.Cut() | d.Intersection():
                R = None if node.R is None else [entries(row) for row in _dense(node.R, work)]
                if isinstance(node, d.Cut):
                    work.spend(20 * node.polyhedron.H.size)
                    operands.append([Convex.of(node.polyhedron)])
                yield from (a.meet(b, R) for a, b in itertools.product(*operands))

    def _leaves(self, form: Form) -> Iterator[Convex]:
        """Six matrices count as exact if they were read, and not if they were formed here."""
        too_many = form.n_continuous > MAX_FACTORS * max(form.n_binary, 1)
        if too_many or form.factors.terms is not None:
            raise TooLargeError
        constraints, blur = Constraints(form), FORMED * form.image.terms
        Gc, Gb = (blocks.assemble(each) for each in (form.image.Gc, form.image.Gb))
        G = np.hstack([_dense(Gc, self._work), _dense(Gb, self._work)])
        for pattern in Leaves(form, self._budget).patterns() if form.n_binary else [np.empty(0)]:
            yield sum_of_hulls(self._terms(constraints, pattern, G, form.image.c), blur, self._work)

    def _terms(
        self, constraints: Constraints, pattern: Floats, G: Floats, c: Floats
    ) -> Iterator[Sequence[Point]]:
        """Yield lists of points whose hulls sum to a leaf.

        The rounding in the rows may have shaped a leaf whose factors have no room, or whose rows
        nearly repeat each other. Those are left to linear programs, which have a tolerance.
        """
        work = self._work
        work.spend(constraints.size / 2)
        if (found := constraints.presolved(pattern)) is None:
            raise TooLargeError
        fixed, rows = found
        tied = sorted({j for terms, _ in rows for j in terms})
        free = [j for j in np.flatnonzero(G.any(axis=0)).tolist() if j not in fixed]
        if len(set(tied + free)) > MAX_FACTORS:
            raise TooLargeError
        cone, n = Cone.everything(len(tied) + 1), len(tied)
        equations = [whole([*(terms.get(j, 0) for j in tied), -b]) for terms, b in rows]
        for row in equations:
            if (narrower := cone.on(row, work)) is None:
                raise TooLargeError
            cone = narrower
        if rows:
            A = np.array([[a / max(map(abs, row[:-1])) for a in row[:-1]] for row in equations])
            if len(rows) > n or np.linalg.svd(A, compute_uv=False)[-1] < CANCELLATION:
                raise TooLargeError
        axes = Cone.everything(n).lines
        bounds = [(*(sign * each for each in axis), -1) for axis in axes for sign in (1, -1)]
        if (cone := cone.cut_by([(0,) * n + (-1,), *bounds], work)).flat:
            raise TooLargeError
        signs = np.zeros(G.shape[1])
        signs[list(fixed)] = list(fixed.values())
        centre = [
            sum(map(Fraction, row[row != 0].tolist()), Fraction(offset))
            for row, offset in zip(G * signs, c.tolist(), strict=True)
        ]
        images = [entries(row) for row in G[:, tied]]
        work.spend(2 * len(cone.rays) * sum(map(len, images)))
        yield [
            tuple(
                sum((a * point[j] for j, a in row.items()), offset)
                for row, offset in zip(images, centre, strict=True)
            )
            for point in cone.points()
        ]
        for j in sorted(set(free) - set(tied)):
            yield [exact(G[:, j]), exact(-G[:, j])]


def _dense(M: Matrix, work: Work) -> Floats:
    work.spend(M.shape[0] * M.shape[1] / 8)
    return dense(M)
