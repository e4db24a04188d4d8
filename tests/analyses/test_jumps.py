"""Loops with jumps, against their runs written out in Python."""

import numpy as np
import pytest

import hz_engine as hz
from tests.loops import bare, box

HALVING = hz.Network([[[0, -0.5]]], [[0]])
#: For each plant, the next x and v as text and in numpy. The input is −v / 2.
PLANTS = {
    "friction": (
        ["x + v / 4", "v + u - 0.1 * sign(v)"],
        lambda x, v: (x + v / 4, v / 2 - 0.1 * np.sign(v)),
    ),
    "wall": (
        ["x + v", "-v if x + v > 0.3 and v > 0 else v + u / 5"],
        lambda x, v: (x + v, np.where((x + v > 0.3) & (v > 0), -v, 0.9 * v)),
    ),
    "wrap": (
        ["(x + v + 1) % 2 - 1", "v + u / 5 + x / 10"],
        lambda x, v: ((x + v + 1) % 2 - 1, 0.9 * v + x / 10),
    ),
    "quantiser": (
        ["x + v / 2", "v + round(8 * u) / 8 - floor(4 * x) / 16"],
        lambda x, v: (x + v / 2, v + np.rint(-4 * v) / 8 - np.floor(4 * x) / 16),
    ),
}


def loop_of(rules, **options):
    return hz.ClosedLoop(hz.NonlinearPlant(["x", "v"], ["u"], next=rules, **options), HALVING)


def verdict(loop, steps, initial, **sets):
    return hz.verify(hz.Problem(loop, steps, initial=initial, **sets), time_limit=60).verdict


@pytest.mark.parametrize("name", PLANTS)
def test_the_verdict_turns_at_the_farthest_run(name):
    (rules, step), loop = PLANTS[name], loop_of(PLANTS[name][0])
    x, v = np.meshgrid(np.linspace(-0.23, 0.21, 401), np.linspace(0.11, 0.43, 401))
    for _ in range(5):
        x, v = step(x, v)
    initial, top = box([-0.23, 0.11], [0.21, 0.43]), float((x + v).max())
    assert verdict(loop, 5, initial, goal=loop.where(f"x + v <= {top + 0.02}")) == "safe", rules
    assert verdict(loop, 5, initial, goal=loop.where(f"x + v <= {top - 0.002}")) == "unsafe"


def test_the_values_between_the_sides_of_a_jump_are_not_reached():
    loop = loop_of(["x", "1 if x > 0.1 else -1"])
    between = loop.where("-0.9 <= v <= 0.9")
    assert verdict(loop, 3, box([-1, 1], [1, 1]), unsafe=between) == "safe"


@pytest.mark.parametrize("rule", ["sign(x)", "0 if x >= 0 and x <= 0 else 1", "ceil(x) - floor(x)"])
def test_a_value_that_only_a_tie_gives_is_never_denied(rule):
    loop = loop_of(["x", rule])
    problem = hz.Problem(
        loop, 1, initial=box([-0.3, 1], [0.7, 1]), unsafe=loop.where("v**2 <= 0.1")
    )
    assert hz.verify(problem, time_limit=0.5).verdict != "safe"


def test_a_thin_strip_between_two_jumps_is_never_denied():
    loop = loop_of(["x", "5 if 0.3 < x < 0.3 + 1e-9 else 0"])
    problem = hz.Problem(loop, 1, initial=box([0, 0], [1, 0]), unsafe=loop.where("v >= 4"))
    assert hz.verify(problem, time_limit=2).verdict != "safe"


def test_a_set_on_a_wrapped_angle_is_not_met_where_that_wraps():
    loop = loop_of(["x + 0.4", "v"])
    north = loop.where("abs((x + pi) % (2 * pi) - pi) <= 0.5")
    assert verdict(loop, 8, box([1, 0], [1.5, 0]), unsafe=north) == "safe"
    assert verdict(loop, 11, box([1, 0], [1.5, 0]), unsafe=north) == "unsafe"


def test_an_observation_may_jump():
    plant = hz.LinearPlant([[1]], [[1]])
    controller = hz.Controller(hz.Network([[[-0.5]]], [[0]]), observation=["round(x)"])
    loop = hz.ClosedLoop(plant, controller, states=["x"])
    assert verdict(loop, 9, box([-4], [4]), goal=box([-0.51], [0.51])) == "safe"
    assert verdict(loop, 9, box([-4], [4]), goal=box([-0.49], [0.49])) == "unsafe"


def test_a_root_is_needed_only_where_it_is_chosen():
    loop = loop_of(["x - (sqrt(x) / 4 if x > 0 else 0)", "v"])
    assert verdict(loop, 6, box([-1, 0], [1, 0]), goal=loop.where("x <= 0.1")) == "safe"


