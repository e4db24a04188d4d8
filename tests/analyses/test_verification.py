import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hz_engine import (
    BackendError,
    ClosedLoop,
    HybridZonotope,
    InputError,
    Network,
    Polyhedron,
    Problem,
    backward_sets,
    forward_sets,
    load_problem,
    verify,
)
from hz_engine.programs.query import SearchOutcome
from hz_engine.search import branch_and_bound
from tests.loops import (
    bare,
    box,
    depth_in_box,
    double_integrator,
    random_loop,
    random_network,
    randoms,
    trajectories,
)

METHODS = ["auto", "milp", "paper", "relaxed"]
EXACT = METHODS[:3]
BACKENDS = ["highs", "scip", "gurobi", "cbc"]
START = box([2.9, 1.9], [3, 2])


def either_side(system, initial, steps, direction):
    """Problems whose unsafe half-space is 1e-4 either side of the plain MILP's extreme."""
    extreme = bare(forward_sets(system, initial, steps)[steps]).support(direction)
    for verdict, offset in (("safe", 1e-4), ("unsafe", -1e-4)):
        unsafe = Polyhedron.from_halfspaces(-direction, -extreme - offset)
        yield verdict, Problem(system, steps, initial=initial, unsafe=unsafe, steps=(steps, steps))


@settings(max_examples=60)
@given(randoms, st.sampled_from([1, 2, 3, 5, 10]), st.integers(1, 4))
def test_the_tuned_path_agrees_with_the_plain_milp_at_the_extreme(random, dim, steps):
    system, radius = (
        random_loop(random, dim),
        random.choice([0.0, 0.2, 1.0], dim, p=[0.1, 0.4, 0.5]),
    )
    for verdict, problem in either_side(
        system, box(-radius, radius), steps, random.normal(size=dim)
    ):
        result = verify(problem)
        assert result.verdict == verdict
        if verdict == "unsafe":
            states = result.counterexample.states
            assert np.array_equal(states, trajectories(system, states[0], steps))
            assert (np.abs(states[0]) <= radius).all()
            assert problem.unsafe.contains(states[-1], 1e-6)


@given(randoms)
def test_all_methods_agree_wherever_they_decide(random):
    system = random_loop(random)
    centre = trajectories(system, random.uniform(-1, 1, 2), 3)[-1] + 0.1 * random.normal(size=2)
    initial, unsafe = box([-0.5, -0.5], [0.5, 0.5]), box(centre - 0.05, centre + 0.05)
    problem = Problem(system, 3, domain=initial, initial=initial, unsafe=unsafe)
    verdicts = {method: verify(problem, method=method).verdict for method in METHODS}
    assert verdicts["auto"] == verdicts["milp"] == verdicts["paper"] != "unknown"
    assert verdicts["relaxed"] in ("unknown", verdicts["auto"])
    runs = trajectories(system, random.uniform(-0.5, 0.5, (5000, 2)), 3)
    if depth_in_box(runs, centre - 0.05, centre + 0.05).max() >= 0:
        assert verdicts["auto"] == "unsafe"


@given(randoms)
def test_rescaling_neurons_changes_no_verdict(random):
    network = random_network(random, 2, 2, [5])
    (W, V), (b, c), scales = network.weights, network.biases, 10.0 ** random.uniform(-12, 12, 5)
    rescaled = ClosedLoop(Network([scales[:, None] * W, V / scales], [scales * b, c]))
    square = box([-1, -1], [1, 1])
    for verdict, p in either_side(ClosedLoop(network), square, 3, random.normal(size=2)):
        problem = Problem(rescaled, 3, initial=square, unsafe=p.unsafe, steps=p.steps)
        assert verify(problem).verdict == verdict
        assert verify(problem, method="milp").verdict in (verdict, "unknown")


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", ["milp", "paper"])
def test_every_backend_decides_both_sides(backend, method):
    for verdict, problem in either_side(double_integrator(), START, 4, np.array([1.0, 0.3])):
        assert verify(problem, method=method, backend=backend).verdict == verdict


