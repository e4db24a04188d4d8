"""A graph of cells proves what holds with some room, and never a start from which a run fails."""

import math
from dataclasses import replace

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.deadline import NEVER
from hz_engine.reach.abstraction import layout
from hz_engine.reach.abstraction.graph import CellGraph
from hz_engine.reach.abstraction.windows import StepWindow
from hz_engine.reach.horizon import Flowpipe
from hz_engine.reach.points import PointDomain
from tests.loops import queries_of

box = hz.Polyhedron.from_box
INF = math.inf


def refined(problem, cells, **options):
    (query,) = queries_of(problem)
    graph = CellGraph(query, NEVER, **options)
    while graph.busy and graph.followed < cells:
        graph.advance(NEVER)
    return graph


def proves(graph, starts):
    lower, upper = graph.starts(proved=True)
    return ((lower <= starts[:, None]) & (starts[:, None] <= upper)).all(axis=2).any(axis=1)


def swinging():
    """A damped pendulum under a saturated law."""
    law = ["x + 0.2 * v", "v + 0.2 * (u - sin(x) - 0.3 * v)"]
    network = hz.Network([[[0.3, 1.0], [-0.3, -1.0]], [[-0.6, 0.5]]], [[0, 0], [0]])
    return hz.ClosedLoop(hz.NonlinearPlant(["x", "v"], ["u"], next=law), network)


def runs(loop, lower, upper, steps):
    axes = np.meshgrid(*np.linspace(lower, upper, 31).T)
    states = [np.column_stack([each.ravel() for each in axes])]
    for _ in range(steps):
        states.append(loop.step(states[-1]))
    return np.array(states)


@pytest.mark.parametrize("steps", [(0, 20), (9, 20), (13, 13)])
@pytest.mark.parametrize("max_steps", [2, 32])
def test_a_limit_is_proved_with_room_and_never_without(steps, max_steps):
    loop, start = swinging(), ([0.5, -1], [1.5, 1])
    states = runs(loop, *start, steps[1])
    least = states[steps[0] :, :, 0].min(axis=0)

    def graph(limit, cells):
        unsafe = box([-INF, -INF], [limit, INF])
        problem = hz.Problem(loop, steps[1], initial=box(*start), unsafe=unsafe, steps=steps)
        return refined(problem, cells, max_steps=max_steps)

    assert graph(least.min() - 0.2, 30_000).proved == INF
    for limit in (least.min() + 1e-9, np.median(least)):
        found = graph(limit, 1500)
        failing = (states[steps[0] :, :, 0] <= limit).any(axis=1).argmax() + steps[0]
        assert found.proved <= failing and not proves(found, states[0, least <= limit]).any()


@pytest.mark.parametrize("also", [{}, {"safe": box([-3, -3], [3, 3])}])
def test_a_set_is_reached_by_a_step_and_not_by_an_earlier_one(also):
    loop, start, near = swinging(), ([0.5, -1], [1.5, 1]), box([-INF, -INF], [0.0, INF])
    arrivals = ((states := runs(loop, *start, 40))[..., 0] <= 0).argmax(axis=0)

    def graph(horizon, cells):
        problem = hz.Problem(loop, int(horizon), initial=box(*start), reach=near, **also)
        return refined(problem, cells, max_steps=4)

    assert graph(arrivals.max() + 2, 30_000).proved == INF
    assert graph(900, 30_000).proved == INF
    late = graph(arrivals.max() - 1, 2000)
    assert late.busy and not proves(late, states[0, arrivals == arrivals.max()]).any()


def line(law, horizon, start=(0.0, 0.1), **sets):
    plant = hz.NonlinearPlant(["x"], ["u"], next=[law])
    loop = hz.ClosedLoop(plant, hz.Network([[[0.0]]], [[0.0]]))
    return hz.Problem(loop, horizon, initial=box(start[:1], start[1:]), **sets)


def test_a_violation_past_the_counted_steps_is_not_denied():
    far = {"unsafe": box([1.5], [INF])}
    assert refined(line("x + 0.001 + 1e-9 * sin(x)", 1450, **far), 600).proved < 1400
    assert refined(line("0.99 * x + 0.01 * cos(x)", 1450, **far), 3000).proved == INF


def test_a_run_that_leaves_the_cells_may_fail(monkeypatch):
    monkeypatch.setattr(layout, "STEPS", 2)
    graph = refined(line("1.5 * x + 0.01 * sin(x)", 30, unsafe=box([1000], [INF])), 600)
    assert graph.proved < 23


def test_a_run_that_leaves_a_domain_may_fail():
    graph = refined(line("sqrt(x) - 0.3", 30, (1.0, 2.0), unsafe=box([5], [INF])), 600)
    assert graph.proved < 30 and not len(graph.starts(proved=True)[0])


def test_every_run_must_retire():
    """The point 0 is at rest, and all others leave for 1."""

    def graph(start):
        problem = line("x + 0.2 * x * (1 - x)", 1, start, unsafe=box([5], [INF]))
        windows = [StepWindow(1, 1), StepWindow(None, INF)]
        return refined(
            problem, 1000, windows=windows, retires=lambda it, _: it.box()[0][:, 0] > 0.9
        )

    assert graph((0.01, 0.5)).proved == INF
    lower, upper = graph((0.0, 0.5)).starts(proved=False)
    assert lower.min() == 0 and upper.max() < 0.01


