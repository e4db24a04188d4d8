import json

import pytest

from hz_engine import backward_sets, load_problem, verify

ORIGINALS = {
    "double-integrator": "nfl_veripy/DoubleIntegrator_default/model.h5",
    "pendulum": "Neural-Network-Reach/NN_params_pendulum.mat",
}


@pytest.mark.parametrize("name", ORIGINALS)
def test_the_authors_own_files_give_the_reference_results(shared, tmp_path, name):
    expected = json.loads((shared / "problems/expected.json").read_text())[name]
    text = (shared / f"problems/{name}.toml").read_text()
    original = (shared / "formats" / ORIGINALS[name]).as_posix()
    assert f"../networks/{name}.onnx" in text
    (tmp_path / "p.toml").write_text(text.replace(f"../networks/{name}.onnx", original))
    problem = load_problem(tmp_path / "p.toml")
    assert verify(problem).verdict == expected["verdict"]
    sets = backward_sets(problem.system, problem.target, problem.domain, problem.horizon)
    areas = [outline.volume for outline in sets.outlines()]
    assert areas == pytest.approx(expected["backward_areas"], rel=1e-5)
