"""The six matrices of a hybrid zonotope, held lazily. Nothing here checks its arguments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from hz_engine import blocks, polyhedron
from hz_engine.arrays import Floats
from hz_engine.blocks import Block, Grid, Matrix, grid
from hz_engine.program.description import Description, Opaque
from hz_engine.program.steps import Lifted
from hz_engine.tolerances import ROUNDING


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Image:
    """The affine function Gc ξc + Gb ξb + c of a set's factors."""

    Gc: Block
    Gb: Block
    c: Floats

    @classmethod
    def total(cls, each: Sequence["Image"]) -> "Image":
        """Return the sum of functions of separate factors, which follow each other."""
        return cls(
            beside(*[one.Gc for one in each]),
            beside(*[one.Gb for one in each]),
            sum((one.c for one in each[1:]), each[0].c),
        )

    def mapped(self, M: Matrix | None, v: Floats | float = 0.0) -> "Image":
        """Return M (self) + v, where None is the identity."""
        if M is None:
            return Image(self.Gc, self.Gb, self.c + v)
        return Image(blocks.product(M, self.Gc), blocks.product(M, self.Gb), M @ self.c + v)

    def widened(self, factors: "Factors") -> "Image":
        """Return the same function of more factors, of which these are the first."""
        n = self.c.size
        return Image(
            grid((n, factors.Ac.shape[1]), [(0, 0, 1.0, self.Gc)]),
            grid((n, factors.Ab.shape[1]), [(0, 0, 1.0, self.Gb)]),
            self.c,
        )

    def above(self, other: "Image") -> "Image":
        """Stack two functions of the same factors."""
        return Image(
            stacked(self.Gc, other.Gc),
            stacked(self.Gb, other.Gb),
            np.concatenate([self.c, other.c]),
        )

    def radius(self) -> Floats:
        """Return how far each coordinate can be from c, whatever the constraints."""
        reach = np.zeros(self.c.size)
        for G in [blocks.assemble(block) for block in (self.Gc, self.Gb) if block.shape[1]]:
            rows = np.arange(reach.size).repeat(np.diff(G.indptr))
            reach += np.bincount(rows, np.abs(G.data), reach.size)
        return reach


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Factors:
    """The factors ξc ∈ [−1, 1] and ξb ∈ {−1, 1} with Ac ξc + Ab ξb = b; `b` is one column."""

    Ac: Block
    Ab: Block
    b: Block

    @classmethod
    def free(cls, continuous: int, binary: int = 0) -> "Factors":
        return cls(Grid((0, continuous)), Grid((0, binary)), Grid((0, 1)))

    @classmethod
    def joined(cls, each: Sequence["Factors"]) -> "Factors":
        """Put independent copies side by side, even where two are the same object."""
        return cls(
            blocks.diagonal([one.Ac for one in each]),
            blocks.diagonal([one.Ab for one in each]),
            stacked(*[one.b for one in each]),
        )

    def where_zero(self, image: Image) -> "Factors":
        """Add the constraints image = 0."""
        return Factors(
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
        )


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Branches:
    """A union that is still open to more operands: it lacks the constraint `switches` = 1."""

    image: Image
    factors: Factors
    switches: Image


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
        Gc, Gb, Ac, Ab = map(blocks.assemble, (image.Gc, image.Gb, factors.Ac, factors.Ab))
        integer = np.repeat([False, True], [Gc.shape[1], Gb.shape[1]])
        reach = image.radius()
        reach = reach + ROUNDING * (np.abs(image.c) + reach)
        return Lifted(
            G=scipy.sparse.hstack([Gc, 2 * Gb], format="csr"),
            c=image.c - Gb.sum(axis=1),
            A=scipy.sparse.hstack([Ac, 2 * Ab], format="csr"),
            b=blocks.vector(factors.b) + Ab.sum(axis=1),
            lower=np.where(integer, 0.0, -1.0),
            upper=np.ones(integer.size),
            integer=integer,
            hull=polyhedron.box(image.c - reach, image.c + reach),
        )


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Form:
    """The set {image(ξ) : ξ ∈ factors}. Its description and its branches are the same set."""

    image: Image
    factors: Factors
    description: Description
    branches: Branches | None = None

    @classmethod
    def bare(cls, image: Image, factors: Factors) -> "Form":
        """Return the form that is described by its matrices alone."""
        return cls(image, factors, Opaque(Bare(image, factors)))

    @property
    def dim(self) -> int:
        return self.image.c.size

    @property
    def n_continuous(self) -> int:
        return self.factors.Ac.shape[1]

    @property
    def n_binary(self) -> int:
        return self.factors.Ab.shape[1]

    @property
    def n_constraints(self) -> int:
        return self.factors.b.shape[0]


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
