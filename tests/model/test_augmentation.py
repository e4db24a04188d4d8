"""Delays, memory, parameters and their combinations, against a simulation that is written out."""

import pickle
import re
from dataclasses import asdict, dataclass
from itertools import product

import numpy as np
import pytest

import hz_engine as hz
from tests.loops import box, random_network

RANDOM, DT, STEPS = np.random.default_rng(5), 0.25, 4
A, B = np.array([[0.0, 1.0], [-0.5, -0.3]]), np.array([[0.0], [1.0]])
NAMES = {"states": ["x", "v"], "inputs": ["u"]}
LEARNED = random_network(RANDOM, 3, 2, [5])
PULL = random_network(RANDOM, 2, 1, [3], ["tanh", "identity"])
LOWER, UPPER, GAIN, NOISE = np.array([0.9, 0.2]), np.array([1.0, 0.3]), (0.8, 1.2), 0.01
INITIAL, ACTIONS = box(LOWER, UPPER), [[-0.6], [0.9]]


def flow(rate, x):
    """Return the states at twenty instants of a period, by the classical Runge–Kutta scheme."""
    path, h = [], DT / 20
    for _ in range(20):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        path.append(x := x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c)))
    return path


@dataclass
class Case:
    plant: str
    law: str = "network"
    delay: int = 0
    memory: int = 0
    unknown: bool = False
    noisy: bool = False

    def __str__(self):
        return "-".join(f"{k}={v}" for k, v in asdict(self).items() if v)

    def __post_init__(self):
        random, outputs = np.random.default_rng(1), 1 + (self.law == "argmax")
        drawn = random_network(random, 2 + self.memory, outputs + self.memory, [5])
        # At first the input is within its limits, and the scores are nearly tied.
        first = drawn([0.95, 0.25, *[0] * self.memory]) + 0.05 + 0.01 * np.eye(drawn.n_outputs)[0]
        last = drawn.biases[1] - np.where(np.arange(drawn.n_outputs) < outputs, first, 0)
        self.policy = hz.Network(drawn.weights, [drawn.biases[0], last])
        self.flows = self.plant in ("derivative", "held", "jumps")

    def loop(self):
        gain = {"parameters": {"k": GAIN}} if self.unknown else {"let": {"k": 1}}
        shared, noises = {**gain, "networks": {"pull": PULL, "net": self.policy}}, {}
        if self.noisy:
            noises["process_noise"] = box([-NOISE] * 2, [NOISE] * 2)
            if self.law in ("network", "argmax"):
                noises["sensor_noise"] = noises["process_noise"]
        names = NAMES | ({"inputs": []} if self.law == "none" else {})
        if self.plant in ("next", "derivative"):
            u, w = "0" if self.law == "none" else "u", ["a", "b"] if self.noisy else ["0", "0"]
            rates = [f"v + {w[0]}", f"k * {u} - k * sin(x) + pull(x, v) + {w[1]}"]
            law = {"derivative": rates, "dt": DT}
            if self.plant == "next":
                law = {"next": [f"{z} + {DT} * ({f})" for z, f in zip("xv", rates, strict=True)]}
            plant = hz.NonlinearPlant(**names, **law, **shared, disturbances=w * self.noisy)
            return hz.ClosedLoop(plant, self.controller(), **noises)
        inputs = None if self.law == "none" else B
        plant = {
            "linear": hz.LinearPlant(np.eye(2) + DT * A, inputs),
            "held": hz.LinearPlant.from_continuous(A, inputs, DT, E=np.eye(2)),
            "jumps": hz.LinearPlant.from_continuous(A, inputs, DT),
            "learned": LEARNED,
        }[self.plant]
        return hz.ClosedLoop(plant, self.controller(), **noises, **names, **shared)

    def controller(self):
        given = {"observation": ["k * x", "v"], "delay": self.delay, "memory": self.memory}
        if self.law == "argmax":
            return hz.ArgmaxController(self.policy, ACTIONS, **given)
        if self.law == "input":
            law = "3 * net(k * x, v) + 0.5"
            return hz.Controller(input=law, saturation=(-0.4, 0.7), delay=self.delay)
        if self.law == "network":
            return hz.Controller(self.policy, (-0.4, 0.7), scale=3, shift=0.5, **given)
        return None

    def problem(self, **sets):
        between = self.flows or None
        return hz.Problem(self.loop(), STEPS, initial=INITIAL, between_samples=between, **sets)

    def run(self, x, k, w, v):
        """Return the states and the inputs, each as (run, step, entry)."""
        k = np.reshape(1.0 if k is None else k, (-1, 1))
        h, waiting = np.zeros((len(x), self.memory)), [np.zeros((len(x), 1))] * self.delay
        states, inputs = [x], []
        for t in range(STEPS):
            seen = np.hstack([k * x[:, :1], x[:, 1:]]) + (0 if v is None else v[:, t])
            y = self.policy(np.hstack([seen, h]))
            h = y[:, y.shape[1] - self.memory :]
            asked = np.clip(3 * y[:, :1] + 0.5, -0.4, 0.7) * (self.law != "none")
            if self.law == "argmax":
                asked = np.array(ACTIONS)[y[:, :2].argmax(axis=1)]
            waiting.append(asked)
            inputs.append(u := waiting.pop(0))
            states.append(x := self.advanced(x, u, k, 0 if w is None else w[:, t]))
        return np.stack(states, axis=1), np.stack(inputs, axis=1)

    def advanced(self, x, u, k, w):
        def swinging(z):
            return np.hstack([z[:, 1:], k * u - k * np.sin(z[:, :1]) + PULL(z)]) + w

        return {
            "next": lambda: x + DT * swinging(x),
            "derivative": lambda: flow(swinging, x)[-1],
            "linear": lambda: x + DT * x @ A.T + u @ B.T + w,
            "held": lambda: flow(lambda z: z @ A.T + u @ B.T + w, x)[-1],
            "jumps": lambda: flow(lambda z: z @ A.T + u @ B.T, x)[-1] + w,
            "learned": lambda: LEARNED(np.hstack([x, u])) + w,
        }[self.plant]()

    def ends(self):
        """Return the last states of many runs, most of which are at corners of their sets."""
        shares = np.random.default_rng(0).uniform(-1, 2, (2000, 3 + 4 * STEPS)).clip(0, 1)
        w, v = (NOISE * (2 * shares[:, 3:] - 1)).reshape(-1, 2, STEPS, 2).swapaxes(0, 1)
        k = np.interp(shares[:, 2], [0, 1], GAIN) if self.unknown else None
        w, v = (w, v if self.law in ("network", "argmax") else None) if self.noisy else (None, None)
        return self.run(LOWER + shares[:, :2] * (UPPER - LOWER), k, w, v)[0][:, -1]


