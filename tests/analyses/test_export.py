import os
import subprocess
import sys

import highspy
import pyscipopt
import pytest

from hz_engine import InputError, MILPProblem, Polyhedron, Problem, export_mps
from tests.loops import box, double_integrator

START = box([2.9, 1.9], [3, 2])
# Under full braking the position is at most 3, 4.5, 5, 4.5 at steps 0 to 3.
PROBLEM = Problem(
    double_integrator(), 3, initial=START, unsafe=Polyhedron.from_halfspaces([-1, 0], -4.9)
)


def feasible_for_highs(path):
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(str(path))
    solver.run()
    return solver.getModelStatus() == highspy.HighsModelStatus.kOptimal


def feasible_for_scip(path):
    solver = pyscipopt.Model()
    solver.hideOutput()
    solver.readProblem(str(path))
    solver.optimize()
    return solver.getStatus() == "optimal"


@pytest.mark.parametrize("feasible", [feasible_for_highs, feasible_for_scip])
@pytest.mark.parametrize("method", ["auto", "milp", "paper"])
def test_the_solvers_own_readers_find_the_unsafe_step(tmp_path, method, feasible):
    paths = export_mps(PROBLEM, tmp_path / "new", method=method)
    assert [path.name for path in paths] == [f"step-{t}.mps" for t in range(4)]
    assert [feasible(path) for path in paths] == [False, False, True, False]


def test_the_relaxation_has_no_integers(tmp_path):
    last = [export_mps(PROBLEM, tmp_path / m, method=m)[-1] for m in ("paper", "relaxed")]
    assert ["MARKER" in path.read_text() for path in last] == [True, False]


def test_files_of_two_exports_are_never_mixed(tmp_path):
    export_mps(PROBLEM, tmp_path)
    with pytest.raises(InputError, match="already holds step-"):
        export_mps(PROBLEM, tmp_path)


@pytest.mark.parametrize("error", [KeyboardInterrupt, InputError, MemoryError])
def test_an_export_that_fails_leaves_only_what_was_there(tmp_path, monkeypatch, error):
    write = MILPProblem.write_mps

    def failing(self, path):
        if path.name.startswith("step-2"):
            raise error
        write(self, path)

    (notes := tmp_path / "notes.txt").touch()
    monkeypatch.setattr(MILPProblem, "write_mps", failing)
    with pytest.raises(error):
        export_mps(PROBLEM, tmp_path)
    assert list(tmp_path.iterdir()) == [notes]
    monkeypatch.undo()
    assert {*export_mps(PROBLEM, tmp_path), notes} == set(tmp_path.iterdir())


def test_an_export_that_is_killed_says_so_and_is_never_added_to(tmp_path):
    code = f"""if True:
        import os
        from tests.analyses.test_export import PROBLEM, MILPProblem, export_mps

        write = MILPProblem.write_mps
        MILPProblem.write_mps = lambda self, to: os._exit(9) if "-2" in to.name else write(self, to)
        export_mps(PROBLEM, {os.fspath(tmp_path)!r})
    """
    assert subprocess.run([sys.executable, "-c", code]).returncode == 9
    left = sorted(file.name for file in tmp_path.iterdir())
    assert left == ["INCOMPLETE.txt", "step-0.mps.part", "step-1.mps.part"]
    with pytest.raises(InputError, match=r"INCOMPLETE\.txt.*killed"):
        export_mps(PROBLEM, tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == left
