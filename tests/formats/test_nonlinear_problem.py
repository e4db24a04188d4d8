import importlib.util
import math
import re

import numpy as np
import pytest

import hz_engine as hz
from tests.formats.fuzz import CHOOSING, SWINGING


@pytest.fixture
def load(tmp_path):
    np.savez(tmp_path / "valid.npz", W0=[[1, 2]], b0=[0])
    np.savez(tmp_path / "square.npz", W0=np.eye(2), b0=np.zeros(2))

    def read(text):
        (tmp_path / "p.toml").write_text(text.replace("valid.nnet", "valid.npz"), encoding="utf-8")
        return hz.load_problem(tmp_path / "p.toml")

    return read


def test_a_plant_in_continuous_time_is_read_with_its_sets(load):
    problem = load(SWINGING)
    loop = problem.system
    assert (loop.states, loop.inputs, loop.dt) == (("angle", "spin"), ("torque",), 0.1)
    assert loop.units == {"angle": "rad", "torque": "N m"}
    assert loop.controller([0.3, 1]) == pytest.approx(math.sin(0.3) + 1)
    assert problem.between_samples
    points = [0, 2], [0, 3], [-1.1, 0]
    assert [problem.safe.contains(x) for x in points] == [True, False, False]


def test_an_argmax_is_read_for_a_linear_plant(load):
    problem = load(CHOOSING)
    controller = problem.system.controller
    assert controller.actions.tolist() == [[-1], [0.75]]
    assert controller([[0, 1], [0, 3], [1, 0]]).tolist() == [[0.75], [0], [-1]]
    assert (problem.horizon, problem.steps) == (math.inf, (2, math.inf))
    assert problem.between_samples


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (SWINGING, "- drag", "- darg", "derivative.spin: at character 23 of"),
        (SWINGING, 'angle = "spin"', 'angel = "spin"', "did you mean `angle`?"),
        (SWINGING, 'angle = "spin"\n', "", "no expression for the state `angle`"),
        (SWINGING, "dt = 0.1\n", "", "`derivative` needs `dt`"),
        (SWINGING, "plant.derivative", "plant.next", "`dt` goes with `derivative` only"),
        (SWINGING, "dt = 0.1", "dt = 0.1\nA = 1", "both `A` and"),
        (SWINGING, "noise = { lower = -0.1, upper = 0.1 }", "", "needs both `disturbances`"),
        (SWINGING, '["gust"]', '["spin"]', "`spin` is given 2 times"),
        (SWINGING, '["torque"]', '"torque"', "inputs must be a list"),
        (SWINGING, '["torque"]', '["torque", "other"]', "the plant has 2 inputs"),
        (SWINGING, 'angle = "rad"', 'Angle = "rad"', "did you mean `angle`?"),
        (SWINGING, '"spin / 2"', '"drag"', "observation[1]: at character 1"),
        (SWINGING, ', "spin / 2"', "", "observation has 1 entries"),
        (SWINGING, "observation", "d = 1\nobservation", "takes the place of `C` and `d`"),
        (SWINGING, "energy <=", "energie <=", "sets.safe: where[0]: at character 1"),
        (SWINGING, "horizon = 3", "horizon = 3\nbetween_samples = false", "always checked"),
        (SWINGING, "horizon = 3", "horizon = -inf", "expected a whole number"),
        (CHOOSING, "dt = 0.5\n", "", "between_samples needs a plant in continuous time"),
        (CHOOSING, "= true", '= "yes"', "expected true or false"),
        (CHOOSING, "unsafe =", "goal =", "horizon = inf has none"),
        (CHOOSING, 'states = ["x", "v"]', 'states = ["x"]', "states has 1 entries; expected 2"),
        (CHOOSING, 'states = ["x", "v"]\n', "", "needs the states' names"),
        (CHOOSING, '["m", "m/s"]', '["m"]', "units has 1 entries"),
        (CHOOSING, 'select = "argmax"\n', "", 'needs select = "argmax"'),
        (CHOOSING, '"argmax"', '"argmin"', 'expected "argmax"'),
        (CHOOSING, "select", "scale = 2\nselect", "both `select` and `scale`"),
        (CHOOSING, "\nprevious = 1", "", "give `previous`"),
        (CHOOSING, "\nprevious = 1", "\nprevious = 2", "from 0 to 1"),
        (CHOOSING, '"g / 4"', '"v / 4"', "actions[1] depends on the state"),
        (CHOOSING, "[[-1], ", "[[-1], [0], ", "one for each of the 3 actions"),
        (CHOOSING, "input = [0]", "input = [0, 0]", "overrides[0].input has 2 entries"),
        (CHOOSING, "action = 1", "acton = 1", "did you mean `action`?"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named(load, text, old, new, message):
    assert old in text
    with pytest.raises(hz.InputError, match=f"p.toml: .*{re.escape(message)}"):
        load(text.replace(old, new))


@pytest.mark.parametrize("name", ["acc", "unicycle", "vcas-worst-19", "mountain-car"])
def test_a_benchmark_follows_its_reference_simulator(shared, name):
    pytest.importorskip("onnxruntime")
    spec = importlib.util.spec_from_file_location("reference", shared / "nonlinear" / "simulate.py")
    spec.loader.exec_module(reference := importlib.util.module_from_spec(spec))
    problem = hz.load_problem(path := shared / "nonlinear" / f"{name}.toml")
    run = hz.simulate(problem.system, problem.initial, problem.horizon, 1)
    noise = None if run.process_noise is None else run.process_noise[0]
    # The reference runs its networks in float32.
    expected = reference.trajectory(path, run.states[0, 0], noise)
    assert run.states[0] == pytest.approx(expected, abs=4e-5)