@pytest.mark.parametrize("method", METHODS)
def test_a_detour_outside_the_domain_is_seen(method):
    system, domain = double_integrator(), box([-3.5, -3], [3.5, 3])
    end = trajectories(system, [2.95, 1.95], 6)[-1]
    unsafe = box(end - 0.3, end + 0.3)
    assert all((P & START).is_empty() for P in backward_sets(system, unsafe, domain, 8))
    result = verify(Problem(system, 8, domain=domain, initial=START, unsafe=unsafe), method=method)
    assert result.verdict == "unsafe" or (method, result.verdict) == ("relaxed", "unknown")


@pytest.mark.parametrize("method", EXACT)
def test_step_0_counts_and_sets_are_closed(method):
    problem = Problem(double_integrator(), 0, initial=START, unsafe=box([3, 2], [4, 4]))
    result = verify(problem, method=method)
    assert (result.verdict, result.counterexample.step) == ("unsafe", 0)


@pytest.mark.parametrize("method", METHODS)
def test_a_far_set_is_safe_under_every_method(method):
    problem = Problem(double_integrator(), 3, initial=START, unsafe=box([-9, -9], [-8, -8]))
    result = verify(problem, method=method)
    assert (result.verdict, result.safe_through, result.reason) == ("safe", 3, None)
    assert pickle.loads(pickle.dumps(result)).to_dict() == json.loads(json.dumps(result.to_dict()))
    assert verify(pickle.loads(pickle.dumps(problem)), method=method).verdict == "safe"


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("far", [1e9, 1e30, 1e300])
def test_a_huge_number_can_stand_for_infinity(method, far):
    for edge, verdict in ((-0.9, "unsafe"), (0.1, "safe")):
        sets = {"domain": box([-far] * 2, [far] * 2), "unsafe": box([edge, -far], [far, far])}
        problem = Problem(double_integrator(), 1, initial=box([-2, 0], [-1, 0.1]), **sets)
        assert verify(problem, method=method).verdict == verdict


def test_an_empty_initial_set_is_safe_with_a_warning(caplog):
    problem = Problem(double_integrator(), 1, initial=HybridZonotope.empty(2), unsafe=START)
    assert {verify(problem, method=method).verdict for method in METHODS} == {"safe"}
    assert "the initial set is empty" in caplog.text


@pytest.mark.parametrize("bias", [1e4, 1e6, 1e8, 1e10])
def test_a_large_bias_that_cancels_hides_no_violation(bias):
    identity = ClosedLoop(Network([[[1.0], [0.0]], [[1.0, -1.0]]], [[bias, bias], [0]]))
    for edge in np.random.default_rng(0).uniform(0.1, 1, 10):
        sets = {"initial": box([0], [edge]), "unsafe": Polyhedron.from_box([edge], [np.inf])}
        assert verify(Problem(identity, 2, steps=(2, 2), **sets)).verdict != "safe"


def test_a_later_counterexample_proves_no_earlier_step():
    halving = ClosedLoop(Network([[[0.5]]], [[0]]))
    result = verify(Problem(halving, 5, initial=box([-1], [2.3]), unsafe=box([0], [0])))
    assert (result.verdict, result.safe_through) == ("unsafe", None)


def test_the_largest_float_can_be_a_face():
    unsafe = Polyhedron.from_box([0.3, -np.inf], [0.3, np.finfo(float).max])
    problem = Problem(double_integrator(), 1, initial=box([0, 0], [1, 1]), unsafe=unsafe)
    assert verify(problem).verdict == "unsafe"


def stretching(centre):
    """x ↦ centre + clip(50 (x − centre), −1, 1): only a sliver stays near the centre."""
    layers = [[[50.0], [50.0]], [[1, -1]]]
    return ClosedLoop(Network(layers, [[1 - 50 * centre, -1 - 50 * centre], [centre - 1]]))


