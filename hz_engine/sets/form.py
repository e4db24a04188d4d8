"""The six matrices of a hybrid zonotope, held lazily. Nothing here checks its arguments.

Beside each row goes a bound on its rounding error, as the size of the terms of which that is the
share `FORMED`. Where terms cancel, the row may be nothing but error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from hz_engine.deadline import Deadline
from hz_engine.errors import LimitError
from hz_engine.numerics import blocks, polyhedron
from hz_engine.numerics.arrays import Floats, Sparse
from hz_engine.numerics.blocks import Block, BlockSum, Matrix, grid
from hz_engine.numerics.tolerances import FORMED, ROUNDING
from hz_engine.programs.description import Description, Opaque
from hz_engine.programs.steps import Lifted
from hz_engine.sets.rounding import Rounding

#: An error below this share of its row is far within any solver's tolerance.
_HARMLESS = 1e-12
#: No entry of a row that is nothing but error is more than this many times that error.
_RESIDUE = 3


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Image:
    """The affine function Gc ξc + Gb ξb + c of a set's factors."""

    Gc: Block
    Gb: Block
    c: Floats
    rounding: Rounding

    @property
    def terms(self) -> Floats:
        """No row is larger than this, and none is off by more than `FORMED` of it."""
        return self.rounding.errors

    def finite_terms(self) -> Floats:
        """Return `terms`, to make constraints from."""
        if (terms := self.terms).max(initial=0.0) == np.inf:
            raise LimitError("the bound on the set's rounding errors overflows, and is infinite")
        return terms

    @classmethod
    def of(cls, Gc: Block, Gb: Block, c: Floats, terms: Floats) -> "Image":
        """Return the function with these entries, and these `terms`."""
        return cls(Gc, Gb, c, Rounding.of(c, terms))

    @classmethod
    def given(cls, Gc: Block, Gb: Block, c: Floats) -> "Image":
        """Return the function with these entries, which may have been rounded once."""
        return cls.of(Gc, Gb, c, np.abs(c) + _radius(Gc, Gb))

    def with_terms(self, terms: Floats) -> "Image":
        return Image.of(self.Gc, self.Gb, self.c, terms)

    @classmethod
    def total(cls, each: Sequence["Image"]) -> "Image":
        """Return the sum of functions of separate factors, which follow each other."""
        return cls(
            beside(*[one.Gc for one in each]),
            beside(*[one.Gb for one in each]),
            sum((one.c for one in each[1:]), each[0].c),
            Rounding.total(
                [one.rounding for one in each], np.abs([one.c for one in each]).sum(axis=0)
            ),
        )

    def mapped(self, M: Matrix | None, v: Floats | None = None) -> "Image":
        """Return M (self) + v, where None is the identity."""
        if M is not None:
            Gc, Gb, c = blocks.product(M, self.Gc), blocks.product(M, self.Gb), M @ self.c
            return Image(Gc, Gb, c if v is None else c + v, self.rounding.mapped(M, self.c, v))
        if v is None:
            return self
        return Image(self.Gc, self.Gb, self.c + v, self.rounding.shifted(self.c, v))

    def followed(self) -> "Image":
        """Return the same function, to be stacked `above` one that is mapped from it."""
        return replace(self, rounding=self.rounding.followed())

    def widened(self, factors: "Factors") -> "Image":
        """Return the same function of more factors, of which these are the first."""
        n = self.c.size
        return Image(
            grid((n, factors.Ac.shape[1]), [(0, 0, 1.0, self.Gc)]),
            grid((n, factors.Ab.shape[1]), [(0, 0, 1.0, self.Gb)]),
            self.c,
            self.rounding,
        )

    def above(self, other: "Image") -> "Image":
        """Stack two functions of the same factors."""
        Gc, Gb = stacked(self.Gc, other.Gc), stacked(self.Gb, other.Gb)
        rounding = self.rounding.above(other.rounding, same_factors=True)
        return Image(Gc, Gb, np.concatenate([self.c, other.c]), rounding)

    def paired(self, other: "Image") -> "Image":
        """Stack two functions of separate factors, which follow each other."""
        Gc, Gb = blocks.diagonal([self.Gc, other.Gc]), blocks.diagonal([self.Gb, other.Gb])
        rounding = self.rounding.above(other.rounding, same_factors=False)
        return Image(Gc, Gb, np.concatenate([self.c, other.c]), rounding)

    def radius(self) -> Floats:
        """Return how far each coordinate can be from c, whatever the constraints."""
        return _radius(self.Gc, self.Gb)

    def hull(self) -> polyhedron.Polyhedron:
        """Return a box around all its values, whatever the constraints."""
        radius = self.radius()
        reach = radius + ROUNDING * (np.abs(self.c) + radius) + FORMED * self.terms
        return polyhedron.box(self.c - reach, self.c + reach)


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Factors:
    """The factors ξc ∈ [−1, 1] and ξb ∈ {−1, 1} with Ac ξc + Ab ξb = b; `b` is one column.

    So is `terms`, the size of what was summed to get each row, which is never above `largest`.
    It is 0 where that is the row's own size.
    """

    Ac: Block
    Ab: Block
    b: Block
    terms: Block | None = None
    largest: float = 0.0

    @classmethod
    def free(cls, continuous: int, binary: int = 0) -> "Factors":
        return cls(BlockSum((0, continuous)), BlockSum((0, binary)), BlockSum((0, 1)))

    @classmethod
    def joined(cls, each: Sequence["Factors"]) -> "Factors":
        """Put independent copies side by side, even where two are the same object."""
        return cls(
            blocks.diagonal([one.Ac for one in each]),
            blocks.diagonal([one.Ab for one in each]),
            stacked(*[one.b for one in each]),
            *_terms(each),
        )

    def extended(self, Ac: Block, Ab: Block, b: Block) -> "Factors":
        """Return other constraints, whose first rows were made from these."""
        terms = None if self.terms is None else BlockSum(b.shape, ((0, 0, 1.0, self.terms),))
        return Factors(Ac, Ab, b, terms, self.largest)

    def formed_from(self, terms: Floats) -> "Factors":
        """Record that the rows were summed from terms of these sizes too."""
        if not terms.any():
            return self
        columns = [blocks.column(terms), *([] if self.terms is None else [self.terms])]
        total = BlockSum(self.b.shape, tuple((0, 0, 1.0, each) for each in columns))
        return Factors(self.Ac, self.Ab, self.b, total, self.largest + float(terms.max()))

    def where_zero(self, image: Image) -> "Factors":
        """Add the constraints image = 0, in which nothing was rounded."""
        return self.extended(
            stacked(self.Ac, image.Gc),
            stacked(self.Ab, image.Gb),
            stacked(self.b, blocks.column(-image.c)),
        )

    def tied(self, mine: Image, other: "Factors", theirs: Image) -> "Factors":
        """Append the other factors, and ask that my image equal theirs."""

        def block(A: Block, G: Block, B: Block, H: Block) -> Block:
            """[A 0; 0 B; G −H], as in Theorem 2."""
            (first, left), (second, right) = A.shape, B.shape
            last = first + second
            parts = (0, 0, 1.0, A), (first, left, 1.0, B), (last, 0, 1.0, G), (last, left, -1.0, H)
            return grid((last + G.shape[0], left + right), parts)

        return Factors(
            block(self.Ac, mine.Gc, other.Ac, theirs.Gc),
            block(self.Ab, mine.Gb, other.Ab, theirs.Gb),
            stacked(self.b, other.b, blocks.column(theirs.c - mine.c)),
            *_terms((self, other), mine.finite_terms() + theirs.finite_terms()),
        )

    def matrix(self, block: Block) -> Sparse:
        """Assemble Ac, Ab or b. A constraint that is nothing but error reads 0 = 0."""
        A = blocks.assemble(block)
        rows = np.flatnonzero(np.diff(A.indptr))
        # One entry of each row clears nearly all of them, with nothing else assembled.
        firsts = np.abs(A.data[A.indptr[rows]]) / _RESIDUE
        if not (firsts <= FORMED * self.largest).any():
            return A
        errors = self._errors()
        if not (rows := rows[firsts <= errors[rows]]).size:
            return A
        Ac, Ab, b = (_row_sizes(blocks.assemble(M)[rows]) for M in (self.Ac, self.Ab, self.b))
        void, errors = np.zeros(errors.size, np.bool_), errors[rows]
        void[rows] = (Ac + Ab <= (_RESIDUE - 1) * errors) & (b <= Ac + Ab + errors)
        if not void.any():
            return A
        A = A.copy()
        A.data[void.repeat(np.diff(A.indptr))] = 0.0
        A.eliminate_zeros()
        return blocks.frozen(A)

    def right_side(self) -> Floats:
        return np.asarray(self.matrix(self.b).toarray().ravel())

    def slack(self) -> Floats:
        """Return how far rounding may have moved each row, where that could matter to a solver."""
        errors = self._errors()
        sizes = _row_sizes(blocks.assemble(self.Ac)) + _row_sizes(blocks.assemble(self.Ab))
        return np.where(errors > _HARMLESS * sizes, errors, 0.0)

    def _errors(self) -> Floats:
        terms = np.zeros(self.b.shape[0]) if self.terms is None else blocks.vector(self.terms)
        return FORMED * terms


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class OpenUnion:
    """A union that is still open to more operands: it lacks the constraint `switches` = 1.

    Its image is measured from `origin`, so that a switch is not multiplied by a large offset.
    """

    image: Image
    factors: Factors
    switches: Image
    origin: Floats
    #: Whether it is known that a switch at a fraction scales its operand's relaxation.
    sharp: bool = False


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Bare:
    """The set {image(ξ) : ξ ∈ factors}, with nothing else known of it."""

    image: Image
    factors: Factors

    @property
    def dim(self) -> int:
        return self.image.c.size

    def lifted(self) -> Lifted:
        """Return the set over ξc and (ξb + 1) / 2, inside a box that takes no solver to find."""
        image, factors = self.image, self.factors
        Gc, Gb = blocks.assemble(image.Gc), blocks.assemble(image.Gb)
        Ac, Ab = factors.matrix(factors.Ac), factors.matrix(factors.Ab)
        integer = np.repeat([False, True], [Gc.shape[1], Gb.shape[1]])
        radius, error = image.radius(), FORMED * image.finite_terms()
        return Lifted(
            G=scipy.sparse.hstack([Gc, 2 * Gb], format="csr"),
            c=image.c - Gb.sum(axis=1),
            A=scipy.sparse.hstack([Ac, 2 * Ab], format="csr"),
            b=factors.right_side() + Ab.sum(axis=1),
            lower=np.where(integer, 0.0, -1.0),
            upper=np.ones(integer.size),
            integer=integer,
            hull=image.hull(),
            slack=factors.slack(),
            blur=np.where(error > _HARMLESS * radius, error, 0.0),
        )


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Form:
    """The set {image(ξ) : ξ ∈ factors}. Its description and its branches are the same set."""

    image: Image
    factors: Factors
    description: Description
    branches: OpenUnion | None = None

    @classmethod
    def bare(cls, image: Image, factors: Factors) -> "Form":
        """Return the form that is described by its matrices alone."""
        return cls(image, factors, Opaque(Bare(image, factors)))

    @classmethod
    def of(cls, node: Opaque) -> "Form":
        """Return the form of a node that is known only by its matrices."""
        assert isinstance(node.matrices, Bare)
        return cls(node.matrices.image, node.matrices.factors, node)

    @property
    def dim(self) -> int:
        return self.image.c.size

    def assembled(self, deadline: Deadline) -> "Form":
        """Return the form once its matrices are cached. Those of a long chain may take seconds."""
        for block in (self.image.Gc, self.image.Gb, self.factors.Ac, self.factors.Ab):
            blocks.assemble(block, deadline)
        return self

    @property
    def n_continuous(self) -> int:
        return self.factors.Ac.shape[1]

    @property
    def n_binary(self) -> int:
        return self.factors.Ab.shape[1]

    @property
    def n_constraints(self) -> int:
        return self.factors.b.shape[0]


