"""The closed-form identities of Bird, Pangborn, Jain and Koeln (2021), on lazy blocks."""

import numpy as np
from scipy import sparse

from hz_engine import blocks, polyhedron
from hz_engine.arrays import Floats
from hz_engine.blocks import Grid, Matrix
from hz_engine.polyhedron import Polyhedron
from hz_engine.sets import recipes
from hz_engine.sets.form import Factors, Form, Image
from hz_engine.tolerances import ROUNDING


def box(lower: Floats, upper: Floats) -> Form:
    """Return the box, with one generator for each coordinate."""
    n = lower.size
    entries = (upper / 2 - lower / 2, np.arange(n), np.arange(n + 1))
    image = Image(
        blocks.Leaf(sparse.csr_array(entries, shape=(n, n))), Grid((n, 0)), lower / 2 + upper / 2
    )
    return Form(image, Factors.free(n), (recipes.Recipe(polyhedron.box(lower, upper)),))


def affine(M: Matrix | None, Z: Form, v: Floats) -> Form:
    """Return M Z + v, where None is the identity."""
    return Form(Z.image.mapped(M, v), Z.factors, recipes.mapped(Z.recipes, M, v))


def minkowski_sum(Z: Form, W: Form) -> Form:
    return Form(Z.image.plus(W.image), Factors.joined([Z.factors, W.factors]))


def cartesian_product(Z: Form, W: Form) -> Form:
    image = Image(
        blocks.diagonal([Z.image.Gc, W.image.Gc]),
        blocks.diagonal([Z.image.Gb, W.image.Gb]),
        np.concatenate([Z.image.c, W.image.c]),
    )
    factors = Factors.joined([Z.factors, W.factors])
    return Form(image, factors, recipes.multiplied(Z.recipes, W.recipes))


def intersection(Z: Form, W: Form, R: Matrix | None = None) -> Form:
    """Return {z ∈ Z : R z ∈ W}, where None is the identity."""
    factors = Z.factors.tied(Z.image.mapped(R), W.factors, W.image)
    return Form(Z.image.widened(factors), factors, recipes.intersected(Z.recipes, W.recipes, R))


def cut(Z: Form, by: Polyhedron) -> Form:
    """Return Z ∩ by, with one generator and one constraint for each face."""
    H, h = polyhedron.faces(by)
    heights = Z.image.mapped(H)
    reach = heights.radius()
    floor = heights.c - reach - ROUNDING * (np.abs(heights.c) + reach)
    # H z is kept in [floor, h]. A face below the floor leaves the one value h, which Z lacks.
    # One far above is brought near, so that a bound such as 1e30 costs no precision.
    ceiling = np.minimum(h, 2 * heights.c - floor)
    allowed = box(np.minimum(floor, ceiling), ceiling)
    factors = Z.factors.tied(heights, allowed.factors, allowed.image)
    return Form(Z.image.widened(factors), factors, recipes.cut(Z.recipes, by))
