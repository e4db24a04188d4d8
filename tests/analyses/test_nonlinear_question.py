"""Verdicts on loops whose solutions are known in closed form."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.reach.sweep import Sweep
from hz_engine.search import branch_and_bound
from tests.loops import queries_of

box, inf = hz.Polyhedron.from_box, np.inf


def linear(*rows):
    return hz.Network([np.array(rows, float)], [np.zeros(len(rows))])


def loop_of(states, gain=0.0, noise=None, **law):
    plant = hz.NonlinearPlant(states, ["u"], disturbances=["w"] * (noise is not None), **law)
    noise = None if noise is None else box([-noise], [noise])
    return hz.ClosedLoop(plant, linear([gain] + [0] * (len(states) - 1)), process_noise=noise)


def verdict(loop, horizon, **sets):
    return hz.verify(hz.Problem(loop, horizon, **sets), time_limit=20)


#: x = r sin t, for starts (0, r). It peaks at π / 2, between the samples at 1 and 2.
SWING = loop_of(["x", "v"], derivative=["v", "u - x"], dt=1.0)
PUSHED = box([0, 0.9], [0, 1])


@pytest.mark.parametrize("miss", [1e-2, 1e-5])
def test_a_peak_between_two_samples_decides(miss):
    assert verdict(SWING, 3, initial=PUSHED, safe=box([-2, -2], [1 + miss, 2])).verdict == "safe"
    result = verdict(SWING, 3, initial=PUSHED, safe=box([-2, -2], [1 - miss, 2]))
    assert result.verdict == "unsafe"
    assert result.counterexample.time == pytest.approx(np.pi / 2, abs=1e-3)
    assert "at all times from 0 to 3" in result.covers


def test_a_thin_wall_is_met_between_samples():
    wall = box([0.3, -inf], [0.30001, inf])
    found = verdict(SWING, 1, initial=PUSHED, unsafe=wall).counterexample
    assert found.states[0, 1] * np.sin(found.time) == pytest.approx(0.3, abs=2e-5)


def test_steps_are_a_stretch_of_time():
    high = box([0.95, -inf], [inf, inf])
    assert verdict(SWING, 4, initial=PUSHED, unsafe=high, steps=(2, 4)).verdict == "safe"
    assert verdict(SWING, 4, initial=PUSHED, unsafe=high, steps=(0, 1)).verdict == "safe"
    assert verdict(SWING, 4, initial=PUSHED, unsafe=high, steps=(1, 2)).verdict == "unsafe"


@pytest.mark.parametrize("noise", [None, box([-0.01, 0], [0.01, 0])])
def test_a_linear_plant_is_covered_between_samples_if_asked(noise):
    plant = hz.LinearPlant.from_continuous([[0, 1], [-1, 0]], [[0], [1]], dt=1.0)
    loop = hz.ClosedLoop(plant, linear([0, 0]), process_noise=noise)
    peak = 1.0 if noise is None else np.hypot(np.sin(1) + 0.01, np.cos(1))
    for limit, between, expected in [
        (peak - 1e-4, False, "safe"),
        (peak - 1e-4, True, "unsafe"),
        (peak + 1e-4, True, "safe"),
    ]:
        sets = {"initial": PUSHED, "unsafe": box([limit, -inf], [inf, inf])}
        assert verdict(loop, 2, between_samples=between, **sets).verdict == expected


def test_a_small_hole_in_the_starts_is_found():
    # The first step moves only the starts near (0.3, −0.6) up.
    bump = "exp(-400 * ((x - 0.3)**2 + (y + 0.6)**2))"
    loop = loop_of(["x", "y", "z"], next=["x", "y", f"{bump} + u"])
    initial = box([-1, -1, 0], [1, 1, 0])
    found = verdict(loop, 1, initial=initial, safe=loop.where("z <= 0.999")).counterexample
    assert found.states[0, :2] == pytest.approx([0.3, -0.6], abs=2e-3)
    assert verdict(loop, 1, initial=initial, safe=loop.where("z <= 1.001")).verdict == "safe"


@pytest.mark.parametrize(("radius", "expected"), [(0.89, "safe"), (0.91, "unsafe")])
def test_sets_given_by_nonlinear_inequalities(radius, expected):
    disc = SWING.where(f"sqrt(x**2 + v**2) <= {radius}")
    assert verdict(SWING, 3, initial=PUSHED, unsafe=disc, steps=(1, 3)).verdict == expected
    ring = [SWING.where(f"x**2 + v**2 >= {radius**2}"), box([5, 5], [6, 6])]
    assert verdict(SWING, 3, initial=PUSHED, safe=ring).verdict == expected
    assert verdict(SWING, 3, initial=PUSHED, goal=ring).verdict == expected


def test_each_trajectory_reaches_at_its_own_time():
    loop = loop_of(["x", "v"], derivative=["v", "u"], dt=1.0)
    gate, initial = box([1.3, -inf], [1.4, inf]), box([0, 0.5], [0, 1.5])
    assert verdict(loop, 3, initial=initial, reach=gate).verdict == "safe"
    found = verdict(loop, 2, initial=initial, reach=gate).counterexample
    assert (found.violates, found.step) == ("reach", 2)
    assert 2 * found.states[0, 1] < 1.3
    # In discrete time some jump over it.
    hops = loop_of(["x", "v"], next=["x + v", "v + u"])
    assert verdict(hops, 3, initial=initial, reach=gate).verdict == "unsafe"
    assert verdict(hops, 3, initial=initial, reach=box([1.3, -inf], [2.7, inf])).verdict == "safe"


@pytest.mark.parametrize(("limit", "expected"), [(1.001, "safe"), (0.999, "unsafe")])
def test_noise_is_split_too(limit, expected):
    loop = loop_of(["x"], noise=2.0, next=["sin(w + x) + u"])
    assert verdict(loop, 1, initial=box([0], [0]), safe=box([-2], [limit])).verdict == expected


@pytest.mark.parametrize(
    "law",
    [
        {"next": ["log(x) + u"]},
        {"next": ["tanh(1 / (x - 0.7)) + u"]},
        {"next": ["sin(sqrt(x - 0.6)) + u"]},
        {"derivative": ["-sqrt(x) - 1 + u"], "dt": 0.5},
    ],
    ids=str,
)
def test_a_loop_that_leaves_a_domain_is_not_safe(law):
    result = verdict(loop_of(["x"], **law), 2, initial=box([0.5], [1]), safe=box([-1e9], [1e9]))
    assert result.verdict == "unknown"
    assert "domain" in result.reason


def test_a_solution_that_escapes_is_not_safe():
    loop = loop_of(["x"], derivative=["x**2 + u"], dt=1.5)
    assert verdict(loop, 1, initial=box([0.9], [1]), unsafe=box([-2], [-1])).verdict == "unknown"


@pytest.mark.parametrize("rate", ["x**2 + u", "-1 - sqrt(x) + u"])
def test_a_violation_counts_although_the_run_is_lost_later_in_its_period(rate):
    loop = loop_of(["x"], derivative=[rate], dt=1.5)
    found = verdict(loop, 2, initial=box([0.9], [1]), safe=box([0.2], [100])).counterexample
    assert found.step == 1 and not 0.2 <= found.states[-1, 0] <= 100


def test_a_formula_of_a_set_needs_a_value_only_where_it_is_tested():
    loop = loop_of(["x"], next=["x + 1 + u"])
    sets = {"initial": box([-1.5], [-1.4]), "goal": loop.where("log(x) <= 1")}
    assert verdict(loop, 3, safe=loop.where("x**2 <= 4"), **sets).verdict == "safe"
    assert verdict(loop, 3, unsafe=box([-0.45], [0]), **sets).verdict == "unsafe"
    assert "domain" in verdict(loop, 1, **sets).reason


@pytest.mark.parametrize(("pull", "expected"), [(1, "safe"), (3, "unsafe"), (-1e-3, "unsafe")])
def test_starts_may_lie_on_the_edge_of_the_safe_set(pull, expected):
    # From x = 0, x = sin(pull · t) / 2: it comes back by t = 3 only if the pull is strong.
    loop = loop_of(["x", "t"], derivative=[f"{pull / 2} * cos({pull} * t) + u", "1"], dt=1.5)
    problem = hz.Problem(loop, 2, initial=box([0, 0], [0.1, 0]), safe=box([0, -1], [1, 9]))
    assert hz.verify(problem, time_limit=20).verdict == expected
    (query,) = queries_of(problem)
    edge = np.zeros((1, 2))
    assert (Sweep(query)(edge, edge, 0.0, Deadline(), 10).bounds < 0) == (expected == "safe")


def test_a_plant_too_fast_for_the_search_for_points_is_still_enclosed():
    loop = loop_of(["x"], derivative=["400 * (u - x - x**3)"], dt=1.0)
    assert verdict(loop, 1, initial=box([0.4], [0.5]), goal=box([-1e-3], [1e-3])).verdict == "safe"


def test_a_large_plant_is_enclosed():
    states = [f"x{k}" for k in range(800)]
    law = [f"{states[k - 1]} * sin({states[k - 2]}) + u" for k in range(800)]
    start = np.linspace(0, 1, 800)
    end = np.roll(start, 1) * np.sin(np.roll(start, 2))
    field = Formulas.of(loop_of(states, next=law).plant._function)
    lower, upper = field(TaylorModels.of_intervals(*[np.append(start, 0)[None]] * 2)).box()
    assert ((lower <= end) & (end <= upper) & (upper - lower < 1e-9)).all()


@pytest.mark.parametrize(("limit", "expected"), [(3.2, "safe"), (3.1, "unsafe")])
def test_an_angle_may_wrap_around(limit, expected):
    wrapped = "atan2(sin(x), cos(x))"
    initial, safe = box([2.5, 0], [2.6, 0]), box([-9, -limit], [9, limit])
    hops = loop_of(["x", "y"], next=["x + 0.3 + u", wrapped])
    assert verdict(hops, 4, initial=initial, safe=safe).verdict == expected
    # As a rate, it raises y until x is π.
    turns = loop_of(["x", "y"], derivative=["1 + u", wrapped], dt=0.5)
    most = (np.pi**2 - 2.5**2) / 2
    safe = box([-9, -9], [9, most * limit / 3.15])
    assert verdict(turns, 2, initial=initial, safe=safe).verdict == expected


@pytest.mark.parametrize(
    "law", [{"next": ["p + u", "q + 1e-4"]}, {"derivative": ["u", "1e-4"], "dt": 1}]
)
def test_a_small_state_leaves_its_set_beside_a_large_one(law):
    sets = {"initial": box([7e6, 0], [8e6, 0]), "safe": box([0, -1], [1e7, 1.5e-4])}
    assert verdict(loop_of(["p", "q"], **law), 2, **sets).verdict == "unsafe"


def test_a_kink_in_the_field_is_crossed():
    # x = 1 − t until it is 0, and then 1 − exp(t − 1).
    loop = loop_of(["x"], derivative=["min(x, 0) - 1 + u"], dt=0.75)
    end = 1 - np.exp(0.5)
    near = {"initial": box([1], [1.001])}
    assert verdict(loop, 2, goal=box([end - 2e-3], [end + 4e-3]), **near).verdict == "safe"
    assert verdict(loop, 2, goal=box([end + 1e-4], [1]), **near).verdict == "unsafe"


def relay(scores, **options):
    plant = hz.LinearPlant([[1]], [[1]])
    return hz.ClosedLoop(plant, hz.ArgmaxController(scores, [-1, 1], **options), states=["x"])


def test_an_argmax_is_followed_on_both_sides():
    loop, initial = relay(linear([1], [-1])), box([-0.4], [0.7])
    assert verdict(loop, 6, initial=initial, safe=box([-1.001], [1.001])).verdict == "safe"
    assert verdict(loop, 6, initial=initial, safe=box([-1.001], [0.999])).verdict == "unsafe"


def test_a_relay_that_chatters_is_followed_by_its_states_and_not_by_its_actions():
    plant = hz.NonlinearPlant(["x"], ["u"], next=["x + 0.1 * sin(x) + 0.3 * u"])
    loop = hz.ClosedLoop(plant, hz.ArgmaxController(linear([1], [-1]), [-1, 1]))
    for limit, expected in ((0.32, "safe"), (0.29, "unsafe")):
        sets = {"initial": box([-1], [1]), "safe": box([-limit], [limit]), "steps": (10, 60)}
        assert verdict(loop, 60, **sets).verdict == expected


def test_a_tie_counts_both_ways():
    loop = relay(linear([0], [0]))
    assert verdict(loop, 1, initial=box([0], [0.1]), unsafe=box([0.5], [2])).verdict == "unknown"


def test_the_last_action_picks_the_network_and_the_override():
    down, up = (hz.Network([np.zeros((2, 1))], [scores]) for scores in ([1, 0], [0, 1]))
    leap = hz.Override([5], previous=0, action=1, where="x >= 0.5")
    loop = relay([up, down], previous=0, overrides=[leap])
    assert verdict(loop, 4, initial=box([0], [0.49]), safe=box([-1], [2])).verdict == "safe"
    found = verdict(loop, 4, initial=box([0], [0.51]), safe=box([-1], [2])).counterexample
    assert (found.step, found.inputs.tolist()) == (1, [[5]])


def test_starts_outside_a_polytope_do_not_count():
    loop = loop_of(["x", "y"], next=["x * y + u", "y"])
    triangle = hz.Polyhedron.from_halfspaces([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    diamond = hz.HybridZonotope.from_zonotope([[0.5, 0.5, 0], [-0.5, 0.5, 0.001]], [0, 0])
    for initial in (triangle, diamond):
        for limit, expected in ((0.26, "safe"), (0.24, "unsafe")):
            assert (
                verdict(loop, 1, initial=initial, goal=box([-9, -9], [limit, 9])).verdict
                == expected
            )


def test_a_counterexample_is_found_in_a_flat_polytope():
    loop = loop_of(["x", "y", "z"], next=["x * y * z + u", "y", "z"])
    initial = loop.where(["x >= 0", "y >= 0", "z >= 0", "1 <= x + 0.3 * y + 0.7 * z <= 1"])
    most = 1 / (27 * 0.3 * 0.7)
    found = verdict(loop, 1, initial=initial, goal=loop.where(f"x <= {0.99 * most}")).counterexample
    assert found.states[0] @ [1, 0.3, 0.7] == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("limit", "expected"), [(1.2, "safe"), (0.99, "unsafe")])
def test_noise_outside_its_polytope_does_not_count(limit, expected):
    plant = hz.NonlinearPlant(["x"], ["u"], disturbances=["v", "w"], next=["x**2 + u + v + w"])
    diamond = hz.Polyhedron.from_halfspaces([[1, 1], [1, -1], [-1, 1], [-1, -1]], [1] * 4)
    loop = hz.ClosedLoop(plant, linear([0]), process_noise=diamond)
    assert verdict(loop, 1, initial=box([0], [0]), safe=box([-9], [limit])).verdict == expected


def test_what_is_piecewise_linear_stays_exact():
    plant = hz.NonlinearPlant(["x"], ["u"], next=["max(-1, min(1, 1 - 2 * abs(x))) + u"])
    loop = hz.ClosedLoop(plant, hz.Controller(linear([0.25]), observation=["min(x, 0)"]))
    for limit, expected in ((-1.1249, "unsafe"), (-1.2501, "safe")):
        problem = hz.Problem(loop, 3, initial=box([-0.1], [0.2]), unsafe=box([-inf], [limit]))
        assert queries_of(problem)[0].staged
        for method in ("auto", "milp"):
            assert hz.verify(problem, method=method).verdict == expected


def test_the_greatest_score_closes_to_its_gap():
    problem = hz.Problem(SWING, 3, initial=PUSHED, safe=SWING.where("x**3 <= 1.5"))
    (query,) = queries_of(problem)
    outcome = branch_and_bound.search(replace(query, gap=1e-5), None, Deadline.after(60))
    assert outcome.witness.score - 1e-9 <= -0.5 <= outcome.bound <= outcome.witness.score + 1e-5


def test_workers_share_the_boxes_and_a_time_limit_leaves_a_share():
    loop = loop_of(["x", "y"], next=["sin(9 * x * y) + u", "cos(7 * x)"])
    problem = hz.Problem(loop, 2, initial=box([-1, -1], [1, 1]), safe=box([-1.01] * 2, [1.01] * 2))
    with ThreadPoolExecutor(1) as executor:
        assert hz.verify(problem, executor=executor).verdict == "safe"
    stopped = hz.verify(problem, time_limit=0)
    assert (stopped.verdict, stopped.proved_share) == ("unknown", 0)


def test_what_needs_a_milp_refuses(tmp_path):
    problem = hz.Problem(SWING, 1, initial=PUSHED, safe=box([-2, -2], [2, 2]))
    for options in [{"confirm": "highs"}, *({"method": m} for m in ("milp", "paper", "relaxed"))]:
        with pytest.raises(hz.InputError, match="a plant given by its derivative"):
            hz.verify(problem, **options)
    with pytest.raises(hz.InputError, match="an MPS file needs"):
        hz.export_mps(problem, tmp_path)