def _terms(each: Sequence[Factors], added: Floats | None = None) -> tuple[Block | None, float]:
    """Stack the `terms` of these constraints and of added ones, and find the `largest`."""
    parts, rows, largest = [], 0, 0.0
    for one in each:
        if one.terms is not None:
            parts.append((rows, 0, 1.0, one.terms))
            largest = max(largest, one.largest)
        rows += one.b.shape[0]
    if added is not None:
        parts.append((rows, 0, 1.0, blocks.column(added)))
        rows, largest = rows + added.size, max(largest, *added.tolist())
    return BlockSum((rows, 1), tuple(parts)) if parts else None, largest


def _radius(Gc: Block, Gb: Block) -> Floats:
    reach = np.zeros(Gc.shape[0])
    for block in (Gc, Gb):
        if block.shape[1]:
            reach += _row_sizes(blocks.assemble(block))
    return reach


def _row_sizes(A: Sparse) -> Floats:
    rows = np.arange(A.shape[0]).repeat(A.indptr[1:] - A.indptr[:-1])
    return np.bincount(rows, np.abs(A.data), A.shape[0]).astype(np.float64, copy=False)


def stacked(*each: Block) -> Block:
    """Put blocks of one width above each other."""
    parts, rows = [], 0
    for block in each:
        parts.append((rows, 0, 1.0, block))
        rows += block.shape[0]
    return grid((rows, each[0].shape[1]), parts)


def beside(*each: Block) -> Block:
    """Put blocks of one height next to each other."""
    parts, cols = [], 0
    for block in each:
        parts.append((0, cols, 1.0, block))
        cols += block.shape[1]
    return grid((each[0].shape[0], cols), parts)
