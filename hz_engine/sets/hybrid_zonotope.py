"""The public set class. It checks arguments; the modules beside it do the work."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, NoReturn

import numpy as np
import scipy
from numpy.typing import ArrayLike

from hz_engine.display import Displayed
from hz_engine.errors import InputError
from hz_engine.milp import BackendLike, MILPProblem
from hz_engine.milp.quadratic import Quadratic
from hz_engine.numerics import arrays, blocks
from hz_engine.numerics.arrays import Floats, Sparse
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import MEMBERSHIP
from hz_engine.search.workers.pool import Workers
from hz_engine.sets import arguments
from hz_engine.sets.form import Form
from hz_engine.sets.operations import (
    constructors,
    convex,
    differences,
    erosion,
    identities,
    redundancy,
    unions,
)
from hz_engine.sets.operations.constructors import Matrices
from hz_engine.sets.operations.reduction.inner import inner
from hz_engine.sets.operations.reduction.outer import outer
from hz_engine.sets.operations.reduction.simplified import simplified
from hz_engine.sets.pieces.enumeration import Enumeration
from hz_engine.sets.pieces.lazy_sequence import LazySequence
from hz_engine.sets.pieces.leaves import DEFAULT_LIMIT, DEFAULT_MAX_DIMENSION, Budget
from hz_engine.sets.queries import answers, minima, problems, sampling, supports, volume
from hz_engine.sets.queries.halfspaces import halfspaces
from hz_engine.sets.queries.supports import Interval, Supports
from hz_engine.sets.queries.volume import VolumeEstimate


class HybridZonotope(Displayed):
    """The set {Gc ξc + Gb ξb + c : ξc ∈ [−1, 1], ξb ∈ {−1, 1}, Ac ξc + Ab ξb = b}.

    The matrices may be dense or sparse, and are copied; None or an empty one is absent. A set
    never changes. Operations are exact unless their names say otherwise.

    Only methods that take `backend=` may run a solver. For them `time_limit` is in seconds and
    covers the whole call, and they raise `UndecidedError` (`TimeLimitError` for time) rather
    than guess. Those that take `limit=` work on the convex pieces, and raise `LimitError` past
    `limit` pieces, or if they need the vertices of one with more than `max_dimension` dimensions.
    A wrong argument raises `InputError`.

    Examples:
        >>> Z = HybridZonotope.from_box([0, 0], [2, 2])
        >>> round((Z | Z + [1, 1]).volume(), 9)
        7.0
    """

    __slots__ = ("_form",)
    _form: Form
    # Makes numpy leave `M @ Z` and `v + Z` to this class.
    __array_ufunc__ = None

    def __init__(
        self,
        Gc: ArrayLike | Sparse | None,
        Gb: ArrayLike | Sparse | None,
        c: ArrayLike,
        Ac: ArrayLike | Sparse | None = None,
        Ab: ArrayLike | Sparse | None = None,
        b: ArrayLike | None = None,
    ) -> None:
        form = constructors.from_matrices(arguments.matrices(Gc, Gb, c, Ac, Ab, b))
        object.__setattr__(self, "_form", form)

    # Constructors

    @classmethod
    def empty(cls, dim: int) -> "HybridZonotope":
        """Return the empty set."""
        return wrap(identities.empty(arrays.whole(dim, "dim", 1)))

    @classmethod
    def from_point(cls, point: ArrayLike) -> "HybridZonotope":
        """Return the set of one point."""
        return cls(None, None, arrays.vector(point, "point"))

    @classmethod
    def from_box(cls, lower: ArrayLike, upper: ArrayLike) -> "HybridZonotope":
        """Return {x : lower ≤ x ≤ upper}."""
        low, high = arrays.interval(lower, upper)
        arguments.check_dimension(low.size, "lower")
        return wrap(identities.box(low, high))

    @classmethod
    def from_zonotope(cls, G: ArrayLike | Sparse, c: ArrayLike) -> "HybridZonotope":
        """Return {G ξ + c : ξ ∈ [−1, 1]}."""
        return cls(G, None, c)

    @classmethod
    def from_constrained_zonotope(
        cls, G: ArrayLike | Sparse, c: ArrayLike, A: ArrayLike | Sparse, b: ArrayLike
    ) -> "HybridZonotope":
        """Return {G ξ + c : ξ ∈ [−1, 1], A ξ = b}."""
        return cls(G, None, c, A, None, b)

    @classmethod
    def from_zero_one(
        cls,
        Gc: ArrayLike | Sparse | None,
        Gb: ArrayLike | Sparse | None,
        c: ArrayLike,
        Ac: ArrayLike | Sparse | None = None,
        Ab: ArrayLike | Sparse | None = None,
        b: ArrayLike | None = None,
    ) -> "HybridZonotope":
        """Return the set whose factors are in [0, 1] and {0, 1}."""
        return wrap(constructors.from_zero_one(arguments.matrices(Gc, Gb, c, Ac, Ab, b)))

    @classmethod
    def from_vertices(cls, points: ArrayLike) -> "HybridZonotope":
        """Return the convex hull of the rows."""
        rows = arrays.matrix(points, "points")
        arguments.check_dimension(rows.shape[1], "each point")
        return wrap(constructors.from_vertices(rows))

    @classmethod
    def from_halfspaces(
        cls,
        H: ArrayLike,
        h: ArrayLike,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
    ) -> "HybridZonotope":
        """Return {x : H x ≤ h}, which must be bounded."""
        P = Polyhedron.from_halfspaces(H, h)
        return cls.from_polyhedron(P, backend=backend, time_limit=time_limit)

    @classmethod
    def from_polyhedron(
        cls, P: Polyhedron, *, backend: BackendLike = None, time_limit: float | None = None
    ) -> "HybridZonotope":
        """Return a bounded polyhedron. Linear programs find the bounds that it does not state."""
        arrays.check_type(P, Polyhedron, "P")
        arguments.check_dimension(P.dim, "the polyhedron")
        return wrap(constructors.from_polyhedron(P, *arguments.solving(backend, time_limit)))

    @classmethod
    def union_of(cls, sets: Iterable["HybridZonotope"], sharp: bool = False) -> "HybridZonotope":
        """Return the union of one or more sets, of a size linear in theirs.

        If `sharp`, `relaxed()` is its convex hull, provided that holds for each operand. That
        helps a solver, and costs a generator and a constraint for each generator of theirs.
        """
        arrays.check_type(sharp, bool, "sharp")
        each = arguments.listed(sets, "sets")
        dim = _operand(each[0], "sets[0]").dim
        forms = [_operand(Z, f"sets[{k}]", dim) for k, Z in enumerate(each)]
        return wrap(unions.union(forms, sharp=sharp))

    @classmethod
    def from_piecewise_affine(
        cls, modes: Iterable[tuple["HybridZonotope", ArrayLike, ArrayLike]]
    ) -> "HybridZonotope":
        """Return the graph {(x, A x + b) : x ∈ region} of the modes (region, A, b).

        Where regions overlap, the graph has the values of each.
        """
        graphs: list[Form] = []
        inputs = outputs = None
        for k, mode in enumerate(arguments.listed(modes, "modes")):
            if not isinstance(mode, tuple | list) or len(mode) != 3:
                raise InputError(f"modes[{k}] is not a triple; expected (region, A, b)")
            region = _operand(mode[0], f"the region of modes[{k}]", inputs)
            A = arguments.linear_map(mode[1], f"A of modes[{k}]", outputs, region.dim)
            outputs, inputs = A.shape
            b = arrays.vector(mode[2], f"b of modes[{k}]", outputs)
            M = scipy.sparse.vstack(
                [scipy.sparse.eye_array(inputs), scipy.sparse.csr_array(A)], format="csr"
            )
            graphs.append(identities.affine(M, region, np.append(np.zeros(region.dim), b)))
        return wrap(unions.union(graphs))

    # Sizes and matrices

    @property
    def dim(self) -> int:
        """The dimension of the space that the set lies in."""
        return self._form.dim

    @property
    def n_continuous(self) -> int:
        """The number of continuous generators."""
        return self._form.n_continuous

    @property
    def n_binary(self) -> int:
        """The number of binary generators."""
        return self._form.n_binary

    @property
    def n_constraints(self) -> int:
        """The number of equality constraints."""
        return self._form.n_constraints

    @property
    def Gc(self) -> Sparse:
        """The continuous generators: read-only CSR, assembled on first use."""
        return blocks.assemble(self._form.image.Gc)

    @property
    def Gb(self) -> Sparse:
        """The binary generators: read-only CSR, assembled on first use."""
        return blocks.assemble(self._form.image.Gb)

    @property
    def c(self) -> Floats:
        """The centre, read-only."""
        return arrays.numbers(self._form.image.c, "c")

    @property
    def Ac(self) -> Sparse:
        """The constraints on the continuous factors: read-only CSR, assembled on first use."""
        return self._form.factors.matrix(self._form.factors.Ac)

    @property
    def Ab(self) -> Sparse:
        """The constraints on the binary factors: read-only CSR, assembled on first use."""
        return self._form.factors.matrix(self._form.factors.Ab)

    @property
    def b(self) -> Floats:
        """The right side of the constraints, read-only."""
        return arrays.numbers(self._form.factors.right_side(), "b")

    def to_zero_one(self) -> Matrices:
        """Return (Gc, Gb, c, Ac, Ab, b) for factors in [0, 1] and {0, 1}."""
        return constructors.to_zero_one(self._form)

    # Operations that need no solver

    def __rmatmul__(self, M: ArrayLike | Sparse) -> "HybridZonotope":
        """`M @ Z` is {M z : z ∈ Z}. A vector M is one row."""
        matrix = arguments.linear_map(M, "the matrix", None, self.dim)
        return wrap(identities.affine(matrix, self._form, np.zeros(matrix.shape[0])))

    def __mul__(self, factor: float) -> "HybridZonotope":
        """`a * Z` is {a z : z ∈ Z}, for a number a."""
        scale = arrays.vector(factor, "the factor", 1)[0]
        return self.__rmatmul__(scale * scipy.sparse.eye_array(self.dim))

    __rmul__ = __mul__

    def __neg__(self) -> "HybridZonotope":
        return self * -1.0

    def __add__(self, other: "HybridZonotope | ArrayLike") -> "HybridZonotope":
        """`Z + W` is the Minkowski sum {z + w : z ∈ Z, w ∈ W}; `Z + v` moves Z by a vector."""
        if isinstance(other, HybridZonotope | Polyhedron):
            return wrap(identities.minkowski_sum(self._form, self._beside(other)))
        return wrap(
            identities.affine(None, self._form, arrays.vector(other, "the shift", self.dim))
        )

    __radd__ = __add__

    def __sub__(self, shift: ArrayLike) -> "HybridZonotope":
        """`Z - v` moves Z by −v."""
        if isinstance(shift, HybridZonotope):
            raise InputError(
                "Z - W is ambiguous; use Z.difference(W), Z.pontryagin_difference(W) or Z + (-W)"
            )
        return self + -arrays.vector(shift, "the shift", self.dim)

    def __and__(self, other: "HybridZonotope | Polyhedron") -> "HybridZonotope":
        """`Z & W` is the intersection."""
        return self.intersection(other)

    __rand__ = __and__

    def __or__(self, other: "HybridZonotope") -> "HybridZonotope":
        """`Z | W` is the union."""
        return wrap(unions.union([self._form, self._beside(other)]))

    def intersection(
        self, other: "HybridZonotope | Polyhedron", R: ArrayLike | Sparse | None = None
    ) -> "HybridZonotope":
        """Return {z ∈ Z : R z ∈ other}. R defaults to the identity."""
        W = other if isinstance(other, Polyhedron) else _operand(other, "the other set")
        if R is None:
            arguments.check_same_dimension(W.dim, "the other set", self.dim)
        else:
            R = arguments.linear_map(R, "R", W.dim, self.dim)
        if isinstance(W, Polyhedron):
            return wrap(identities.cut(self._form, W, R))
        return wrap(identities.intersection(self._form, W, R))

    def halfspace_intersection(self, H: ArrayLike, h: ArrayLike) -> "HybridZonotope":
        """Return {z ∈ Z : H z ≤ h}, which may be empty."""
        return self & Polyhedron.from_halfspaces(H, h)

    def cartesian_product(self, other: "HybridZonotope") -> "HybridZonotope":
        """Return {(z, w) : z ∈ Z, w ∈ other}."""
        return wrap(identities.cartesian_product(self._form, _operand(other, "the other set")))

    def project(self, dims: int | Iterable[int]) -> "HybridZonotope":
        """Return these coordinates of every point, in this order."""
        return self.__rmatmul__(arguments.selection(dims, self.dim))

    def slice(self, dims: int | Iterable[int], values: ArrayLike) -> "HybridZonotope":
        """Return the points whose coordinates `dims` have these values.

        The result stays in the same space: `project` it to drop those coordinates.
        """
        R = arguments.selection(dims, self.dim)
        return self.intersection(self.from_point(arrays.vector(values, "values", R.shape[0])), R)

    def relaxed(self, keep: int = 0) -> "HybridZonotope":
        """Return an outer set, in which all binaries but the first `keep` range over [−1, 1].

        With none kept it is convex, but in general larger than `convex_hull`.
        """
        return wrap(identities.relaxed(self._form, arrays.whole(keep, "keep")))

    # Operations that may run a solver

    def difference(
        self,
        other: "HybridZonotope",
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        limit: int = DEFAULT_LIMIT,
        max_dimension: int = DEFAULT_MAX_DIMENSION,
    ) -> "HybridZonotope":
        """Return the closure of {z ∈ Z : z ∉ other}, so a cut's boundary stays."""
        budget = Budget.checked(backend, time_limit, limit, max_dimension)
        return wrap(differences.difference(self._form, self._beside(other), budget))

    def complement(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        limit: int = DEFAULT_LIMIT,
        max_dimension: int = DEFAULT_MAX_DIMENSION,
    ) -> "HybridZonotope":
        """Return the closure of the points of the box [lower, upper] that are not in the set."""
        box = _operand(self.from_box(lower, upper), "the box", self.dim)
        budget = Budget.checked(backend, time_limit, limit, max_dimension)
        return wrap(differences.difference(box, self._form, budget))

    def pontryagin_difference(
        self,
        other: "HybridZonotope",
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        limit: int = DEFAULT_LIMIT,
        max_dimension: int = DEFAULT_MAX_DIMENSION,
    ) -> "HybridZonotope":
        """Return {x : x + other ⊆ Z}. Neither set need be convex; `other` must not be empty."""
        budget = Budget.checked(backend, time_limit, limit, max_dimension)
        return wrap(erosion.pontryagin_difference(self._form, self._beside(other), budget))

    def convex_hull(
        self,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        limit: int = DEFAULT_LIMIT,
    ) -> "HybridZonotope":
        """Return the smallest convex set that holds this one. It has no binaries."""
        return wrap(convex.convex_hull(self._form, Budget.checked(backend, time_limit, limit)))

    def without_redundancy(
        self, *, backend: BackendLike = None, time_limit: float | None = None
    ) -> "HybridZonotope":
        """Return the same set with fewer generators and constraints, though maybe not fewest.

        This takes two linear programs for each factor, in each of a few passes.
        """
        return wrap(redundancy.without_redundancy(self._form, Budget.checked(backend, time_limit)))

    def simplified(
        self, *, backend: BackendLike = None, time_limit: float | None = None
    ) -> "HybridZonotope":
        """Return the same set, rebuilt from merged pieces where that makes no size larger.

        k pieces take ⌈log₂ k⌉ binaries. The set itself comes back if nothing smaller is found.
        """
        return self._or(simplified(self._form, Budget.checked(backend, time_limit)))

    def outer(
        self,
        n_binary: int | None = None,
        n_continuous: int | None = None,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
    ) -> "HybridZonotope":
        """Return a superset with at most these sizes; the set itself if it has no more.

        None is no limit, but binaries are never added. `InputError` is raised if `n_continuous` is
        less than the number of dimensions that the set spans.
        """
        binaries = self.n_binary if n_binary is None else arrays.whole(n_binary, "n_binary")
        size = None if n_continuous is None else arrays.whole(n_continuous, "n_continuous")
        return self._or(outer(self._form, binaries, size, Budget.checked(backend, time_limit)))

    def inner(
        self, n_binary: int, *, backend: BackendLike = None, time_limit: float | None = None
    ) -> "HybridZonotope":
        """Return a subset with at most `n_binary` binaries; the set itself if it has no more.

        It is a union of up to 2 ** `n_binary` large convex parts, and is empty only if the set is.
        """
        binaries = arrays.whole(n_binary, "n_binary")
        return self._or(inner(self._form, binaries, Budget.checked(backend, time_limit)))

    # Queries

    def is_empty(self, *, backend: BackendLike = None, time_limit: float | None = None) -> bool:
        """Say whether the set has no point."""
        return self.find_point(backend=backend, time_limit=time_limit) is None

    def find_point(
        self, *, backend: BackendLike = None, time_limit: float | None = None
    ) -> Floats | None:
        """Return a point of the set, or None if it is empty."""
        return answers.find_point(self._form, *arguments.solving(backend, time_limit))

    def minimum_norm(
        self, *, backend: BackendLike = None, time_limit: float | None = None
    ) -> float:
        """Return the least ‖ξc‖∞ that meets the constraints, or inf; above 1, the set is empty."""
        return answers.minimum_norm(self._form, *arguments.solving(backend, time_limit))

    def contains(
        self,
        point: ArrayLike,
        *,
        tolerance: float = MEMBERSHIP,
        backend: BackendLike = None,
        time_limit: float | None = None,
    ) -> bool:
        """Say whether the set has a point within `tolerance` of this one in every coordinate."""
        x, slack = arrays.vector(point, "point", self.dim), arguments.tolerance(tolerance)
        return answers.contains(self._form, x, slack, *arguments.solving(backend, time_limit))

    def __contains__(self, point: ArrayLike) -> bool:
        return self.contains(point)

    def support(
        self, direction: ArrayLike, *, backend: BackendLike = None, time_limit: float | None = None
    ) -> float:
        """Return the maximum of direction · z, erring upward; −inf if the set is empty."""
        row = arrays.vector(direction, "direction", self.dim)[None]
        return float(self.support_points(row, backend=backend, time_limit=time_limit)[0][0])

    def support_points(
        self, directions: ArrayLike, *, backend: BackendLike = None, time_limit: float | None = None
    ) -> tuple[Floats, Floats]:
        """Return the support value of each row, and as rows the points that attain them.

        For an empty set the values are −inf and the points NaN.
        """
        rows = np.atleast_2d(arrays.numbers(directions, "directions"))
        arrays.check_shape(rows.shape, "directions", None, self.dim)
        found = supports.extreme_points(self._form, rows, Budget.checked(backend, time_limit))
        return found or (np.full(len(rows), -np.inf), np.full(rows.shape, np.nan))

    def support_interval(
        self,
        direction: ArrayLike,
        gap: float = 0.0,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        workers: int = 1,
        executor: Executor | None = None,
    ) -> Interval:
        """Enclose the maximum of direction · z, with a `point` of the set that attains `lower`.

        It stops at the gap, at the time limit or in doubt, and raises for none of them. With no
        point `lower` is −inf, and for an empty set `upper` is too. Workers are as in `verify`.
        """
        known = Supports(arrays.vector(direction, "direction", self.dim)[None])
        gap, budget = arguments.tolerance(gap, "gap"), Budget.checked(backend, time_limit)
        with Workers(workers, executor) as pool:
            return supports.narrow(known, self._form, gap, budget, pool).interval(0)

    def bounding_box(
        self,
        gap: float = 0.0,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        workers: int = 1,
        executor: Executor | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the corners (lower, upper), erring outward; +inf and −inf if the set is empty.

        Each side may be `gap` too far out, which can save much time. Workers are as in `verify`.
        """
        gap, budget = arguments.tolerance(gap, "gap"), Budget.checked(backend, time_limit)
        with Workers(workers, executor) as pool:
            return supports.bounding_box(self._form, budget, gap, pool)

    def nearest_point(
        self,
        point: ArrayLike,
        norm: float = np.inf,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
    ) -> Floats | None:
        """Return a point of the set nearest to this one in the norm 1, 2 or inf; None if empty."""
        x, norm = arrays.vector(point, "point", self.dim), arguments.norm(norm, (1, 2, np.inf))
        if norm == 2:
            return minima.projection(self._form, x, Budget.checked(backend, time_limit))
        return answers.nearest_point(self._form, x, norm, *arguments.solving(backend, time_limit))

    def minimize(
        self,
        Q: ArrayLike | Sparse,
        q: ArrayLike | None = None,
        gap: float = 0.0,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
    ) -> Interval:
        """Enclose the least ½ zᵀQz + qᵀz, with a `point` of the set that attains `upper`.

        Q must be positive semidefinite. It stops at the gap, at the time limit or in doubt, and
        raises for none of them. With no point `upper` is inf, and for an empty set `lower` is too.
        """
        gap, budget = arguments.tolerance(gap, "gap"), Budget.checked(backend, time_limit)
        matrix = arguments.linear_map(Q, "Q", self.dim, self.dim)
        slope = np.zeros(self.dim) if q is None else arrays.vector(q, "q", self.dim)
        return minima.minimum(self._form, Quadratic.of(matrix, slope), gap, budget)

    def is_subset_of(
        self,
        other: "HybridZonotope",
        *,
        tolerance: float = MEMBERSHIP,
        backend: BackendLike = None,
        time_limit: float | None = None,
        limit: int = DEFAULT_LIMIT,
        max_dimension: int = DEFAULT_MAX_DIMENSION,
    ) -> bool:
        """Say whether every point of the set is in the other, to within `tolerance`."""
        W, slack = self._beside(other), arguments.tolerance(tolerance)
        budget = Budget.checked(backend, time_limit, limit, max_dimension)
        return differences.point_outside(self._form, W, slack, budget) is None

    def find_point_outside(
        self,
        other: "HybridZonotope",
        *,
        tolerance: float = MEMBERSHIP,
        backend: BackendLike = None,
        time_limit: float | None = None,
        limit: int = DEFAULT_LIMIT,
        max_dimension: int = DEFAULT_MAX_DIMENSION,
    ) -> Floats | None:
        """Return a point of the set farther than `tolerance` from the other; None for a subset."""
        W, slack = self._beside(other), arguments.tolerance(tolerance)
        budget = Budget.checked(backend, time_limit, limit, max_dimension)
        return differences.point_outside(self._form, W, slack, budget)

    def pieces(
        self,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        limit: int = DEFAULT_LIMIT,
        max_dimension: int = DEFAULT_MAX_DIMENSION,
    ) -> Sequence["HybridZonotope"]:
        """Return convex sets whose union is this one. They are found as they are read.

        Repeats are left out, and so are pieces that lie in another of a higher dimension; past
        `max_dimension` dimensions, some may stay. The time limit starts with this call.
        """
        budget = Budget.checked(backend, time_limit, limit, max_dimension)
        return Pieces(Enumeration(self._form, budget))

    def vertices(
        self,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        limit: int = DEFAULT_LIMIT,
        max_dimension: int = DEFAULT_MAX_DIMENSION,
    ) -> Floats:
        """Return the vertices of a set of one piece, as rows; in the plane, anticlockwise."""
        budget = Budget.checked(backend, time_limit, limit, max_dimension)
        return convex.vertices(self._form, budget)

    def halfspaces(
        self,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        limit: int = DEFAULT_LIMIT,
        max_dimension: int = DEFAULT_MAX_DIMENSION,
    ) -> tuple[Floats, Floats]:
        """Return H and h such that a convex set is {x : H x ≤ h}, with no row to spare.

        The rows of H have length 1. A flat set has pairs of opposite rows, and the empty one the
        single row 0 ≤ −1. A set that is not convex raises `InputError`.
        """
        return halfspaces(self._form, Budget.checked(backend, time_limit, limit, max_dimension))

    def volume(
        self,
        *,
        backend: BackendLike = None,
        time_limit: float | None = None,
        limit: int = DEFAULT_LIMIT,
        max_dimension: int = DEFAULT_MAX_DIMENSION,
    ) -> float:
        """Return the length, area or volume, with overlap counted once; 0 for a flat set."""
        budget = Budget.checked(backend, time_limit, limit, max_dimension)
        return volume.volume(self._form, budget)

    def estimate_volume(
        self,
        samples: int = 1000,
        *,
        seed: int | None = 0,
        backend: BackendLike = None,
        time_limit: float | None = None,
    ) -> VolumeEstimate:
        """Estimate the volume from the share of random points of the bounding box in the set."""
        count, budget = arrays.whole(samples, "samples", 1), Budget.checked(backend, time_limit)
        return volume.estimate_volume(self._form, count, arguments.generator(seed), budget)

    def sample(
        self,
        n: int,
        *,
        seed: int | None = 0,
        backend: BackendLike = None,
        time_limit: float | None = None,
    ) -> Floats:
        """Return n random points of the set, as rows. The seed None gives new ones each time.

        They are uniform on a box, and on a set of up to 1,000 pieces of up to 4 dimensions (on
        its pieces of the highest dimension). On other sets they are not.
        """
        count, budget = arrays.whole(n, "n"), Budget.checked(backend, time_limit)
        return sampling.sample(self._form, count, arguments.generator(seed), budget)

    # The programs behind the queries. Their first columns are ξc and (ξb + 1) / 2.

    def to_milp(self, direction: ArrayLike | None = None) -> MILPProblem:
        """Return the program that is feasible unless the set is empty.

        With a direction, its optimum is the support value.
        """
        if direction is None:
            return problems.emptiness_problem(problems.lifted(self._form))
        row = arrays.vector(direction, "direction", self.dim)
        return problems.support_problem(problems.lifted(self._form), row)

    def contains_milp(self, point: ArrayLike, *, tolerance: float = MEMBERSHIP) -> MILPProblem:
        """Return the program that is feasible if the set contains the point."""
        x, slack = arrays.vector(point, "point", self.dim), arguments.tolerance(tolerance)
        return problems.membership_problem(problems.lifted(self._form), x, slack)

    def nearest_point_milp(self, point: ArrayLike, norm: float = np.inf) -> MILPProblem:
        """Return the program whose optimum is the distance from the point to the set."""
        x = arrays.vector(point, "point", self.dim)
        return problems.nearest_point_problem(problems.lifted(self._form), x, arguments.norm(norm))

    def minimum_norm_milp(self) -> MILPProblem:
        """Return the program whose optimum is `minimum_norm`."""
        return problems.minimum_norm_problem(self._form)

    # Files and Python's protocols

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the set as `.npz`, ZonoOpt's `.json` or zonoLAB's `.mat`, by the extension."""
        from hz_engine.formats.sets import storage

        storage.save(self._form, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], name: str | None = None) -> "HybridZonotope":
        """Read a set. `name` chooses one from a file that holds several."""
        from hz_engine.formats.sets import storage

        return wrap(storage.load(path, name))

    def __reduce__(self) -> tuple[Any, ...]:
        from hz_engine.formats.sets import storage

        return _restore, (storage.flatten(self._form),)

    def __copy__(self) -> "HybridZonotope":
        return self

    def __deepcopy__(self, memo: object) -> "HybridZonotope":
        return self

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a HybridZonotope cannot be changed")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a HybridZonotope cannot be changed")

    def __repr__(self) -> str:
        return (
            f"<HybridZonotope: dim {self.dim}, {self.n_continuous} continuous, "
            f"{self.n_binary} binary, {self.n_constraints} constraints>"
        )

    def _or(self, form: Form) -> "HybridZonotope":
        return self if form is self._form else wrap(form)

    def _facts(self) -> dict[str, Any]:
        return {
            "dimensions": self.dim,
            "continuous generators": self.n_continuous,
            "binary generators": self.n_binary,
            "constraints": self.n_constraints,
        }

    def _beside(self, other: object) -> Form:
        return _operand(other, "the other set", self.dim)


class Pieces(LazySequence[HybridZonotope]):
    """The convex pieces of a set, found as they are read."""

    def __init__(self, enumeration: Enumeration) -> None:
        super().__init__(wrap(piece.form()) for piece in enumeration)
        self._enumeration = enumeration

    def __len__(self) -> int:
        self._enumeration.count_first()
        return super().__len__()


def wrap(form: Form) -> HybridZonotope:
    """Return the public face of a form. For this package's modules only."""
    result = object.__new__(HybridZonotope)
    object.__setattr__(result, "_form", form)
    return result


def unwrap(Z: HybridZonotope) -> Form:
    """Return the form behind a set. For this package's modules only."""
    return Z._form


def _operand(value: Any, name: str, dim: int | None = None) -> Form:
    arrays.check_type(value, HybridZonotope, name)
    if dim is not None:
        arguments.check_same_dimension(value.dim, name, dim)
    return unwrap(value)


def _restore(flat: Any) -> HybridZonotope:
    from hz_engine.formats.sets import storage

    return wrap(storage.restore(flat))
