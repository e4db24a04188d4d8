"""A controller that is right in real numbers and wrong in float32 is never called safe."""

import math
import pickle

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.analyses.question import Question
from hz_engine.deadline import NEVER
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.reach.abstraction.domain import CellDomain
from hz_engine.reach.relaxation import Relaxation
from hz_engine.sets.pieces.leaves import Budget

box = hz.HybridZonotope.from_box
#: It gives −x as the difference of two neurons near 10,000, where float32 has steps of 2⁻¹⁰.
CANCELS = hz.Network([[[1], [0]], [[-1, 1]]], [[1e4, 1e4], [0]])
STARTS = np.linspace(0, 1, 4097, dtype=np.float32)
MISSES = STARTS + (np.float32(1e4) - (STARTS + np.float32(1e4)))
#: The farthest from 0 that a step of x + u leaves a start.
WORST = float(np.abs(MISSES).max())
ADDS = hz.LinearPlant([[1]], [[1]])


def formulas(**law):
    return hz.NonlinearPlant(["x"], ["u"], **law)


def problem_of(kind, limit, precision="float32"):
    """Return a problem in which the state is 0 at the end, but for the network's rounding."""
    plant, law, horizon, options = ADDS, {"network": CANCELS}, 1, {}
    if kind == "formula":
        plant = formulas(next={"x": "sinh(x + u)"})
    elif kind == "flow":
        plant = formulas(derivative={"x": "u"}, dt=1)
    elif kind == "between":
        plant = hz.LinearPlant.from_continuous([[0]], [[1]], dt=1)
        options = {"between_samples": True}
    elif kind == "observation":
        plant, law["observation"] = formulas(next={"x": "x + u"}), ["max(x, -5)"]
    elif kind == "scale":
        law |= {"C": [[0.01]], "scale": 100}
    elif kind == "delay":
        law["delay"], horizon = 1, 2
    elif kind == "memory":
        # It remembers −x, and applies that a step later.
        weights = [[[1, 0], [0, 0], [0, 1], [0, -1]], [[0, 0, 1, -1], [-1, 1, 0, 0]]]
        law, horizon = {"network": hz.Network(weights, [[1e4, 1e4, 0, 0], [0, 0]]), "memory": 1}, 2
    loop = hz.ClosedLoop(plant, hz.Controller(**law, precision=precision))
    ends = box([-limit], [limit])
    if kind == "forever":
        return hz.Problem(loop, math.inf, initial=box([0], [1]), safe=ends, steps=(1, math.inf))
    if kind == "reach":
        return hz.Problem(loop, 1, initial=box([0.5], [1]), reach=ends)
    return hz.Problem(loop, horizon, initial=box([0], [1]), goal=ends, **options)


KINDS = ["linear", "formula", "flow", "between", "observation", "delay", "memory", "reach"]


@pytest.mark.parametrize("kind", [*KINDS, "scale", "forever"])
def test_a_violation_by_rounding_alone_is_never_denied(kind):
    gain = 100 if kind == "scale" else 1
    near = 0.99 * gain * WORST
    assert hz.verify(problem_of(kind, near, None)).verdict == "safe"
    found = hz.verify(problem_of(kind, near), time_limit=1 if kind == "forever" else None)
    assert found.verdict == "unknown" and (kind == "forever" or "float32" in found.reason)
    found = hz.verify(pickle.loads(pickle.dumps(problem_of(kind, 0.05 * gain))))
    assert found.verdict == "safe" and "float32" in found.covers


def test_a_margin_holds_the_rounding_and_ends():
    found = hz.margin(problem_of("linear", 0.05))
    assert 0.02 < found.lower <= 0.05 - WORST and found.upper == pytest.approx(0.05)
    assert "float32" in found.reason


def test_starts_that_rounding_may_move_are_on_neither_side():
    loop = hz.ClosedLoop(hz.LinearPlant([[2]], [[1]]), hz.Controller(CANCELS, precision="float32"))
    found = hz.classify_starts(hz.Problem(loop, 1, initial=box([0], [1]), goal=box([-1], [0.5003])))
    assert 0.45 < found.safe_share < 0.5003 - WORST and 0.45 < found.unsafe_share < 0.4997 - WORST


def test_a_relaxation_and_cells_hold_the_rounding():
    (query,) = Question.of(
        Approximation(problem_of("linear", 0.05), Side.OUTER, Budget(None, NEVER))
    ).queries
    # A wide range of states makes the loop nearly linear.
    (relaxation := Relaxation(query)).fit(np.array([[0.0], [100.0]]), NEVER)
    assert WORST < relaxation._step(NEVER)[0].remainder.item() < 0.05
    starts = TaylorModels.of_intervals(*[STARTS[::64, None].astype(float)] * 2)
    domain = CellDomain(query, 0.0, None, np.ones(1), {})
    assert (domain._policy(starts, query.dynamics.policies[0])[0].radius > WORST).all()


