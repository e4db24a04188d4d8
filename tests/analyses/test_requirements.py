"""Named requirements, against runs that are simulated here or known by hand."""

import math
import pickle
from types import SimpleNamespace

import pytest

import hz_engine as hz
from hz_engine.analyses import requirements
from hz_engine.analyses.question import Question
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.sets import Approximation
from hz_engine.sets.pieces.leaves import Budget
from tests.loops import box

NAMES = {"states": ["x"], "inputs": ["u"]}
START, HALF = box([0.5], [1]), hz.Network([[[-0.5]]], [[0]])


def halving(**more):
    """x⁺ = x + u with u = −x/2, so x is its start times 2⁻ᵗ."""
    noise = {key: more.pop(key) for key in [*more] if key.endswith("noise")}
    return hz.ClosedLoop(
        hz.LinearPlant([[1]], [[1]]), hz.Controller(HALF, **more), **NAMES, **noise
    )


def flowing(**more):
    """The same at the samples, and linear between them."""
    plant = hz.NonlinearPlant(["x"], ["u"], derivative=["2 * u"], dt=0.5)
    return hz.ClosedLoop(plant, hz.Controller(HALF, **more))


def asked(loop, horizon=4, initial=START, steps=None, **sets):
    ((kind, text),) = sets.items()
    one = hz.Requirement("it", steps=steps, **{kind: loop.where(text, inputs=True)})
    return hz.Problem(loop, horizon, initial=initial, requirements=[one])


def verdict(*given, **more):
    return hz.verify(asked(*given, **more), time_limit=60).verdict


def with_mass():
    plant = hz.NonlinearPlant(["x"], ["u"], next=["x + u / m"], parameters={"m": (1, 2)})
    return hz.ClosedLoop(plant, HALF)


def with_memory():
    """u = −x/2 + h/4, and h⁺ = x."""
    network = hz.Network([[[-0.5, 0.25], [1, 0]]], [[0, 0]])
    return hz.ClosedLoop(hz.LinearPlant([[1]], [[1]]), hz.Controller(network, memory=1), **NAMES)


def choosing():
    """u is −0.3 above 0.45, and else 0.1."""
    scores = hz.Network([[[1.0], [0.0]]], [[0, 0.45]])
    plant = hz.LinearPlant([[1]], [[1]])
    return hz.ClosedLoop(plant, hz.ArgmaxController(scores, [-0.3, 0.1]), **NAMES)


#: A loop, a quantity, its steps, and its greatest value.
GREATEST = {
    "input": (halving, "-u", (2, 4), 0.125),
    "input at the horizon": (halving, "u", (0, 4), -0.5 / 32),
    "input at one step": (halving, "u", (1, 1), -0.125),
    "product": (halving, "-u * x", (1, 3), 0.125),
    "state": (halving, "x", (3, 4), 0.125),
    "saturation": (lambda: halving(saturation=(-0.2, 1)), "x - u", (0, 4), 1.2),
    "no input yet": (lambda: halving(delay=2), "x - u", (0, 1), 1.0),
    "delay": (lambda: halving(delay=2), "x - u", (0, 4), 1.5),
    "sensor noise": (lambda: halving(sensor_noise=box([-0.2], [0.2])), "-u", (1, 1), 0.4),
    "process noise": (lambda: halving(process_noise=box([0], [0.1])), "x - u", (1, 1), 0.9),
    "parameter": (with_mass, "-u * m", (1, 2), 0.75),
    "memory": (with_memory, "u + x", (1, 1), 0.5),
    "argmax": (choosing, "x + 10 * u", (1, 1), 1.45),
    "flow": (flowing, "-u", (2, 3), 0.125),
    "flow with a delay": (lambda: flowing(delay=1), "-u", (3, 3), 0.25),
    "flow and its input": (flowing, "x - u", (1, 3), 0.75),
    "flow at the end of a period": (flowing, "-2 * u - x", (1, 3), 0.25),
    "flow at the last instant": (flowing, "-2 * u - x", (2, 2), 0.0),
    "flow and its late input": (lambda: flowing(delay=1), "u * u - x", (0, 2), -0.1875),
    "state of a flow": (flowing, "x", (2, 3), 0.25),
}


@pytest.mark.parametrize("name", GREATEST)
def test_a_limit_is_broken_only_below_the_greatest_value(name):
    make, quantity, steps, most = GREATEST[name]
    loop = make()
    assert verdict(loop, steps=steps, safe=f"{quantity} <= {most + 1e-4}") == "safe"
    result = hz.verify(asked(loop, steps=steps, unsafe=f"{quantity} >= {most - 1e-4}"))
    run = result.counterexample
    assert (result.verdict, run.requirement, run.violates) == ("unsafe", "it", "unsafe")
    assert steps[0] <= run.step <= steps[1]
    assert run.states.shape == (run.step + 1, 1)
    assert run.process_noise is None or len(run.process_noise) == run.step
    values = {"x": run.states[-1, 0], **(run.parameters or {})}
    if "u" in quantity:
        values["u"] = run.inputs[-1, 0]
        assert len(run.inputs) == run.step + 1 or run.time <= run.step * loop.dt
    assert most - 2e-4 <= eval(quantity, values) <= most + 1e-9


