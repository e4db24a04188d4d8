import sys

import pytest

from hz_engine.errors import BackendError
from hz_engine.milp import MILPProblem, available_backends, find_backend


def test_all_four_work_and_one_is_the_default():
    found = available_backends()
    assert {b.name for b in found if b.available and b.version} >= {
        "highs",
        "scip",
        "gurobi",
        "cbc",
    }
    assert [b.name for b in found if b.default] == [find_backend().name]


def test_an_unknown_name_lists_the_choices():
    with pytest.raises(BackendError, match=r"'cplex'.*cbc, gurobi"):
        find_backend("cplex")


@pytest.mark.parametrize(("name", "module"), [("gurobi", "gurobipy"), ("cbc", "mip")])
def test_a_missing_solver_names_its_extra(name, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    command = f'pip install ".[{name}]"'
    assert [b.install for b in available_backends() if not b.available] == [command]
    with pytest.raises(BackendError, match="not installed") as caught:
        MILPProblem([[1]], 0, 1, 0, 1).solve(name)
    assert command in str(caught.value)


def test_plug_ins_are_found_and_a_broken_one_hides_nothing(tmp_path, monkeypatch):
    (tmp_path / "my_plug.py").write_text(
        "from hz_backends.highs import HighsBackend\nclass Mine(HighsBackend):\n    name = 'mine'\n"
    )
    (folder := tmp_path / "my_plug-1.dist-info").mkdir()
    (folder / "METADATA").write_text("Name: my-plug\nVersion: 1\n")
    (folder / "entry_points.txt").write_text(
        "[hz_engine.backends]\nmine = my_plug:Mine\nbroken = my_plug:Absent\n"
    )
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        result = MILPProblem([[2]], 1, 9, 0, 9, True, 1).solve("mine")
        assert (result.backend, result.objective) == ("mine", 1)
        assert [b.name for b in available_backends() if not b.available] == ["broken"]
    assert "mine" not in [b.name for b in available_backends()]
