"""Building and assembling the same sets here and in ZonoOpt, with α = β = 100 in both."""

import importlib

import pytest

from benchmarks.models import SQUARE, assembled, deep_network, example, sizes
from hz_engine import HybridZonotope, backward_sets, graph

pytestmark = [pytest.mark.full, pytest.mark.parametrize("tool", ["hz-engine", "ZonoOpt"])]
BOUND = 100.0


def compare(record, tool, work, ours, theirs):
    def here():
        Z = ours()
        assembled(Z)
        return {"sizes": sizes(Z)}

    if tool == "ZonoOpt":
        pytest.importorskip("zonoopt")
        zono = importlib.import_module("benchmarks.peers.zono")
        record.repeat(lambda: {"sizes": zono.sizes(theirs(zono))}, 5, tool=tool, work=work)
    else:
        record.repeat(here, 9, tool=tool, work=work)
    assert record.facts["sizes"] == sizes(ours())


@pytest.mark.parametrize("steps", [50, 500])
def test_backward_sets(record, tool, steps):
    p = example("pendulum")
    compare(
        record,
        tool,
        f"pendulum: {steps} backward sets, the last assembled",
        lambda: backward_sets(
            p.system, p.target, p.domain, steps, "paper", alpha=BOUND, beta=BOUND
        )[-1],
        lambda zono: zono.backward(p.system.plant, p.target, p.domain, steps, BOUND),
    )


def test_deep_graph(record, tool):
    network = deep_network(100, 100)
    compare(
        record,
        tool,
        "graph of 100 layers of 100 neurons, assembled",
        lambda: graph(network, SQUARE, "paper", alpha=BOUND, beta=BOUND),
        lambda zono: zono.graph(network, SQUARE, BOUND),
    )


def test_both_build_the_same_set(tool):
    pytest.importorskip("zonoopt")
    zono, p = importlib.import_module("benchmarks.peers.zono"), example("pendulum")
    expected = backward_sets(p.system, p.target, p.domain, 1)[1].volume()
    if tool == "ZonoOpt":
        Z = zono.backward(p.system.plant, p.target, p.domain, 1, BOUND)
        matrices = Z.get_Gc(), Z.get_Gb(), Z.get_c(), Z.get_Ac(), Z.get_Ab(), Z.get_b()
    else:
        Z = backward_sets(p.system, p.target, p.domain, 1, "paper", alpha=BOUND, beta=BOUND)[1]
        matrices = Z.Gc, Z.Gb, Z.c, Z.Ac, Z.Ab, Z.b
    assert HybridZonotope(*matrices).volume() == pytest.approx(expected)