@pytest.mark.parametrize("plant", [ADDS, formulas(derivative={"x": "u"}, dt=1)])
def test_an_argmax_may_take_an_action_that_is_nearly_the_best(plant):
    def verdict(least, precision):
        # The scores are 10,000 and 10,000 + x, and a tie goes to the first.
        scores = hz.Network([[[0], [1]]], [[1e4, 1e4]])
        loop = hz.ClosedLoop(plant, hz.ArgmaxController(scores, [9, 0], precision=precision))
        return hz.verify(hz.Problem(loop, 1, initial=box([least], [1]), safe=box([0], [2]))).verdict

    assert np.float32(1e4) + np.float32(4e-4) == np.float32(1e4)
    assert [verdict(4e-4, None), verdict(4e-4, "float32")] == ["safe", "unknown"]
    assert [verdict(0.05, "float32"), verdict(-0.5, "float32")] == ["safe", "unsafe"]


@pytest.mark.parametrize("plant", [ADDS, formulas(derivative={"x": "u"}, dt=1)])
def test_a_counterexample_is_one_in_float32_too(plant):
    def verdict(top, precision):
        loop = hz.ClosedLoop(plant, hz.Controller(CANCELS, scale=-1, precision=precision))
        start, goal = box([2e-4], [3e-4]), box([-1], [top])
        return hz.verify(hz.Problem(loop, 1, initial=start, goal=goal)).verdict

    # The state doubles in real numbers. In float32 the network gives 0.
    assert [verdict(3.5e-4, None), verdict(3.5e-4, "float32")] == ["unsafe", "unknown"]
    assert verdict(-0.5, "float32") == "unsafe"


def test_a_file_covers_the_layers_that_its_reader_merges(tmp_path):
    layers = {"W0": [[1]], "b0": [1e4], "W1": [[-1]], "b1": [1e4]}
    np.savez(tmp_path / "net.npz", **layers, activations=["linear", "linear"])
    verdicts = []
    for limit in (0.99 * WORST, 0.05):
        (tmp_path / "loop.toml").write_text(
            f"""horizon = 1
            plant = {{ A = [[1]], B = [1] }}
            controller = {{ network = "net.npz", precision = "float32" }}
            sets.initial = {{ lower = [0], upper = [1] }}
            sets.goal = {{ lower = [{-limit}], upper = [{limit}] }}"""
        )
        problem = hz.load_problem(tmp_path / "loop.toml")
        assert not problem.system.controller.network.biases[0].any()
        verdicts.append(hz.verify(problem).verdict)
    assert verdicts == ["unknown", "safe"]


def test_what_cannot_cover_it_says_so():
    problem, named = problem_of("linear", 0.05), {"networks": {"f": CANCELS}, "states": ["x"]}
    seeing = hz.Controller(CANCELS, observation=["f(x)"], precision="float32")
    rule = hz.Override([0], where=["f(x) <= 0"])
    two = hz.Network([[[1], [2]]], [[0, 0]])
    choosing = hz.ArgmaxController(two, [0, 1], overrides=[rule], precision="float32")
    for call, message in [
        (lambda: hz.verify(problem, method="milp"), "float32"),
        (lambda: hz.verify(problem, confirm="highs"), "float32"),
        (lambda: hz.forward_sets(problem.system, problem.initial, 1), "float32"),
        (lambda: hz.backward_sets(problem.system, problem.goal, problem.initial, 1), "float32"),
        (lambda: hz.Controller(CANCELS, precision="float16"), 'expected "float32"'),
        (lambda: hz.Controller(input=["x"], precision="float32"), "leave out `precision`"),
        (lambda: hz.ClosedLoop(ADDS, seeing, **named), "observation calls a network"),
        (lambda: hz.ClosedLoop(ADDS, choosing, **named), "where calls a network"),
        (lambda: hz.Controller(hz.Network([[[1]]], [[0]], ["exp"]), precision="float32"), "exp"),
    ]:
        with pytest.raises(hz.InputError, match=message):
            call()


def test_a_requirement_on_the_input_holds_its_rounding():
    def verdict(limit, precision):
        law = hz.Controller(CANCELS, precision=precision)
        loop = hz.ClosedLoop(ADDS, law, states=["x"], inputs=["u"])
        small = hz.Requirement("small", safe=loop.where(f"abs(x + u) <= {limit}", inputs=True))
        return hz.verify(hz.Problem(loop, 0, initial=box([0], [1]), requirements=[small])).verdict

    assert [verdict(0.99 * WORST, None), verdict(0.99 * WORST, "float32")] == ["safe", "unknown"]
    assert verdict(0.05, "float32") == "safe"