@pytest.mark.parametrize("name", ["input", "product", "delay", "flow", "flow and its input"])
def test_a_margin_is_that_of_the_greatest_value(name):
    make, quantity, steps, most = GREATEST[name]
    found = hz.margin(asked(make(), steps=steps, safe=f"{quantity} <= 2"), 1e-4)
    assert 2 - most - 1e-4 <= found.lower <= 2 - most + 1e-9 <= found.upper + 2e-9
    assert steps[0] <= found.requirements["it"].trajectory.step <= steps[1]


@pytest.mark.parametrize("linear", [False, True])
def test_a_violation_between_two_samples_has_its_instant_and_its_input(linear):
    """From 1 the state falls to 0.5 at the rate 1, and then to 0.25 under u = −0.25."""
    plant = hz.LinearPlant.from_continuous([[0]], [[2]], 0.5)
    loop = hz.ClosedLoop(plant, HALF, **NAMES) if linear else flowing()

    def result(text):
        one = hz.Requirement("it", unsafe=loop.where(text, inputs=True))
        given = {"initial": box([1], [1]), "between_samples": True}
        return hz.verify(hz.Problem(loop, 3, requirements=[one], **given))

    run = result(["0.39 <= x <= 0.41", "u >= -0.3"]).counterexample
    assert run.step == 2
    assert run.times == pytest.approx([0, 0.5, 0.7], abs=1e-6)
    assert run.states.ravel() == pytest.approx([1, 0.5, 0.4], abs=1e-6)
    assert run.inputs.ravel() == pytest.approx([-0.5, -0.25])
    assert result(["x <= 0.6", "-0.45 <= u <= -0.3"]).verdict == "safe"


def test_an_input_does_not_pass_through_the_values_between_two_samples():
    assert verdict(flowing(), initial=box([1], [1]), unsafe="-0.45 <= u <= -0.3") == "safe"


@pytest.mark.parametrize(
    ("make", "sets", "steps", "expected"),
    [
        (halving, {"reach": "x >= 0.2"}, (1, 4), "safe"),
        (halving, {"reach": "x >= 0.2"}, (2, 4), "unsafe"),
        (halving, {"reach": "x**3 >= 0.008"}, (1, 4), "safe"),
        (halving, {"reach": "x**3 >= 0.008"}, (2, 4), "unsafe"),
        (halving, {"reach": "x <= 0.2"}, (0, 2), "unsafe"),
        (halving, {"reach": "x <= 0.2"}, (3, 3), "safe"),
        (halving, {"reach": "u >= -0.01"}, (0, 4), "unsafe"),
        (halving, {"reach": "u >= -0.04"}, (0, 4), "safe"),
        (halving, {"reach": "u <= -0.1"}, (2, 4), "unsafe"),
        (halving, {"goal": "x <= 0.2"}, (0, 2), "unsafe"),
        (halving, {"goal": "x - u <= 0.2"}, (0, 3), "safe"),
        (flowing, {"reach": "x >= 0.24"}, (1, 3), "safe"),
        (flowing, {"reach": "x >= 0.26"}, (1, 3), "unsafe"),
        (flowing, {"reach": "0.2 <= x <= 0.21"}, (1, 3), "safe"),
    ],
)
def test_reach_and_goal_keep_to_their_steps(make, sets, steps, expected):
    assert verdict(make(), steps=steps, **sets) == expected


def test_the_margin_of_a_late_reach_is_that_of_its_first_step():
    found = hz.margin(asked(halving(), steps=(2, 4), reach="x >= 0.1"), 1e-5)
    assert [found.lower, found.upper] == pytest.approx([0.025] * 2, abs=1e-5)


def several(horizon=4):
    loop = halving()
    each = [
        hz.Requirement("gentle", safe=loop.where("u >= -0.45", inputs=True)),
        hz.Requirement("small", steps=(3, horizon), unsafe=loop.where("x >= 0.2")),
        hz.Requirement("not too soon", steps=(1, 2), safe=loop.where("x >= 0.15")),
    ]
    return hz.Problem(loop, horizon, initial=START, safe=loop.where("x <= 2"), requirements=each)


@pytest.mark.parametrize("horizon", [4, math.inf])
def test_each_has_its_verdict_and_the_whole_has_the_worst(horizon):
    result = hz.verify(pickle.loads(pickle.dumps(several(horizon))), time_limit=60)
    printed = result.to_dict()
    assert printed["requirements"] == {
        "gentle": "unsafe",
        "small": "safe",
        "not too soon": "unsafe",
    }
    assert (printed["verdict"], printed["sets"]["verdict"]) == ("unsafe", "safe")
    assert (printed["counterexample"]["step"], result.safe_through) == (0, None)
    assert printed["details"]["not too soon"]["counterexample"]["step"] == 2
    assert "`small`" in result.covers
    assert "not too soon" in result._repr_html_()


