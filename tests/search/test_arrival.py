"""No run arrives after the step that a proof of `reach` gives, whichever strategy found it."""

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.deadline import NEVER
from hz_engine.model.lifting import augmented
from hz_engine.programs.steps import hull
from hz_engine.reach.sweep import Sweep
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies.basin_tree import basins_of
from hz_engine.search.strategies.box_tree import BoxTree
from hz_engine.search.strategies.graph_tree import GraphTree
from tests.loops import queries_of

box = hz.Polyhedron.from_box
HOME, HORIZON = box([-0.01], [0.01]), 60


def loop(law):
    return hz.ClosedLoop(hz.NonlinearPlant(["x"], [], next=[law]))


def latest(system, starts):
    states = np.array(starts)[:, None]
    for step in range(HORIZON):
        if not len(states := states[np.abs(states[:, 0]) > 0.01]):
            return step
        states = system.step(states)
    return np.inf


def asked(system, initial=None):
    return hz.Problem(system, HORIZON, initial=initial or box([1], [2]), reach=HOME)


@pytest.mark.parametrize(
    ("kind", "kick", "slowest"),
    [(BoxTree, 0, 11), (BoxTree, -50, 18), (GraphTree, 0, 11), (GraphTree, 0.7, 12)],
)
def test_a_thin_strip_of_late_runs_counts(kind, kick, slowest):
    system = loop(f"0.6 * x + {kick} * max(0, 1 - 1000 * abs(x - 1.971))")
    (query,) = queries_of(augmented(asked(system)))
    tree = kind(query, Incumbent.of(query))
    while tree.busy and tree.nodes < 20_000:
        tree.round(NEVER)
    assert tree.proved > HORIZON and tree.best.doubt is None
    assert slowest == latest(system, [1, 1.971, 2])
    assert slowest <= tree.arrived_by() <= (HORIZON if kick and kind is BoxTree else slowest + 8)


def test_a_set_that_retires_in_a_basin_has_not_arrived_yet():
    system = loop("0.8 * sin(x)")
    (query,) = queries_of(augmented(asked(system, box([0.3], [0.31]))))
    sweep, source = Sweep(query), hull(query.source)
    sweep.basins = basins_of(query, 1.0, NEVER)
    assert sweep.basins and sweep(source.lower[None], source.upper[None], 0.0, NEVER).bounds < 0
    assert latest(system, [0.31]) <= sweep.arrived_by < 25


def test_the_slowest_member_of_a_union_counts():
    system, starts = loop("0.5 * x"), [box([1], [1.1]), box([30], [31]), box([2], [2.1])]
    assert hz.verify(asked(system, starts)).arrived_by == latest(system, [31])
    assert hz.verify(hz.Problem(system, 11, initial=starts, reach=HOME)).arrived_by is None
