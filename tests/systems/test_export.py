import highspy
import pyscipopt
import pytest

from hz_engine import InputError, Polyhedron, Problem, export_mps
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