def test_a_requirement_with_no_steps_has_those_of_each_problem_that_takes_it():
    short = asked(halving(), 1, safe="x >= 0.2")
    long = hz.Problem(short.system, 4, initial=START, requirements=short.requirements)
    assert [hz.verify(each).verdict for each in (short, long)] == ["safe", "unsafe"]


def test_a_name_may_be_in_any_script():
    assert hz.Requirement("نیم\u200cفاصله", safe=START).name[3] == "\u200c"


def test_inputs_are_limited_for_all_time():
    result = hz.verify(asked(halving(), math.inf, safe="-0.6 <= u <= 0.1"))
    assert result.verdict == "safe"
    assert result.requirements["it"].invariant[0].dim == 1


@pytest.mark.parametrize(("horizon", "gap"), [(4, 1e-6), (math.inf, 0.01)])
def test_a_start_is_safe_only_if_it_meets_all(horizon, gap):
    """`gentle` fails above 0.9, and `not too soon` below 0.6."""
    found = hz.classify_starts(several(horizon), gap)
    assert [found.safe_share, found.unsafe_share] == pytest.approx([0.6, 0.4], abs=gap)
    assert found.requirements["gentle"].unsafe_share == pytest.approx(0.2, abs=gap)
    assert [found.safe.contains([x]) for x in (0.55, 0.7, 0.95)] == [False, True, False]
    assert [found.unsafe.contains([x]) for x in (0.55, 0.7, 0.95)] == [True, False, True]


def test_the_starts_of_a_flow_are_divided_by_its_states_and_inputs():
    """At the end of the first period x + 3 u is −x₀, and the next input makes it −x₀ / 4."""
    found = hz.classify_starts(asked(flowing(), 2, safe="x + 3 * u >= -0.8"), 0.02)
    assert 0.58 <= found.safe_share <= 0.6
    assert 0.38 <= found.unsafe_share <= 0.4


def test_starts_that_fail_twice_count_once():
    loop = halving()
    each = [hz.Requirement(str(x), safe=loop.where(f"x <= {x}")) for x in (0.7, 0.8)]
    found = hz.classify_starts(hz.Problem(loop, 1, initial=START, requirements=each))
    assert [found.safe_share, found.unsafe_share] == pytest.approx([0.4, 0.6], abs=1e-6)


def test_every_method_and_an_export_see_a_requirement(tmp_path):
    problem = asked(halving(), 2, safe="u >= -0.45")
    assert hz.verify(problem, method="milp").verdict == "unsafe"
    assert hz.verify_many([problem])[0].verdict == "unsafe"
    assert [path.name for path in hz.export_mps(problem, tmp_path)] == [
        f"step-{t}.mps" for t in range(3)
    ]
    with pytest.raises(hz.InputError, match=r"requirement `it`.*nonlinear inequality"):
        hz.export_mps(asked(halving(), safe="u * x <= 1"), tmp_path / "curved")
    with pytest.raises(hz.InputError, match="requirements"):
        Question.of(Approximation(several(), Side.OUTER, Budget.checked(None, None)))


@pytest.mark.parametrize("needs", [(1e9, 1, 20), (20, 1, 1e9), (1, 90, 1), (1e9, 1e9, 25)])
def test_a_hard_requirement_starves_no_other(needs, monkeypatch):
    """Each takes so many of 100 seconds, on a clock that only they move."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("hz_engine.deadline.time", SimpleNamespace(monotonic=lambda: clock.now))

    def ask(need, seconds):
        clock.now += min(need, seconds)
        return SimpleNamespace(reason=None if need <= seconds else "late")

    parts = [SimpleNamespace(problem=need, title="") for need in needs]
    found = requirements.in_turns(parts, ask, lambda _, new: new, 100)
    assert [each.reason is None for each in found] == [need < 100 for need in needs]
    assert clock.now <= 100


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: hz.Requirement("", safe=START), "name"),
        (lambda: hz.Requirement("a"), "needs one of"),
        (lambda: hz.Requirement("a", safe=START, goal=START), "`safe` and `goal`"),
        (lambda: asked(halving(), steps=(2, 5), safe="x <= 1"), r"`it`: steps is \[2, 5\]"),
        (lambda: asked(halving(), math.inf, goal="x <= 1"), "`it`: `goal` is for the last"),
        (lambda: asked(halving(), math.inf, reach="u <= 1"), "`it`: with no last step"),
        (lambda: hz.verify(asked(flowing(), reach="u * x <= 1")), "`it`.*continuous time"),
        (lambda: hz.Problem(halving(), 1, requirements=[*several().requirements[:1]] * 2), "two"),
        (lambda: hz.Problem(halving(), 1, safe=halving().where("u <= 1", inputs=True)), "dimens"),
    ],
)
def test_a_mistake_is_named(make, cause):
    with pytest.raises(hz.InputError, match=cause):
        make()