PLANTS = ("linear", "learned", "next", "derivative", "held", "jumps")
EVERY = [
    Case(plant, law, delay, memory, unknown, noisy)
    for plant, law, delay, memory, (unknown, noisy) in product(
        PLANTS, ("network", "argmax", "input", "none"), (0, 2), (0, 2), [(0, 0), (1, 1)]
    )
    if not (law == "none" and (delay or plant == "learned"))
    and not (law in ("input", "none") and memory)
]
SOME = [
    Case("linear", delay=2),
    Case("linear", "input", delay=1, unknown=True),
    Case("linear", "none", noisy=True),
    Case("learned", delay=1, memory=1, noisy=True),
    Case("next", delay=1, memory=2, unknown=True, noisy=True),
    Case("next", "argmax", delay=2, memory=2, noisy=True),
    Case("derivative", delay=2, memory=1, unknown=True),
    Case("derivative", "argmax", delay=1, memory=1),
    Case("derivative", "none", unknown=True),
    Case("held", "argmax", delay=1, noisy=True),
    Case("jumps", delay=1, memory=1, noisy=True),
]


def test_simulation_agrees_in_every_combination():
    for case in EVERY:
        runs = hz.simulate(case.loop(), INITIAL, STEPS, 8)
        k = runs.parameters and runs.parameters["k"]
        states, inputs = case.run(runs.states[:, 0], k, runs.process_noise, runs.sensor_noise)
        assert runs.states == pytest.approx(states, abs=1e-7), str(case)
        assert runs.inputs is None if case.law == "none" else np.allclose(runs.inputs, inputs)
        assert case.law in ("none", "argmax") or np.ptp(inputs[:, case.delay :]) > 0.01, str(case)
        assert k is None or (GAIN[0] <= k.min() < k.max() <= GAIN[1])


