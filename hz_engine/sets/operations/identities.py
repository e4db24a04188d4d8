"""The closed-form identities of Bird, Pangborn, Jain and Koeln (2021), on lazy blocks."""

import numpy as np
import scipy

from hz_engine import blocks, polyhedron
from hz_engine.arrays import Floats
from hz_engine.blocks import Grid, Matrix
from hz_engine.polyhedron import Polyhedron
from hz_engine.program import description as d
from hz_engine.sets.form import Bare, Factors, Form, Image, beside
from hz_engine.tolerances import ROUNDING


def box(lower: Floats, upper: Floats) -> Form:
    """Return the box, with one generator for each coordinate."""
    n, radii = lower.size, upper / 2 - lower / 2
    # A small box stays dense, so that a verdict which assembles nothing never loads scipy.sparse.
    generators = np.diag(radii) if n <= 16 else scipy.sparse.diags_array(radii, format="csr")
    image = Image(blocks.Leaf(generators), Grid((n, 0)), lower / 2 + upper / 2)
    return Form(image, Factors.free(n), d.Polytope(polyhedron.box(lower, upper)))


def empty(dim: int) -> Form:
    """Return the set whose one constraint is 0 = 1."""
    image = Image(Grid((dim, 0)), Grid((dim, 0)), np.zeros(dim))
    factors = Factors(Grid((1, 0)), Grid((1, 0)), blocks.column(np.ones(1)))
    return Form(image, factors, d.Union((), d.Opaque(Bare(image, factors))))


def affine(M: Matrix | None, Z: Form, v: Floats) -> Form:
    """Return M Z + v, where None is the identity."""
    return Form(Z.image.mapped(M, v), Z.factors, d.Mapped(Z.description, M, v))


def minkowski_sum(Z: Form, W: Form) -> Form:
    image, factors = Image.total([Z.image, W.image]), Factors.joined([Z.factors, W.factors])
    return Form(image, factors, d.Sum(Z.description, W.description))


def cartesian_product(Z: Form, W: Form) -> Form:
    image = Image(
        blocks.diagonal([Z.image.Gc, W.image.Gc]),
        blocks.diagonal([Z.image.Gb, W.image.Gb]),
        np.concatenate([Z.image.c, W.image.c]),
    )
    factors = Factors.joined([Z.factors, W.factors])
    return Form(image, factors, d.Product(Z.description, W.description))


def intersection(Z: Form, W: Form, R: Matrix | None = None) -> Form:
    """Return {z ∈ Z : R z ∈ W}, where None is the identity."""
    factors = Z.factors.tied(Z.image.mapped(R), W.factors, W.image)
    return Form(Z.image.widened(factors), factors, d.Intersection(Z.description, W.description, R))


def cut(Z: Form, by: Polyhedron, R: Matrix | None = None) -> Form:
    """Return {z ∈ Z : R z ∈ by}, with one generator and one constraint for each face."""
    described = d.Cut(Z.description, by, R)
    if R is not None:
        H, h = polyhedron.faces(by)
        free = np.full(Z.dim, np.inf)
        by = Polyhedron(-free, free, H @ R, h)
    H, h = polyhedron.faces(by)
    if not h.size:
        return Z
    # This caches Z's generators, so each cut of a chain starts from the last, not from the first.
    Z.image.radius()
    heights = Z.image.mapped(H)
    reach = heights.radius()
    floor = heights.c - reach - ROUNDING * (np.abs(heights.c) + reach)
    # H z is kept in [floor, h]. A face below the floor leaves the one value h, which Z lacks.
    # One far away is brought near, so that a bound such as 1e30 costs no precision.
    ceiling = np.clip(h, floor - np.abs(floor) - reach - 1.0, 2 * heights.c - floor)
    allowed = box(np.minimum(floor, ceiling), ceiling)
    factors = Z.factors.tied(heights, allowed.factors, allowed.image)
    return Form(Z.image.widened(factors), factors, described)


def relaxed(Z: Form, keep: int) -> Form:
    """Let every binary but the first `keep` take any value in [−1, 1]."""
    if keep >= Z.n_binary:
        return Z

    def moved(continuous: blocks.Block, binary: blocks.Block) -> tuple[blocks.Block, blocks.Block]:
        if not keep:
            return beside(continuous, binary), Grid((binary.shape[0], 0))
        matrix = blocks.assemble(binary)
        return beside(continuous, blocks.leaf(matrix[:, keep:])), blocks.leaf(matrix[:, :keep])

    image = Image(*moved(Z.image.Gc, Z.image.Gb), Z.image.c)
    return Form.bare(image, Factors(*moved(Z.factors.Ac, Z.factors.Ab), Z.factors.b))


def fixed(Z: Form, signs: Floats) -> Form:
    """Return the convex set that is left when the binaries take these values."""
    if not Z.n_binary:
        return Z
    c = Z.image.c + blocks.assemble(Z.image.Gb) @ signs
    b = blocks.vector(Z.factors.b) - blocks.assemble(Z.factors.Ab) @ signs
    factors = Factors(Z.factors.Ac, Grid((b.size, 0)), blocks.column(b))
    return Form.bare(Image(Z.image.Gc, Grid((Z.dim, 0)), c), factors)
