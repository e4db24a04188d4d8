"""Assertions on sets."""

from hz_engine.deadline import Deadline
from hz_engine.milp import BackendLike
from hz_engine.numerics import arrays
from hz_engine.numerics.tolerances import MEMBERSHIP
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.sets.pieces.leaves import DEFAULT_LIMIT, DEFAULT_MAX_DIMENSION


def assert_sets_equal(
    first: HybridZonotope,
    second: HybridZonotope,
    *,
    tolerance: float = MEMBERSHIP,
    backend: BackendLike = None,
    time_limit: float | None = None,
    limit: int = DEFAULT_LIMIT,
    max_dimension: int = DEFAULT_MAX_DIMENSION,
) -> None:
    """Raise `AssertionError`, with a point that shows it, unless the two are the same set.

    Each must lie within `tolerance` of the other. Their convex pieces are compared, not samples,
    so a solver may run. The keywords and the other errors are those of `is_subset_of`.
    """
    __tracebackhide__ = True
    arrays.check_type(first, HybridZonotope, "first")
    arrays.check_type(second, HybridZonotope, "second")
    if first.dim != second.dim:
        raise AssertionError(f"the sets differ in dimension: {first.dim} and {second.dim}")
    deadline = Deadline.after(time_limit)
    for Z, W, where in (
        (first, second, "in the first set but not in the second"),
        (second, first, "in the second set but not in the first"),
    ):
        point = Z.find_point_outside(
            W,
            tolerance=tolerance,
            backend=backend,
            time_limit=deadline.remaining,
            limit=limit,
            max_dimension=max_dimension,
        )
        if point is not None:
            raise AssertionError(
                f"the sets differ: {point.tolist()} is {where} (tolerance {tolerance:g})\n"
                f"first:  {first!r}\nsecond: {second!r}"
            )
