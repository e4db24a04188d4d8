from xml.etree import ElementTree

import numpy as np

from hz_engine import Polyhedron, Problem, backward_sets, simulate, verify
from hz_engine.milp import MILPProblem
from hz_engine.search import branch_and_bound
from tests.loops import box, double_integrator

START = box([-1, 0], [1, 2])


def rows(value):
    """The text of each row's cells. Parsing shows that the markup is well formed."""
    found = ElementTree.fromstring(value._repr_html_()).iter("tr")
    return [["".join(cell.itertext()) for cell in row] for row in found]


def test_sets_show_their_sizes_with_no_solver(monkeypatch):
    sets = backward_sets(double_integrator(), START, box([-8, -6], [8, 6]), 100)
    monkeypatch.delattr(MILPProblem, "load")
    monkeypatch.delattr(branch_and_bound, "search")
    assert ["binary generators", str(sets[9].n_binary)] in rows(sets[9])
    shown = rows(sets)
    assert shown[0] == ["kind", "exact backward sets"]
    assert len(shown) < 30 and shown[-1][:2] == ["100", str(sets[100].n_continuous)]
    assert ["1", "-inf", "3.0"] in rows(Polyhedron.from_box([0, -np.inf], [1, 3]))


def test_a_verdict_shows_its_counterexample_and_names_stay_text():
    system = double_integrator(states=["<b>&", "$v$"], units=["m", "</td>"])
    result = verify(Problem(system, 3, initial=START, unsafe=box([2, -9], [9, 9])))
    shown = rows(result)
    assert shown[0] == ["verdict", "unsafe"]
    assert ["step", "<b>& [m]", "$v$ [</td>]", "u0"] in shown


def test_large_arrays_show_their_shapes():
    assert rows(simulate(double_integrator(), START, 4, 50))[0] == ["states", "50 × 5 × 2 numbers"]
