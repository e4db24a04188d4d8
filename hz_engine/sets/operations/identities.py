"""The closed-form identities of Bird, Pangborn, Jain and Koeln (2021), on lazy blocks."""

from dataclasses import replace

import numpy as np
import scipy

from hz_engine.numerics import blocks, outward, polyhedron
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.blocks import BlockSum, Matrix
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import FORMED
from hz_engine.programs import description as d
from hz_engine.sets.form import Bare, Factors, Form, Image, beside

#: The slack of a cut ranges over at least this share of the terms in its row. A solver scales the
#: row up by its range, and would scale a narrower one until its rounding errors were a real cut.
_LEAST_RANGE = 1e-6


def box(lower: Floats, upper: Floats) -> Form:
    """Return the box, with one generator for each coordinate."""
    return Form(
        _spanning(lower, upper), Factors.free(lower.size), d.Polytope(polyhedron.box(lower, upper))
    )


def _spanning(lower: Floats, upper: Floats) -> Image:
    """Return the box's generators, measured from its rounded centre so that both ends are in."""
    n, centre = lower.size, np.where(lower == upper, lower, lower / 2 + upper / 2)
    radii = outward.sum_up(np.array([upper, centre]), -np.array([centre, lower])).max(axis=0)
    # A small box stays dense, so that a verdict which assembles nothing never loads scipy.sparse.
    generators = np.diag(radii) if n <= 16 else scipy.sparse.diags_array(radii, format="csr")
    return Image.of(blocks.Leaf(generators), BlockSum((n, 0)), centre, np.maximum(upper, -lower))


def empty(dim: int) -> Form:
    """Return the set whose one constraint is 0 = 1."""
    image = Image.of(BlockSum((dim, 0)), BlockSum((dim, 0)), np.zeros(dim), np.zeros(dim))
    factors = Factors(BlockSum((1, 0)), BlockSum((1, 0)), blocks.column(np.ones(1)))
    return Form(image, factors, d.Union((), d.Opaque(Bare(image, factors))))


def affine(M: Matrix | None, Z: Form, v: Floats) -> Form:
    """Return M Z + v, where None is the identity."""
    return Form(Z.image.mapped(M, v), Z.factors, d.Mapped(Z.description, M, v))


def minkowski_sum(Z: Form, W: Form) -> Form:
    image, factors = Image.total([Z.image, W.image]), Factors.joined([Z.factors, W.factors])
    return Form(image, factors, d.Sum(Z.description, W.description))


def cartesian_product(Z: Form, W: Form) -> Form:
    image, factors = Z.image.paired(W.image), Factors.joined([Z.factors, W.factors])
    return Form(image, factors, d.Product(Z.description, W.description))


def intersection(Z: Form, W: Form, R: Matrix | None = None) -> Form:
    """Return {z ∈ Z : R z ∈ W}, where None is the identity."""
    factors = Z.factors.tied(Z.image.mapped(R), W.factors, W.image)
    return Form(Z.image.widened(factors), factors, d.Intersection(Z.description, W.description, R))


def cut(Z: Form, by: Polyhedron, R: Matrix | None = None) -> Form:
    """Return {z ∈ Z : R z ∈ by}, with one generator and one constraint for each face."""
    H, h = polyhedron.faces(by)
    if not h.size:
        return Z
    # This caches Z's generators, so each cut of a chain starts from the last, not from the first.
    Z.image.radius()
    heights = Z.image.mapped(R).mapped(H)
    reach = heights.radius() + _LEAST_RANGE * heights.finite_terms()
    floor = heights.c - reach
    # H z is kept in [floor, h]. A face below the floor leaves the one value h, which Z lacks.
    # One far away is brought near, so that a bound such as 1e30 costs no precision.
    limit = h + FORMED * heights.terms
    ceiling = np.clip(limit, floor - np.abs(floor) - reach - 1.0, heights.c + reach)
    allowed = _spanning(np.minimum(floor, ceiling), ceiling)
    factors = Z.factors.tied(heights, Factors.free(h.size), allowed)
    return Form(Z.image.widened(factors), factors, d.Cut(Z.description, by, R))


def relaxed(Z: Form, keep: int) -> Form:
    """Let every binary but the first `keep` take any value in [−1, 1]."""
    if keep >= Z.n_binary:
        return Z

    def moved(continuous: blocks.Block, binary: blocks.Block) -> tuple[blocks.Block, blocks.Block]:
        if not keep:
            return beside(continuous, binary), BlockSum((binary.shape[0], 0))
        matrix = blocks.assemble(binary)
        return beside(continuous, blocks.leaf(matrix[:, keep:])), blocks.leaf(matrix[:, :keep])

    image = Image(*moved(Z.image.Gc, Z.image.Gb), Z.image.c, Z.image.rounding)
    return Form.bare(image, Z.factors.extended(*moved(Z.factors.Ac, Z.factors.Ab), Z.factors.b))


def reordered(Z: Form, order: Ints) -> Form:
    """Return the same set, bare, with its binaries in this order."""
    Gb, Ab = (blocks.leaf(blocks.assemble(each)[:, order]) for each in (Z.image.Gb, Z.factors.Ab))
    return Form.bare(replace(Z.image, Gb=Gb), replace(Z.factors, Ab=Ab))


def fixed(Z: Form, signs: Floats) -> Form:
    """Return the set that is left when the last binaries take these values."""
    if not signs.size:
        return Z
    keep, Gb, Ab = Z.n_binary - signs.size, *map(blocks.assemble, (Z.image.Gb, Z.factors.Ab))
    values = np.append(np.zeros(keep), signs)
    c, b = Z.image.c + Gb @ values, blocks.vector(Z.factors.b) - Ab @ values
    factors = Z.factors.extended(Z.factors.Ac, blocks.leaf(Ab[:, :keep]), blocks.column(b))
    if b.size:
        # Where only binaries were in a row, all that is left of it is what they failed to cancel.
        factors = factors.formed_from(abs(Ab).sum(axis=1))
    rounding = Z.image.rounding.rearranged(Z.image.c, np.zeros(Z.dim), signs.size)
    return Form.bare(Image(Z.image.Gc, blocks.leaf(Gb[:, :keep]), c, rounding), factors)
