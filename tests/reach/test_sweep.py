"""Random loops: trajectories from SciPy's integrator lie in every enclosure, point by point."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hz_engine as hz
from hz_engine.deadline import Deadline
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.reach.flow import Flow, Pace
from hz_engine.reach.horizon import (
    Flowpipe,
)
from hz_engine.reach.sweep import Sweep
from hz_engine.reach.taylor import TaylorDomain
from hz_engine.search.points.trajectories import LoopRuns
from tests.loops import queries_of

TERMS = [
    *("{a} * {b}", "sin({a} - {b})", "cos(2 * {a})", "tanh({a} + {b})", "{a}**3", "{a}**5"),
    *("exp(-{a} * {b})", "log(3 + {a})", "sqrt(3 + {a})", "{a} / (3 + {b})", "tan({a} / 2)"),
    *("abs({a}) * {b}", "min({a}, {b})", "max({a}, 0.1)", "atan2({a}, 2 + {b})", "(3 + {a})**-2"),
    *("sqrt({a}**2 + {b}**2)", "(3 + {a})**1.5 / 3", "2**{a}"),
    *("atan2({a}, 1)", "atan2(1 + {a}, {b} - 1) / 2"),
]
ACTIVATIONS = ["relu", "tanh", "sigmoid", "softplus"]


def random_problem(seed):
    rng = np.random.default_rng(seed)
    states, noisy = ["x", "y", "z"][: 2 + seed % 2], seed % 3 == 0
    names = [*states, "u", "v", *["w"] * noisy]

    def term(k):
        a, b = rng.choice(names, 2, replace=False)
        return f"{rng.normal() / 2:.3f} * ({TERMS[k % len(TERMS)].format(a=a, b=b)})"

    sides = [f"{term(seed + 7 * k)} + {term(rng.integers(99))}" for k in range(len(states))]
    sides = [f"{side} + {rng.choice(names)}" for side in sides]
    if seed % 4:
        law = {"derivative": sides, "dt": rng.choice([0.05, 0.25])}
    else:
        law = {"next": [f"0.8 * {x} + 0.3 * ({f})" for x, f in zip(states, sides, strict=True)]}
    plant = hz.NonlinearPlant(states, ["u", "v"], disturbances=["w"] * noisy, **law)
    sizes = [len(states), 8, 8, 2]
    network = hz.Network(
        [rng.normal(size=(m, n)) / n**0.5 for n, m in itertools.pairwise(sizes)],
        [rng.normal(size=m) / 5 for m in sizes[1:]],
        [*rng.choice(ACTIVATIONS, 2).tolist(), "identity"],
    )
    seen = ["sin(x)", "x * y", "z"][: len(states)] if seed % 5 == 0 else None
    noise = hz.Polyhedron.from_box([-0.02], [0.03]) if noisy else None
    controller = hz.Controller(network, (-0.6, 0.6), observation=seen)
    loop = hz.ClosedLoop(plant, controller, process_noise=noise)
    centre, radius = rng.uniform(-0.3, 0.3, len(states)), rng.choice([1e-4, 0.02, 0.15])
    initial = hz.Polyhedron.from_box(centre - radius, centre + radius)
    return hz.Problem(loop, 4, initial=initial, safe=loop.where("x**2 + sin(y) <= 9"))


def period(loop, x, w, shares):
    """Return the states of all runs at these shares of a period."""
    held = np.hstack([loop.controller(x), w])

    def rates(_, flat):
        return loop.plant._function(np.hstack([flat.reshape(x.shape), held])).ravel()

    if loop.dt is None:
        return rates(0, x).reshape(1, *x.shape)
    path = solve_ivp(
        rates, (0, loop.dt), x.ravel(), "DOP853", shares * loop.dt, rtol=1e-11, atol=1e-13
    )
    return path.y.T.reshape(-1, *x.shape)


def assert_holds(models, parameters, points, rng):
    """Each point less the polynomial at its own start is in the zonotope, seen from many sides."""
    i, j = np.triu_indices(parameters.shape[1], 1)
    basis = [np.ones((len(points), 1)), parameters, 2 * parameters**2 - 1]
    basis = np.hstack([*basis, parameters[:, i] * parameters[:, j]])
    rest = points - basis @ models.terms[: models.named, 0]
    generators, n = models.terms[models.named :, 0], points.shape[1]
    thin = np.linalg.eigh(generators.T @ generators)[1]
    sides = np.hstack([np.eye(n), thin, rng.normal(size=(n, 20))])
    reach = np.abs(generators @ sides).sum(axis=0) + models.remainder[0] @ np.abs(sides)
    assert (np.abs(rest @ sides) <= reach + 2e-9).all()


@pytest.mark.parametrize("seed", range(24))
def test_trajectories_lie_in_every_enclosure(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    (query,) = queries_of(problem)
    loop, source, domain = problem.system, query.source, TaylorDomain(query)
    parameters = rng.uniform(-1.4, 1.4, (40, source.dim)).clip(-1, 1)
    x = source.lower + (parameters + 1) / 2 * (source.upper - source.lower)
    start = domain.enclose(source.lower[None], source.upper[None])
    for t in (pipe := Flowpipe(domain, start, range(1, problem.horizon + 1), Deadline())):
        sets, segments = pipe.sets, pipe.sets.segments
        if not np.isfinite(sets.states.radius).all():
            assert t > 2
            break
        w = rng.choice([-0.02, 0.03], (len(x), loop.plant.n_disturbances))
        lengths, only = (
            np.array([segment.length / loop.dt for segment in segments])[:, None],
            np.zeros(1, int),
        )
        shares = lengths.cumsum(axis=0) - lengths * [0.7, 0.4]
        path = period(loop, x, w, np.append(shares, 1.0))
        for segment, early, late in zip(segments, path[:-1:2], path[1::2], strict=True):
            assert ((segment.lower <= [early, late]) & ([early, late] <= segment.upper)).all()
            assert_holds(segment.around(only, np.array([0.3]), 0.0), parameters, early, rng)
            assert_holds(segment.around(only, np.array([0.5]), 0.2), parameters, late, rng)
        assert_holds(sets.states, parameters, x := path[-1], rng)
    assert (sets.states.radius < 3 * np.ptp(x, axis=0) + 0.05).all() or np.ptp(x) > 0.2


@pytest.mark.parametrize("seed", range(1, 8))
def test_a_box_is_bounded_by_no_less_than_its_runs_score(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    (query,) = queries_of(problem)
    loop, source, noises = problem.system, query.source, problem.system.plant.n_disturbances
    x = source.lower + rng.integers(0, 3, (30, source.dim)) / 2 * (source.upper - source.lower)
    greatest = -np.inf
    for _ in range(problem.horizon):
        path = period(loop, x, np.full((len(x), noises), 0.03), np.linspace(0, 1, 12))
        greatest, x = max(greatest, (path[..., 0] ** 2 + np.sin(path[..., 1]) - 9).max()), path[-1]
    ends = [
        np.append(source.lower, [-0.02] * 4 * noises),
        np.append(source.upper, [0.03] * 4 * noises),
    ]
    swept = Sweep(replace(query, gap=1e-3))(ends[0][None], ends[1][None], -np.inf, Deadline())
    assert greatest <= swept.bounds[0] < greatest + 0.5


def planted(seed, shift=0.0):
    """Return a problem whose unsafe set is a speck on one run, or beside it, and that run."""
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    loop, (lower, upper) = problem.system, problem.initial.bounding_box()
    if seed % 7 == 2:
        relay = hz.ArgmaxController(loop.controller.network, [[0.5, -0.2], [-0.4, 0.1]])
        loop = hz.ClosedLoop(loop.plant, relay, process_noise=loop.process_noise)
    steps = 1 + seed % 3
    start, w = rng.uniform(lower, upper), rng.uniform(-0.02, 0.03, (steps, 1, 1))
    x, w = start[None], w[..., : loop.plant.n_disturbances]
    for t in range(steps):
        x = period(loop, x, w[t], np.array([rng.uniform(0.1, 0.9) if t == steps - 1 else 1.0]))[0]
    speck = hz.Polyhedron.from_box(x[0] + shift - 1e-8, x[0] + shift + 1e-8)
    sets = {"initial": problem.initial, "unsafe": speck, "steps": (steps - bool(loop.dt), steps)}
    return hz.Problem(loop, steps, **sets), np.append(start, w)


def bound_around(problem, run, depth):
    """Sweep a box that holds the run off its centre, with no search for points."""
    (query,) = queries_of(problem)
    width = 0.3 * 0.5**depth
    lower, upper = run[None] - 0.9 * width, run[None] + 0.1 * width
    return Sweep(query)(lower, upper, 0.0, Deadline(), depth).bounds[0]


@pytest.mark.parametrize("seed", range(len(TERMS)))
def test_a_planted_violation_is_never_ruled_out(seed):
    problem, run = planted(seed)
    assert all(bound_around(problem, run, depth) >= 0 for depth in (0, 4, 10, 20))
    assert bound_around(*planted(seed, 1e-3), 20) < 0


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_a_query_that_is_sent_to_a_worker_gives_the_same_bounds(seed):
    (query,) = queries_of(random_problem(seed))
    runs = LoopRuns(query)
    whole = runs.lower[None], runs.upper[None], -np.inf, Deadline()
    here = Sweep(replace(query, gap=1.0))(*whole).bounds
    sent = pickle.loads(pickle.dumps(query))
    assert Sweep(replace(sent, gap=1.0))(*whole).bounds == pytest.approx(here)


@pytest.mark.parametrize(("dt", "followed"), [(0.1, True), (1.05, False)])
def test_a_series_is_not_trusted_past_the_time_at_which_the_solution_escapes(dt, followed):
    field = hz.NonlinearPlant(["x"], ["u"], next=["x**2"])._function
    start = TaylorModels.of_intervals(*[np.array([[1.0, 0.0]])] * 2)
    end = Flow(field, dt).period(start, Pace(most_substeps=1), Deadline())[0]
    assert (np.abs(end.centre - 1 / (1 - dt)) <= end.radius) == followed
    assert np.isnan(end.radius) != followed


def test_an_action_that_only_a_sliver_of_a_box_takes_is_followed():
    relay = hz.ArgmaxController(hz.Network([[[1], [-1]]], [[0, 0]]), [0, 5])
    loop, box = hz.ClosedLoop(hz.LinearPlant([[1]], [[1]]), relay), hz.Polyhedron.from_box
    problem = hz.Problem(loop, 1, initial=box([-1], [1]), unsafe=box([4], [6]))
    (query,) = queries_of(problem)
    swept = Sweep(query)(np.array([[-1e-9], [1e-9]]), np.ones((2, 1)), 0.0, Deadline())
    assert (swept.bounds >= 0).tolist() == [True, False]


def test_reducing_generators_keeps_the_set():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(41, 6, 3)) * [1, 1e-3, 50] + rng.normal(size=(41, 6, 1)) * [3, 0, 90]
    models, sides = (
        TaylorModels(terms, np.zeros((6, 3))),
        rng.normal(size=(3, 200)) / [[1], [1e-3], [50]],
    )
    fewer = models.reduced(7)
    before, after = (np.abs(each.terms[1:] @ sides).sum(axis=0) for each in (models, fewer))
    assert len(fewer.terms) == 8
    assert (before <= after + fewer.remainder @ np.abs(sides)).all()
    assert (after < 2.5 * before).all()