def test_a_quantised_input_is_followed_level_by_level_in_continuous_time():
    """From v = 0.6 to 1.4 the input is −0.5 or, below 1, 0. So v ends in [0.5, 1)."""
    plant = hz.NonlinearPlant(["x", "v"], ["u"], derivative=["v", "round(u) / 2"], dt=1)
    loop, initial = hz.ClosedLoop(plant, HALVING), box([0, 0.6], [0, 1.4])
    assert verdict(loop, 1, initial, goal=loop.where("0.49 <= v <= 1.01")) == "safe"
    assert verdict(loop, 1, initial, goal=loop.where("v >= 0.51")) == "unsafe"


def test_a_flow_crosses_a_jump():
    """From v = 1 it stops after 2/3, with x = 1/3. Then it falls at 1/2, to x = −1/9 at time 2."""
    plant = hz.NonlinearPlant(["x", "v"], ["u"], derivative=["v", "-1 - sign(v) / 2"], dt=0.25)
    loop, initial = hz.ClosedLoop(plant, HALVING), box([0, 0.99], [0, 1])
    assert hz.simulate(loop, box([0, 1], [0, 1]), 8).states[0, -1] == pytest.approx(
        [-1 / 9, -2 / 3]
    )
    assert verdict(loop, 8, initial, goal=loop.where("x <= -0.1")) == "safe"
    assert verdict(loop, 8, initial, goal=loop.where("x <= -0.112")) == "unsafe"


def braked(friction):
    """A mass is pushed by 0.3, against a friction of 1. From speed v it stops after v² / 1.4."""
    plant = hz.NonlinearPlant(["x", "v"], ["u"], derivative=["v", f"0.3 - {friction}"], dt=0.25)
    return hz.ClosedLoop(plant, HALVING)


@pytest.mark.parametrize("friction", ["sign(v)", "(1 if v > 0 else -1 if v < 0 else 0)"])
def test_dry_friction_holds_a_mass_at_rest(friction):
    loop, initial = braked(friction), box([0, 0.6], [0, 0.7])
    states = hz.simulate(loop, box([0, 0.7], [0, 0.7]), 8).states[0]
    assert states[4:] == pytest.approx(np.tile([0.35, 0], (5, 1)), abs=1e-7)
    rests = loop.where(["abs(v) <= 1e-6", "x <= 0.36"])
    assert verdict(loop, 8, initial, goal=rests) == "safe"
    assert verdict(loop, 8, initial, goal=loop.where("x <= 0.34")) == "unsafe"


def test_a_mass_at_rest_breaks_free():
    """The push is t, so it sticks until time 1, and then v = (t − 1)² / 2."""
    plant = hz.NonlinearPlant(["t", "v"], ["u"], derivative=["1", "t - sign(v)"], dt=0.4)
    loop, initial = hz.ClosedLoop(plant, HALVING), box([0, -0.01], [0, 0.01])
    assert hz.simulate(loop, initial, 5).states[:, -1, 1] == pytest.approx(0.5, abs=1e-6)
    assert verdict(loop, 5, initial, goal=loop.where("0.45 <= v <= 0.55")) == "safe"
    assert verdict(loop, 5, initial, goal=loop.where("v <= 0.49")) == "unsafe"


def test_a_run_may_leave_a_surface_that_repels_on_either_side():
    plant = hz.NonlinearPlant(["x", "v"], ["u"], derivative=["0", "sign(v)"], dt=0.5)
    loop = hz.ClosedLoop(plant, HALVING)
    for side in ("v >= 0.9", "v <= -0.9"):
        problem = hz.Problem(loop, 2, initial=box([0, -1e-9], [0, 1e-9]), unsafe=loop.where(side))
        assert hz.verify(problem, time_limit=1).verdict != "safe"


@pytest.mark.parametrize("reset", ["0 if k >= 3 else k + 1", "(k + 1) % 4", "k + 1 - 4 * (k // 3)"])
def test_a_counter_is_never_tied(reset):
    """x rises in three steps of four, and falls in the last."""
    plant = hz.NonlinearPlant(["x", "k"], ["u"], next=["x + 1 if k < 3 else x - 3", reset])
    loop = hz.ClosedLoop(plant, HALVING)
    assert verdict(loop, 12, box([0, 0], [0.5, 0]), safe=loop.where("-0.1 <= x <= 3.6")) == "safe"
    assert verdict(loop, 12, box([0, 0], [0.5, 0]), safe=loop.where("x <= 3.4")) == "unsafe"


@pytest.mark.parametrize(
    ("start", "rule"), [((0.5, 0.5), "k + 1"), ((0, 1), "k + 1"), ((0, 0), "k + 0.5")]
)
def test_a_state_that_is_not_always_whole_is_no_counter(start, rule):
    plant = hz.NonlinearPlant(["x", "k"], ["u"], next=["1 if 2 < k < 3 else 0", rule])
    loop = hz.ClosedLoop(plant, HALVING)
    initial = box([0, start[0]], [0, start[1]])
    assert verdict(loop, 8, initial, unsafe=loop.where("x >= 0.5")) == "unsafe"