def check_run(case, run):
    k = run.parameters and run.parameters["k"]
    w, v = (None if it is None else it[None] for it in (run.process_noise, run.sensor_noise))
    states, inputs = case.run(run.states[:1], k, w, v)
    assert run.states == pytest.approx(states[0], abs=1e-7)
    assert run.inputs is None if case.law == "none" else np.allclose(run.inputs, inputs[0])
    assert INITIAL.contains(run.states[0]) and (k is None or GAIN[0] <= k <= GAIN[1])


@pytest.mark.parametrize("case", SOME, ids=str)
def test_a_goal_is_proved_beyond_the_runs_and_refuted_just_within(case):
    speeds = case.ends()[:, 1]
    for share, verdict in ((0.3, "safe"), (-1e-3, "unsafe")):
        top = speeds.max() + share * np.ptp(speeds)
        problem = case.problem(goal=hz.Polyhedron.from_halfspaces([0, 1], [top]))
        result = hz.verify(pickle.loads(pickle.dumps(problem)), time_limit=60)
        assert result.verdict == verdict
    check_run(case, result.counterexample)
    assert result.counterexample.states[-1, 1] > top


@pytest.mark.parametrize("method", ["auto", "milp", "paper"])
def test_a_linear_loop_with_a_delay_stays_piecewise_linear(method):
    case = SOME[0]
    top = case.ends()[:, 1].max()
    for limit, verdict in ((top + 1e-3, "safe"), (top - 1e-3, "unsafe")):
        problem = case.problem(unsafe=box([-9, limit], [9, 9]), steps=(STEPS, STEPS))
        assert hz.verify(problem, method=method).verdict == verdict


@pytest.mark.parametrize("kind", ["safe", "unsafe"])
def test_a_set_given_by_vertices_leaves_the_added_states_free(kind):
    case = SOME[0]
    top = (case.ends() @ [0.1, 1]).max()
    for limit, verdict in ((top + 1e-3, "safe"), (top - 1e-3, "unsafe")):
        apex = [0, -30 if kind == "safe" else 30]
        Z = hz.HybridZonotope.from_vertices([[-9, limit + 0.9], [9, limit - 0.9], apex])
        problem = case.problem(**{kind: Z}, steps=(STEPS, STEPS))
        assert hz.verify(problem).verdict == verdict


def test_a_margin_has_the_worst_parameters():
    case = Case("next", delay=1, unknown=True)
    found = hz.margin(case.problem(goal=hz.Polyhedron.from_halfspaces([0, 1], [2])), 1e-4)
    assert found.lower <= 2 - case.ends()[:, 1].max() <= found.upper + 1e-3
    assert found.upper - found.lower <= 1e-4
    check_run(case, found.trajectory)


def drifting(**law):
    """x⁺ = x + u + wind, for a wind from 0 to 0.1."""
    plant = hz.NonlinearPlant(["x"], ["u"], next="x + u + wind", parameters={"wind": (0, 0.1)})
    return hz.ClosedLoop(plant, hz.Controller(input="-x / 2", **law))


def test_sets_may_use_parameters():
    loop = drifting()
    # After two steps x = x₀ / 4 + 1.5 wind.
    for top, verdict in ((0.251, "safe"), (0.249, "unsafe")):
        goal = loop.where(f"x - 1.5 * wind <= {top}")
        assert hz.verify(hz.Problem(loop, 2, initial=box([0], [1]), goal=goal)).verdict == verdict
    starts = loop.where("0 <= x <= 1 - 10 * wind")
    found = hz.margin(hz.Problem(loop, 2, initial=starts, goal=loop.where("x <= 1")))
    assert found.upper == pytest.approx(0.75)
    runs = hz.simulate(loop, starts, 1)
    assert (runs.states[:, 0, 0] <= 1 - 10 * runs.parameters["wind"] + 1e-9).all()