def test_a_bound_on_the_greatest_score_holds_and_closes():
    loop, start = swinging(), ([0.5, -1], [1.5, 1])
    greatest = -runs(loop, *start, 12)[-1, :, 0].min()
    problem = hz.Problem(
        loop, 12, initial=box(*start), unsafe=box([-INF] * 2, [0, INF]), steps=(12, 12)
    )
    graph = CellGraph(replace(queries_of(problem)[0], gap=0.01), NEVER, max_steps=4)
    graph.follower.level = greatest - 0.1
    while graph.followed < 1500:
        graph.advance(NEVER)
    assert greatest <= graph.bound < INF
    graph.follower.level = greatest + 0.1
    while graph.busy and graph.followed < 30_000:
        graph.advance(NEVER)
    assert graph.proved == INF


def test_the_bound_goes_on_past_the_first_step_that_reaches_the_level():
    (query,) = queries_of(line("x + 0.1 + 1e-9 * sin(x)", 10, unsafe=box([0], [INF])))
    graph = CellGraph(replace(query, gap=0.01), NEVER, max_steps=2)
    while graph.followed < 500:
        graph.advance(NEVER)
    assert 1.1 <= graph.bound < INF


def extremes_are_proved_with_room_only(loop, lower, upper, steps, where, room):
    """`where` turns a limit into an unsafe set, which is for a limit on the last coordinate."""
    starts = np.random.default_rng(0).uniform(lower, upper, (400, len(lower)))
    points = PointDomain(
        queries_of(hz.Problem(loop, steps, initial=box(lower, upper), unsafe=where(0)))[0]
    )
    greatest = Flowpipe(points, points.points(starts), [1] * steps, NEVER).last().states[:, -1]

    def graph(limit, cells):
        problem = hz.Problem(
            loop, steps, initial=box(lower, upper), unsafe=where(limit), steps=(steps, steps)
        )
        return refined(problem, cells, max_steps=3)

    for limit in (greatest.max() - 1e-9, np.median(greatest)):
        assert not proves(graph(limit, 1200), starts[greatest >= limit]).any()
    found = graph(greatest.max() + room, 30_000)
    assert found.proved == INF
    return found


def last_above(states):
    return lambda limit: box([-INF] * (states - 1) + [limit], [INF] * states)


def seeing(law, observation):
    plant = hz.NonlinearPlant(["a", "y"], ["u"], next=law)
    network = hz.Network([[[0.3]]], [[0.0]])
    return hz.ClosedLoop(plant, hz.Controller(network, observation=[observation]))


def test_an_angle_that_goes_round_and_round():
    loop = seeing(["a + 1.3 + 0.2 * sin(a)", "0.5 * y + u"], "atan2(sin(a), cos(a))")
    graph = extremes_are_proved_with_room_only(loop, [0, 0], [6, 0.1], 14, last_above(2), 0.3)
    assert max(upper[:, 0].max(initial=0) for _, upper in graph.visited(1, NEVER)[1:]) < 3.15


def test_an_angle_is_not_wrapped_if_a_turn_matters():
    loop = seeing(["a + 1.3", "0.5 * y + u + sin(a / 2)"], "sin(a)")
    extremes_are_proved_with_room_only(loop, [0, 0], [1, 0.1], 8, last_above(2), 0.3)


def test_sets_on_the_cut_of_atan2_go_on_as_two():
    """On the cut, anything between −π and π would raise y by up to 1."""
    loop = seeing(["atan2(sin(a + 0.1), 2 * cos(a + 0.1))", "0.5 * y + cos(a) + u"], "0 * a")
    extremes_are_proved_with_room_only(loop, [3, 0], [3.1, 0.1], 4, last_above(2), 0.2)


@pytest.mark.parametrize(("law", "lower", "upper"), [("a - 0.1", 2, 2), ("a", 1, 2), ("a", 2, 2)])
def test_a_clock_or_a_parameter_is_not_blurred(law, lower, upper):
    loop = seeing([law, "0.9 * y + 0.1 * sin(9 * a) + u"], "0.1 * sin(y)")
    extremes_are_proved_with_room_only(loop, [lower, 0], [upper, 1], 12, last_above(2), 0.05)


def test_the_last_action_is_part_of_a_cell():
    networks = [hz.Network([[[-1.0], [1.0]]], [[edge, -edge]]) for edge in (1.5, 0.5)]
    law = hz.ArgmaxController(networks, [0.4, 0], previous=0)
    loop = hz.ClosedLoop(hz.LinearPlant([[0.8]], [[1]]), law)
    extremes_are_proved_with_room_only(loop, [0.6], [0.9], 10, last_above(1), 0.1)


def test_the_time_between_samples_counts():
    """Each period is half a turn, so the samples stay near the x-axis."""
    plant = hz.NonlinearPlant(["x", "y"], ["u"], derivative=["u - y", "x"], dt=math.pi)
    loop = hz.ClosedLoop(plant, hz.Network([[[0.0, 0.0]]], [[0.0]]))

    def graph(limit):
        unsafe, start = box([-INF, -INF], [INF, limit]), box([0.9, 0], [1, 0])
        problem = hz.Problem(loop, 2, initial=start, unsafe=unsafe, between_samples=True)
        return refined(problem, 300, max_steps=2)

    assert graph(-0.99).proved <= 2 and graph(-1.1).proved == INF


def test_the_bound_covers_a_deep_violation_after_a_mild_one():
    plant = hz.NonlinearPlant(["x"], ["u"], next=["0.9 * x + 0.1 + 0.001 * sin(x) + u"])
    loop, x = hz.ClosedLoop(plant, hz.Network([[[0.0]]], [[0.0]])), 0.1
    problem = hz.Problem(loop, 40, initial=box([0], [x]), unsafe=box([0.9], [INF]))
    for _ in range(40):
        x = 0.9 * x + 0.1 + 0.001 * math.sin(x)
    graph = CellGraph(replace(queries_of(problem)[0], gap=0.01), NEVER)
    graph.follower.level = -0.5
    while graph.refinements < 3:
        graph.advance(NEVER)
    assert x - 0.9 <= graph.bound < INF