@pytest.mark.parametrize("steps", [5, 15, 40])
def test_a_sliver_is_never_dropped(steps):
    problem = Problem(
        stretching(0.3),
        steps,
        initial=box([-0.5], [1]),
        unsafe=box([0.5], [0.6]),
        steps=(steps, steps),
    )
    result = verify(problem)
    # Past step 9 the sliver is thinner than float64, so no counterexample may exist to show.
    assert result.verdict == "unsafe" if steps == 5 else result.verdict != "safe"
    P = backward_sets(problem.system, problem.unsafe, box([-2], [2]), steps)[steps]
    assert not (P & problem.initial).is_empty()


def test_magnified_rounding_is_not_called_safe():
    # In float64 this start is a fixed point; in exact arithmetic it drifts off and saturates.
    start = HybridZonotope.from_point([0.1])
    system = ClosedLoop(Network([[[3.0]]], [[0.1 - 3.0 * 0.1]]))
    unsafe = [Polyhedron.from_box([1], [np.inf]), Polyhedron.from_box([-np.inf], [-1])]
    assert verify(Problem(system, 60, initial=start, unsafe=unsafe)).verdict != "safe"


@pytest.mark.parametrize("method", METHODS)
def test_overflow_is_not_safe(method):
    system = ClosedLoop(Network([[[1e100, -1e100], [1e100, 1e100]]], [[0, 0]]))
    unsafe = Polyhedron.from_box([-np.inf, -np.inf], [-1, np.inf])
    problem = Problem(system, 12, initial=box([1, 1], [2, 2]), unsafe=unsafe, steps=(10, 12))
    assert verify(problem, method=method).verdict == "unknown"


@pytest.mark.parametrize("method", METHODS)
def test_no_time_is_unknown(method):
    problem = Problem(double_integrator(), 3, initial=START, unsafe=box([-9, -9], [-8, -8]))
    result = verify(problem, method=method, time_limit=0)
    assert (result.verdict, result.reason) == ("unknown", "the time limit was reached")


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_second_solver_confirms(backend):
    problem = Problem(double_integrator(), 3, initial=START, unsafe=box([-9, -9], [-8, -8]))
    result = verify(problem, confirm=backend)
    assert result.verdict == "safe"
    assert result.to_dict()["confirmation"] == {
        "backend": backend,
        "method": "milp",
        "agrees": True,
        "reason": None,
    }


def test_a_disagreement_is_unknown(monkeypatch):
    monkeypatch.setattr(
        branch_and_bound, "decide_all", lambda _, steps, *rest: SearchOutcome(steps)
    )
    problem = Problem(double_integrator(), 3, initial=START, unsafe=box([4, -9], [9, 9]))
    result = verify(problem, confirm="scip")
    assert (result.verdict, result.confirmation.agrees) == ("unknown", False)
    assert "scip disagrees" in result.reason


def test_gurobis_size_limit_is_unknown_and_says_what_else_works():
    system = ClosedLoop(random_network(np.random.default_rng(0), 2, 2, [450]))
    problem = Problem(system, 1, initial=START, unsafe=box([99, 99], [100, 100]))
    result = verify(problem, method="paper", backend="gurobi")
    assert (result.verdict, result.backend) == ("unknown", "gurobi")
    assert "highs" in result.reason


def test_bad_arguments_are_named():
    problem = Problem(double_integrator(), 1, initial=START, unsafe=START)
    with pytest.raises(InputError, match="expected one of auto, milp, paper, relaxed"):
        verify(problem, method="fast")
    with pytest.raises(BackendError, match="cplex"):
        verify(problem, backend="cplex")
    with pytest.raises(InputError, match="needs the set `initial`"):
        verify(Problem(double_integrator(), 1, unsafe=START))
    with pytest.raises(InputError, match="needs one of the sets"):
        verify(Problem(double_integrator(), 1, initial=START))


def test_reference_verdicts(shared):
    expected = json.loads((shared / "problems/expected.json").read_text())
    for name, known in expected.items():
        if known["verdict"] is not None:
            result = verify(load_problem(shared / f"problems/{name}.toml"))
            assert result.verdict == known["verdict"], name
