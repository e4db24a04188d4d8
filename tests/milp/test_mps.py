"""Each solver's own reader must solve an exported file to the known answer."""

import subprocess
import sys

import numpy as np
import pytest

from hz_engine.errors import InputError
from hz_engine.milp import MILPProblem

INF = np.inf
READERS = {
    "highs": "import highspy; m = highspy.Highs(); m.readModel(path); m.run();"
    "value = m.getObjectiveValue()",
    "scip": "import pyscipopt; m = pyscipopt.Model(); m.readProblem(path); m.optimize();"
    "value = m.getObjVal()",
    "gurobi": "import gurobipy; m = gurobipy.read(path); m.optimize(); value = m.ObjVal",
    "cbc": "import mip; m = mip.Model(solver_name='CBC'); m.read(path); m.optimize();"
    "value = m.objective_value",
}


def varied(sign):
    """x0 whole and above 1, x1 free, x2 negative, x3 fixed, x4 in no row, x5 whole and free."""
    A = np.zeros((5, 6))
    A[0, 0], A[1, :2], A[3, 2], A[4, 5] = 2, [1, 1], 1, 1
    return MILPProblem(
        A,
        [3, 1 / 3, -1, -INF, -3.5],
        [15, 1 / 3, 1, INF, INF],
        [0, -INF, -INF, 2.5, -4, -INF],
        [INF, INF, -2, 2.5, -1, INF],
        [1, 0, 0, 0, 0, 1],
        sign * np.array([1, -1, 1, 2, 0, -1]),
        maximize=sign > 0,
    )


def test_own_readers_agree(backend, tmp_path):
    best = 7 + (7 - 1 / 3) - 2 + 5 + 3
    cases = [
        (varied(1), best),
        (varied(-1), -best),
        (varied(-1).relaxed(), -best - 1.5),
        (MILPProblem([[1, 1]], 1.5, 3, 0, 1, True), 0),
    ]
    paths = [tmp_path / f"{k}.mps" for k in range(len(cases))]
    for (problem, _), path in zip(cases, paths, strict=True):
        problem.write_mps(path)
    code = (
        f"import sys\nfor path in sys.argv[1:]: {READERS[backend]};"
        "open(path + '.txt', 'w').write(repr(value))"
    )
    subprocess.run([sys.executable, "-c", code, *paths], check=True, capture_output=True)
    values = [float(path.with_suffix(".mps.txt").read_text()) for path in paths]
    assert values == pytest.approx([value for _, value in cases], abs=1e-12)


def test_a_missing_folder_is_one_clear_error(tmp_path):
    with pytest.raises(InputError, match=r"model\.mps: cannot be written"):
        varied(1).write_mps(tmp_path / "absent" / "model.mps")