def test_a_start_is_unsafe_if_some_parameter_makes_it_so():
    loop = drifting(delay=1)
    # After two steps x = x₀ / 2 + 2 wind, which passes 0.6 from x₀ = 0.8 on.
    problem = hz.Problem(loop, 2, initial=box([0], [1]), goal=loop.where("x <= 0.6"))
    found = hz.classify_starts(problem, 0.01)
    assert 0.79 <= found.safe_share <= 0.8 and 0.19 <= found.unsafe_share <= 0.2
    assert found.safe.contains([0.7]) and found.unsafe.contains([0.9])
    assert not found.safe.contains([0.801]) and not found.unsafe.contains([0.799])


def test_starts_under_a_delay_are_divided_exactly():
    law = hz.Controller(input="-x / 2", delay=1)
    loop = hz.ClosedLoop(hz.LinearPlant([[1]], [[1]]), law, states=["x"])
    found = hz.classify_starts(hz.Problem(loop, 2, initial=box([0], [1]), goal=box([0], [0.3])))
    assert (found.safe_share, found.unsafe_share) == pytest.approx((0.6, 0.4))
    assert np.ravel(found.unsafe.bounding_box()) == pytest.approx([0.6, 1])


def test_reachable_sets_have_the_own_states_for_some_parameter():
    loop = drifting(delay=1)
    # The steps give x₀ + wind, x₀ / 2 + 2 wind, and 2.5 wind.
    forward = hz.forward_sets(loop, box([0.5], [1]), 3)
    backward = hz.backward_sets(loop, box([0.3], [0.4]), box([-2], [2]), 2)
    for sets, ends in (
        (forward, [[0.5, 1], [0.5, 1.1], [0.25, 0.7], [0, 0.25]]),
        (backward, [[0.3, 0.4], [0.2, 0.4], [0.2, 0.8]]),
    ):
        assert sets.exact
        assert np.allclose([np.ravel(Z.bounding_box()) for Z in sets], ends, atol=1e-6)
        assert np.allclose([np.ravel(each) for each in sets.boxes()], ends, atol=1e-6)


def test_outer_sets_of_a_smooth_loop_with_a_delay_start_with_no_input_on_its_way():
    plant = hz.NonlinearPlant(["x"], ["u"], next="x + sin(u)")
    loop = hz.ClosedLoop(plant, hz.Controller(input="-x", delay=1))
    # After two steps x = x₀ − sin x₀.
    P = hz.backward_sets(loop, box([0.5 - np.sin(0.5)], [1 - np.sin(1)]), box([0], [1.5]), 2)
    assert np.ravel(P.boxes(1e-3)[2]) == pytest.approx([0.5, 1], abs=2e-3)
    assert [P[2].contains([x]) for x in (0.3, 0.5, 1, 1.2)] == [False, True, True, False]
    assert np.ravel(P[2].bounding_box()) == pytest.approx([0.5, 1], abs=0.03)
    R = hz.forward_sets(loop, box([0.5], [1]), 2)
    assert [R[2].contains([x]) for x in (0.01, 0.1, 0.2)] == [False, True, False]


def test_backward_sets_with_memory_hold_just_the_starts_that_arrive():
    case = Case("linear", delay=1, memory=1)
    starts = np.random.default_rng(0).uniform(-1, 1, (25, 2))
    ends = case.run(starts, None, None, None)[0][:, 3]
    top = np.median(ends[:, 1]) + 1e-3
    P = hz.backward_sets(case.loop(), box([-9, -9], [9, top]), box([-5, -5], [5, 5]), 3)[3]
    assert [P.contains(x) for x in starts] == list(ends[:, 1] <= top)


