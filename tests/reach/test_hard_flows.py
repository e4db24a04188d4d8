"""Stiff fields and roots near 0: enclosures hold the solutions, and take few substeps."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hz_engine as hz
from hz_engine.deadline import NEVER
from hz_engine.reach import exponential
from hz_engine.reach.horizon import Flowpipe
from hz_engine.reach.points import PointDomain
from hz_engine.reach.taylor import TaylorDomain
from tests.loops import queries_of

box = hz.Polyhedron.from_box


def loop_of(rates, gain, dt, bias=0.0, **settings):
    plant = hz.NonlinearPlant(list(rates), ["u"], derivative=rates, dt=dt)
    return hz.ClosedLoop(plant, hz.Controller(hz.Network([[gain]], [[bias]]), **settings))


def enclosures(loop, lower, upper, steps, depth=0):
    far = np.full(loop.dim, 1e6)
    problem = hz.Problem(loop, steps, initial=box(lower, upper), safe=box(-far, far))
    domain = TaylorDomain(queries_of(problem)[0], depth)
    start = domain.enclose(np.array([lower], float), np.array([upper], float))
    pipe = Flowpipe(domain, start, range(steps + 1), NEVER)
    return [pipe.sets for t in pipe if t]


def holds(models, states, slack=1e-9):
    lower, upper = models.box()
    return ((lower - slack <= states) & (states <= upper + slack)).all()


@pytest.mark.parametrize(
    "A",
    [
        [[0, 1, 0], [-2, -0.5, 5], [0, -500, -5000]],
        [[-4000, 4000, 0], [3000, -3001, 1], [0, 0, 2]],
        [[-300, 900, 0], [-900, -300, 0], [1, 0, 0]],
    ],
)
def test_the_integrals_of_an_exponential_are_bounded(A):
    A, length = np.array(A, float), 0.05
    whole, error, absolute, bend = (each[0] for each in exponential.integrals(A[None], length))
    times = np.unique(np.r_[0, np.geomspace(1e-7, length, 150), np.linspace(0, length, 150)])
    joint = np.block([[A, np.eye(3)], [np.zeros((3, 6))]])
    integrals = expm(times[:, None, None] * joint)[:, :3, 3:]
    variation = np.abs(np.diff(integrals, axis=0)).sum(axis=0)
    assert (np.abs(integrals[-1] - whole) <= error + 1e-14).all() and error.max() < 1e-9
    assert (variation <= absolute).all() and absolute.max() <= 1.5 * variation.max()
    assert (np.abs(integrals - times[:, None, None] / length * whole) <= bend + 1e-14).all()


def slow_and_fast(state, u):
    x, z = state
    return [z - x + u, (np.sin(x) - z - z**3) / 1e-5]


def test_a_stiff_flow_is_enclosed_all_the_way():
    loop = loop_of({"x": "z - x + u", "z": "(sin(x) - z - z**3) / 1e-5"}, [-1, 0], 0.2)
    lower, upper = [0.6, 0.0], [0.7, 0.1]
    sets, one = enclosures(loop, lower, upper, 2), np.zeros(1, np.intp)
    for state in (lower, upper, [0.6, 0.1]):
        for each in sets:
            run = solve_ivp(
                lambda _, y, u: slow_and_fast(y, u), (0, 0.2), state, "LSODA", args=(-state[0],),
                dense_output=True, rtol=1e-10, atol=1e-12,
            )  # fmt: skip
            begin, state = 0.0, run.y[:, -1]
            for segment in each.segments:
                for share in (0.01, 0.5):
                    now = run.sol(begin + share * segment.length)
                    assert holds(segment.around(one, np.array([share]), 0.0), now)
                    assert (segment.lower <= now).all() and (now <= segment.upper).all()
                begin += segment.length
            assert holds(each.states, state) and len(each.segments) < 80
    assert sets[-1].states.radius.max() < 0.05


def test_rough_runs_of_a_stiff_flow_are_close():
    loop = loop_of({"x": "z - x + u", "z": "(sin(x) - z - z**3) / 1e-5"}, [-1, 0], 0.2)
    (query,) = queries_of(
        hz.Problem(loop, 1, initial=box([0, 0], [1, 1]), safe=loop.where("x <= 9"))
    )
    run = solve_ivp(lambda _, y: slow_and_fast(y, -0.6), (0, 0.2), [0.6, -0.5], "LSODA", rtol=1e-9)
    found = PointDomain(query).advanced(np.array([[0.6, -0.5]]), np.array([[-0.6]]))
    assert found[0] == pytest.approx(run.y[:, -1], abs=1e-3)


@pytest.mark.parametrize(("limit", "verdict"), [(0.3678, "unsafe"), (0.37, "safe")])
def test_a_stiff_plant_is_decided_both_ways(limit, verdict):
    """But for 1e-5, z = x and x = x₀ exp(−t)."""
    loop = loop_of({"x": "u - z", "z": "(x - z) / 1e-5"}, [0, 0], 0.5)
    problem = hz.Problem(loop, 2, initial=box([0.5, 0], [1, 1]), goal=loop.where(f"x <= {limit}"))
    assert hz.verify(problem, time_limit=60).verdict == verdict


def test_a_fast_overshoot_from_a_shared_face_is_not_passed_over():
    """Within 1e-4 s, y rises past its start, and it then falls far below."""
    rates = {"y": "(z - y) / 1e-4 + u", "z": "(-5 - z) / 2e-4"}
    start, loop = box([0.99, 1.5], [1, 1.6]), loop_of(rates, [0, 0], 0.1)
    (each,) = enclosures(loop, start.lower, start.upper, 1)
    assert each.segments[0].upper[0, 0] > 1
    assert np.isnan(each.segments[0].secants().coefficients.radius).all()


@pytest.mark.parametrize("depth", [0, 3])
def test_a_tank_that_runs_empty_stays_so(depth):
    loop = loop_of({"h": "u - 0.5 * sqrt(max(h, 0))"}, [0], 1)
    for t, each in enumerate(enclosures(loop, [0.9], [1], 6, depth), 1):
        levels = np.maximum(np.sqrt([[0.9], [1]]) - t / 4, 0) ** 2
        assert holds(each.states, levels, 0) and each.states.box()[0] > -0.02
        assert len(each.segments) <= 32


@pytest.mark.parametrize("inflow", [-0.1, 0.1])
def test_an_empty_tank_follows_its_inflow(inflow):
    loop = loop_of({"h": "u - 0.5 * sqrt(max(h, 0))"}, [0], 1, inflow)
    states = np.array([[0.0], [0.01]])
    for each in enclosures(loop, [0], [0.01], 2):
        assert holds(each.states, states := loop.step(states))


def test_a_tank_is_filled_from_almost_nothing():
    loop = loop_of({"h": "u - 0.5 * sqrt(h)"}, [0], 0.5, 1.0)
    (each,) = enclosures(loop, [1e-9], [0.2], 1)
    assert holds(each.states, loop.step(np.array([[1e-9], [0.2]])))
    assert each.states.radius < 0.2


def test_a_root_that_max_ignores_costs_no_order():
    speed = "max(1, sqrt(x**2 + y**2))"
    loop = loop_of({"x": f"-x / {speed}", "y": f"u - y / {speed}"}, [0, 0], 0.5)
    last = enclosures(loop, [-0.3, -0.3], [0.3, 0.3], 4)[-1]
    assert last.states.radius[0] == pytest.approx(0.3 * np.exp(-2), rel=0.01)
    # Outside the unit circle the speed is 1.
    (each,) = enclosures(loop, [0.9, -0.2], [1.7, 0.2], 1)
    assert holds(each.states, np.array([[1.2, 0], [0.9 * np.exp(-0.5), 0]]))


def test_many_noises_are_not_wrapped():
    """A ring that turns mixes nine noises, and only adds them up."""
    n, names = 9, [f"x{k}" for k in range(9)]
    turn = expm(0.6 * (np.roll(np.eye(n), 1, axis=0) - np.roll(np.eye(n), -1, axis=0)))
    plant = hz.NonlinearPlant(
        names, 1, disturbances=n, next=lambda x, u, w: turn @ x + w + 1e-9 * np.sin(x) + u[0]
    )
    idle, unit = hz.Network([np.zeros((1, n))], [[0]]), box([-1] * n, [1] * n)
    loop = hz.ClosedLoop(plant, idle, process_noise=unit)
    exact = sum(np.abs(np.linalg.matrix_power(turn, k)).sum(axis=1) for k in range(11))
    assert (enclosures(loop, [-1] * n, [1] * n, 10)[-1].states.radius <= 1.02 * exact).all()


def test_mirrored_neurons_leave_no_kink_at_rest():
    network = hz.Network([[[1], [-1]], [[-1, 1]]], [[0, 0], [0]])
    loop = hz.ClosedLoop(hz.NonlinearPlant(["x"], ["u"], next=["sin(x) + 0.9 * u"]), network)
    assert enclosures(loop, [-0.01], [0.01], 3)[-1].states.radius < 1.1e-5