@pytest.mark.parametrize("name", PLANTS)
def test_a_piecewise_affine_plant_has_exact_sets(name):
    (rules, step), random = PLANTS[name], np.random.default_rng(0)
    loop, domain, target = (
        loop_of(rules),
        box([-0.9, -0.5], [0.9, 0.5]),
        box([0.01, -0.1], [0.6, 0.2]),
    )
    backward, forward = hz.backward_sets(loop, target, domain, 1), hz.forward_sets(loop, target, 1)
    assert backward.exact and forward.exact
    pieces = [each.pieces() for each in (backward[1], forward[1])]
    points = random.uniform([-0.9, -0.5], [0.9, 0.5], (120, 2))
    x, v = step(*points.T)
    arrives = (x >= 0.01) & (x <= 0.6) & (v >= -0.1) & (v <= 0.2)
    assert arrives.any()
    assert [any(each.contains(point) for each in pieces[0]) for point in points] == list(arrives)
    x, v = step(*random.uniform([0.01, -0.1], [0.6, 0.2], (100_000, 2)).T)
    found = forward[1].bounding_box()
    assert found[0] == pytest.approx([x.min(), v.min()], abs=3e-3)
    assert found[1] == pytest.approx([x.max(), v.max()], abs=3e-3)


def test_an_observation_that_jumps_has_exact_sets():
    controller = hz.Controller(hz.Network([[[-1]]], [[0]]), observation=["round(x)"])
    loop = hz.ClosedLoop(hz.LinearPlant([[1]], [[1]]), controller, states=["x"])
    sets = hz.backward_sets(loop, box([0.1], [0.2]), box([-1.7], [1.7]), 1)
    assert sets.exact
    ends = sorted(sorted(each.vertices()[:, 0]) for each in sets[1].pieces())
    assert np.array(ends) == pytest.approx(np.array([[-0.9, -0.8], [0.1, 0.2], [1.1, 1.2]]))


def ends(Z):
    return np.array(sorted([f(each.vertices()[:, 0]) for f in (min, max)] for each in Z.pieces()))


def test_the_noise_that_chooses_a_side_is_the_one_that_acts_on_it():
    rules = ["x + w + 5 if w > 0 else x - w", "v"]
    plant = hz.NonlinearPlant(["x", "v"], ["u"], next=rules, disturbances=["w"])
    loop = hz.ClosedLoop(plant, HALVING, process_noise=box([-1], [1]))
    forward = hz.forward_sets(loop, box([0, 0], [0.5, 1]), 1)
    backward = hz.backward_sets(loop, box([5, 0], [5.5, 1]), box([-9, 0], [9, 1]), 1)
    assert forward.exact and backward.exact
    for found, wanted in ((forward[1], [[0, 1.5], [5, 6.5]]), (backward[1], [[-1, 0.5], [4, 5.5]])):
        assert ends(found) == pytest.approx(np.array(wanted), abs=1e-9)
        assert ends(bare(found)) == pytest.approx(np.array(wanted), abs=1e-9)


def test_forward_sets_compare_a_counter_exactly():
    plant = hz.NonlinearPlant(["x", "k"], ["u"], next=["x + 100 if k > 0 else x", "k + 1"])
    sets = hz.forward_sets(hz.ClosedLoop(plant, HALVING), box([0, 0], [1, 0]), 2)
    assert np.vstack([*map(ends, sets[1:])]).ravel() == pytest.approx([0, 1, 100, 101], abs=1e-9)


def test_sets_need_no_value_on_the_side_that_an_action_does_not_choose():
    plant = hz.NonlinearPlant(["x"], ["u"], next=["x / u if u > 0.5 else x"])
    controller = hz.ArgmaxController(hz.Network([[[-1], [1]]], [[0, 0]]), [[0], [2]])
    found = hz.forward_sets(hz.ClosedLoop(plant, controller), box([-1], [1]), 1)[1].bounding_box()
    assert np.ravel(found) == pytest.approx([-1, 0.5])


def test_a_traced_function_gets_its_parameters_as_keywords():
    plant = hz.NonlinearPlant(
        1, 1, next=lambda x, u, **given: given.get("gain", 1.0) * x, parameters={"gain": [1, 2]}
    )
    loop = hz.ClosedLoop(plant, hz.Network([[[0]]], [[0]]))
    assert verdict(loop, 1, box([1], [1]), unsafe=box([1.9], [3])) == "unsafe"


def test_a_derivative_that_jumps_has_boxes_and_no_matrices():
    sets = hz.forward_sets(braked("sign(v)"), box([0, 0.6], [0, 0.7]), 1)
    assert sets.boxes(0.01)[1].upper[1] == pytest.approx(0.525, abs=0.011)
    with pytest.raises(hz.InputError, match="the derivative jumps with the state"):
        sets[1].n_binary  # noqa: B018


def test_what_was_rounded_is_compared_exactly():
    loop = loop_of(["x", "1 if round(x) >= 1 and sign(x) > 0 else 5"])
    assert verdict(loop, 1, box([0.6, 0], [1.4, 0]), safe=loop.where("v <= 2")) == "safe"


def test_a_default_never_stands_in_for_a_misnamed_parameter():
    with pytest.raises(hz.InputError, match="no argument for the parameter `gain`"):
        hz.NonlinearPlant(1, 1, next=lambda x, u, g=1.0: g * x, parameters={"gain": [1, 2]})
