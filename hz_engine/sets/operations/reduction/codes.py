"""A union of k convex parts with ⌈log₂ k⌉ binaries.

Each part has a weight λ ≥ 0 and a code. The weights sum to 1, and each binary is the weighted sum
of one bit of the codes. A corner of the cube is no mixture of other corners, so only parts with the
binaries' own code have weight. Parts that share a code are mixed: they give their convex hull.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.programs import description as d
from hz_engine.sets.form import Bare, Factors, Form, Image
from hz_engine.sets.operations import identities


@dataclass(frozen=True, eq=False)
class HomogenisedPart:
    """λ (part − origin) = {G u : A u = 0, `weight` · u = λ, u ∈ [0, 1]}, for λ = 0 and λ = 1.

    It is sharp if that holds in between too. The terms are those of its coordinates and its rows.
    """

    G: Floats
    A: Floats
    weight: Floats
    origin: Floats
    terms: Floats
    row_terms: Floats

    @classmethod
    def of_points(cls, points: Floats) -> "HomogenisedPart":
        """Return the hull of the rows, which is sharp."""
        count, size = len(points), np.abs(points).max(axis=0)
        none = np.empty((0, count))
        return cls((points - points[0]).T, none, np.ones(count), points[0], size, np.empty(0))

    @classmethod
    def of(cls, Z: Form, *, sharp: bool = False) -> "HomogenisedPart":
        """Return a convex form, with one factor more, or if `sharp` with twice as many and one."""
        if isinstance(Z.description, d.Hull):
            return cls.of_points(Z.description.points)
        n, factors = Z.n_continuous, Z.factors
        G, A = blocks.dense(Z.image.Gc), factors.matrix(factors.Ac).toarray()
        b = factors.right_side()
        terms = np.abs(A).sum(axis=1) + np.abs(b)
        if factors.terms is not None:
            terms += blocks.vector(factors.terms)
        if sharp:
            weight = np.append(np.zeros(2 * n), 1.0)
        else:
            # λ = Σ u / p + s holds every u at 0 when it is 0. A power of two p rounds nothing.
            weight = np.append(np.full(n, 0.5 ** max(n - 1, 0).bit_length()), 1.0)
        wider = (0, 0), (0, weight.size - n)
        rows = np.pad(2 * A, wider) - np.outer(b + A.sum(axis=1), weight)
        if sharp:
            rows = np.vstack([rows, np.hstack([np.eye(n), np.eye(n), -np.ones((n, 1))])])
            terms = np.append(terms, np.zeros(n))
        corner = Z.image.c - G.sum(axis=1)
        return cls(np.pad(2 * G, wider), rows, weight, corner, Z.image.terms, terms)


def bits(count: int) -> int:
    """Return how many binaries tell this many parts apart."""
    return max(count - 1, 0).bit_length()


def capacity(binaries: int) -> int:
    """Return how many parts this many binaries tell apart, or more than will ever be listed."""
    return 1 << min(binaries, 40)


def union(dim: int, parts: Sequence[Form], *, sharp: bool = False) -> Form:
    """Return the union of convex forms, which their descriptions describe."""
    if len(parts) < 2:
        return parts[0] if parts else identities.empty(dim)
    Z = encoded([HomogenisedPart.of(each, sharp=sharp) for each in parts], np.arange(len(parts)))
    members = tuple(each.description for each in parts)
    return replace(Z, description=d.Union(members, d.Opaque(Bare(Z.image, Z.factors))))


def encoded(cones: Sequence[HomogenisedPart], codes: Ints) -> Form:
    """Return the bare union of the cones' parts. Those that share a code must be sharp."""
    origins = np.array([each.origin for each in cones])
    origin = origins.min(axis=0) / 2 + origins.max(axis=0) / 2
    G = np.hstack([each.G + np.outer(each.origin - origin, each.weight) for each in cones]) / 2
    weights = np.concatenate([each.weight for each in cones])
    count = bits(int(codes.max()) + 1)
    owners = codes.repeat([each.weight.size for each in cones])
    sums = np.vstack([weights, weights * (owners >> np.arange(count)[:, None] & 1)])
    own = scipy.sparse.block_diag([scipy.sparse.csr_array(each.A) for each in cones])
    # With u = (ξ + 1) / 2, the rows say A u = 0, Σ λ = 1 and Σ bit λ = (ξb + 1) / 2.
    A = scipy.sparse.vstack([own, scipy.sparse.csr_array(sums)], format="csr")
    b = np.concatenate([np.zeros(own.shape[0]), [2.0], np.ones(count)]) - A.sum(axis=1)
    Ab = -scipy.sparse.eye_array(b.size, count, k=count - b.size)
    terms = np.max([each.terms for each in cones], axis=0) + 2 * np.abs(G).sum(axis=1)
    image = Image.of(
        blocks.leaf(G), blocks.BlockSum((len(G), count)), origin + G.sum(axis=1), terms
    )
    row_terms = np.concatenate([*(each.row_terms for each in cones), np.zeros(1 + count)])
    factors = Factors(blocks.leaf(A), blocks.leaf(Ab), blocks.column(b)).formed_from(row_terms)
    return Form.bare(image, factors)


def among(Z: Form, patterns: Floats, codes: Ints) -> Form:
    """Let Z's binaries range over the hull of those 0/1 patterns that have the new ones' code."""
    allowed = encoded([HomogenisedPart.of_points(2 * each[None] - 1) for each in patterns], codes)
    relaxed, count = identities.relaxed(Z, 0), Z.n_binary
    chosen = blocks.leaf(scipy.sparse.eye_array(count, relaxed.n_continuous, k=Z.n_continuous))
    # Every number here is a multiple of 1/2, so nothing is rounded.
    zeros = np.zeros(count)
    binaries = Image.of(chosen, blocks.BlockSum((count, 0)), zeros, zeros)
    factors = relaxed.factors.tied(binaries, allowed.factors, allowed.image.with_terms(zeros))
    return Form.bare(relaxed.image.widened(factors), factors)
