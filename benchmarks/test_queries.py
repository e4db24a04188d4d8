"""Is Pₜ ∩ X₀ empty? By the search, and by each solver on the bare matrices.

Gurobi is left out: its free licence does not allow published timings.
"""

import pytest

from benchmarks.models import example
from benchmarks.processes import TIME_LIMIT
from hz_engine import HybridZonotope, UndecidedError, available_backends, backward_sets


@pytest.mark.parametrize("steps", [1, *(pytest.param(t, marks=pytest.mark.full) for t in (3, 5))])
@pytest.mark.parametrize("encoding", ["paper", "compact"])
@pytest.mark.parametrize("tool", ["search", "highs", "scip", "cbc"])
def test_emptiness(record, tool, encoding, steps):
    if any(each.name == tool and not each.available for each in available_backends()):
        pytest.skip(f"{tool} is not installed")
    p = example("double-integrator")
    Z = backward_sets(p.system, p.target, p.domain, steps, encoding)[steps] & p.initial
    backend = None if tool == "search" else tool
    if backend:
        Z = HybridZonotope(Z.Gc, Z.Gb, Z.c, Z.Ac, Z.Ab, Z.b)

    def work():
        try:
            assert Z.is_empty(backend=backend, time_limit=TIME_LIMIT)
        except UndecidedError:
            return {"verdict": "unknown"}
        return {"verdict": "empty"}

    record.repeat(work, 3, tool=tool, encoding=encoding, steps=steps)
    assert steps > 1 or record.facts["verdict"] == "empty"
