"""The reachable sets of a problem file."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hz_engine.systems.problem import Problem
    from hz_engine.systems.reach import ReachableSets


def reachable(
    problem: "Problem", kind: str, steps: int | None = None, encoding: str = "compact"
) -> "ReachableSets":
    """Return the "forward" or "backward" sets of a problem that has what they need."""
    from hz_engine.systems.reach import backward_sets, forward_sets

    steps = problem.horizon if steps is None else steps
    if kind == "forward":
        assert problem.initial is not None
        return forward_sets(problem.system, problem.initial, steps, encoding)
    assert problem.unsafe is not None
    assert problem.domain is not None
    return backward_sets(problem.system, problem.unsafe, problem.domain, steps, encoding)
