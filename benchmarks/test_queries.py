"""Is Pₜ ∩ X₀ empty? By the search, and by each solver on the bare matrices.

Gurobi is left out: its free licence does not allow published timings.
"""

import pytest

from benchmarks.models import bare, example
from hz_engine import UndecidedError, available_backends, backward_sets


@pytest.mark.parametrize("steps", [1, *(pytest.param(t, marks=pytest.mark.full) for t in (3, 5))])
@pytest.mark.parametrize("encoding", ["paper", "compact"])
@pytest.mark.parametrize("tool", ["search", "highs", "scip", "cbc"])
def test_emptiness(record, tool, encoding, steps, limit):
    if any(each.name == tool and not each.available for each in available_backends()):
        pytest.skip(f"{tool} is not installed")
    p = example("double-integrator")
    Z = backward_sets(p.system, p.target, p.domain, steps, encoding)[steps] & p.initial
    backend = None if tool == "search" else tool
    if backend:
        Z = bare(Z)

    def work():
        try:
            assert Z.is_empty(backend=backend, time_limit=limit)
        except UndecidedError:
            return {"verdict": "unknown"}
        return {"verdict": "empty"}

    record.repeat(work, 3, tool=tool, encoding=encoding, steps=steps, limit=limit)
    assert steps > 1 or record.facts["verdict"] == "empty"