def test_a_delayed_loop_is_safe_for_all_time():
    law = hz.Controller(input="-x / 2", delay=1)
    loop = hz.ClosedLoop(hz.LinearPlant([[1]], [[1]]), law, states=["x"])
    # From 1 the states are 1, 0.5, 0, -0.25, -0.25, and then smaller.
    for least, verdict in ((-0.24, "unsafe"), (-0.3, "safe")):
        problem = hz.Problem(loop, np.inf, initial=box([0], [1]), safe=box([least], [2]))
        assert (result := hz.verify(problem, time_limit=60)).verdict == verdict
    assert {Z.dim for Z in result.invariant} == {1}


@pytest.mark.parametrize(
    ("law", "top"),
    [
        # The state settles at 2 k, and no values of k take it further.
        ({"next": "x / 2 + k"}, 2.0),
        # It settles at k / 1.5, and would get to 2 if k could change its sign.
        ({"next": "k - x / 2"}, 1.0),
    ],
)
def test_a_verdict_for_all_time_is_about_constant_parameters(law, top):
    loop = hz.ClosedLoop(hz.NonlinearPlant(["x"], **law, parameters={"k": (-1, 1)}))
    for limit, verdict in ((top + 0.3, "safe"), (top - 1e-3, "unsafe")):
        problem = hz.Problem(loop, np.inf, initial=box([0], [0]), safe=box([-9], [limit]))
        result = hz.verify(problem, time_limit=60)
        assert result.verdict == verdict and "every constant value of k" in result.covers
    assert 0.99 < result.counterexample.parameters["k"] <= 1


def test_starts_are_divided_for_all_time_and_all_parameters():
    loop = hz.ClosedLoop(hz.NonlinearPlant(["x"], next="x / 2 + k", parameters={"k": (0, 0.5)}))
    # From step 1 on, the greatest state is x₀ / 2 + 0.5 or less than 1.
    problem = hz.Problem(
        loop, np.inf, initial=box([0], [4]), safe=box([-9], [2]), steps=(1, np.inf)
    )
    found = hz.classify_starts(problem, 0.02, time_limit=60)
    assert 0.73 <= found.safe_share <= 0.75 and 0.23 <= found.unsafe_share <= 0.25
    assert found.safe.contains([2.5]) and found.unsafe.contains([3.5]) and found.reason is None


def test_a_traced_function_gets_parameters_by_name_and_may_call_a_network():
    plant = hz.NonlinearPlant(
        2, next=lambda x, k: [x[1], k * PULL(x)[0]], parameters={"unused": (0, 1), "k": (1, 3)}
    )
    found = hz.ClosedLoop(plant).step([0.1, 0.2], parameters={"k": [1, 2], "unused": 0})
    assert np.allclose(found, [[0.2, k * PULL([0.1, 0.2])[0]] for k in (1, 2)])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: drifting().step([0]), "a value for each of the loop's: wind"),
        (lambda: drifting(delay=1).step([0]), "needs the steps before; use `simulate`"),
        (lambda: drifting(delay=-1), "delay is -1; expected a whole number"),
        (lambda: drifting(delay=2000), "too many steps of `delay`: 2,000; the limit is 1,024"),
        (lambda: drifting(scale=2), "`input` is the whole control law; leave out `scale`"),
        (lambda: hz.Controller(LEARNED, memory=2), "memory takes every output"),
        (lambda: hz.Controller(LEARNED, memory={"h": "g"}), "'h', which is no input"),
        (lambda: hz.ClosedLoop(LEARNED), "or a controller for the further inputs"),
        (
            lambda: hz.ClosedLoop(hz.LinearPlant(A), PULL),
            "has no inputs, so it takes no controller",
        ),
        (lambda: hz.ClosedLoop(hz.LinearPlant(A), parameters={"k": 1}), "belongs in `let`"),
        (lambda: hz.ClosedLoop(hz.LinearPlant(A), parameters={"k": (2, 1)}), "lower bound first"),
        (lambda: hz.NonlinearPlant(["x"], next="x", parameters={"x": (0, 1)}), "name already"),
    ],
)
def test_a_mistake_is_explained(make, cause):
    with pytest.raises(hz.InputError, match=re.escape(cause)):
        make()
