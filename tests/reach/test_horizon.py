"""Every domain, taken through the one loop, against the user's own simulation."""

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.deadline import NEVER, Deadline
from hz_engine.errors import TimeLimitError
from hz_engine.reach.horizon import Flowpipe, given_noise
from hz_engine.reach.points import PointDomain
from hz_engine.reach.taylor import TaylorDomain
from hz_engine.reach.zonotopes import ZonotopeDomain
from tests.loops import queries_of

box = hz.Polyhedron.from_box
STEPS = range(7)
LOWER = np.array([[-0.5, 0.1], [0.2, -0.3], [0.9, 0.8]])
UPPER = LOWER + 0.02
MAP = hz.NonlinearPlant(["x", "v"], ["u"], next=["x + 0.2 * v", "0.8 * v - 0.2 * sin(x) + u"])
FLOW = hz.NonlinearPlant(["x", "v"], ["u"], derivative=["v", "u - v - sin(x)"], dt=0.2)
DOMAINS = {
    "zonotopes": (hz.LinearPlant([[1, 0.2], [-0.2, 0.8]], [0, 1]), lambda q: ZonotopeDomain(q, 3)),
    "models of a map": (MAP, TaylorDomain),
    "models of a flow": (FLOW, TaylorDomain),
    "linear models": (FLOW, lambda q: TaylorDomain(q, linear=True)),
}


@pytest.fixture(params=DOMAINS)
def case(request):
    """A noisy loop, and a domain for the question whether x reaches 0.6."""
    plant, domain = DOMAINS[request.param]
    network = hz.Network([[[1, -1], [0.5, 1]], [[0.1, -0.1]]], [[0.1, 0], [0]])
    loop = hz.ClosedLoop(plant, network, sensor_noise=box([-0.02, -0.01], [0.01, 0.02]))
    sets = {
        "initial": box([-1, -1], [1, 1]),
        "unsafe": hz.Polyhedron.from_halfspaces([[-1, 0]], [-0.6]),
    }
    (query,) = queries_of(hz.Problem(loop, STEPS[-1], **sets))
    return loop, domain(query)


def noises(random, *shape):
    return np.where(random.random((*shape, 2)) < 0.5, [-0.02, -0.01], [0.01, 0.02])


@np.errstate(all="ignore")
def test_the_sets_that_are_kept_hold_their_runs_and_bound_their_scores(case):
    (loop, domain), random = case, np.random.default_rng(0)
    x = random.uniform(LOWER, UPPER, (100, 3, 2))
    for t in (pipe := Flowpipe(domain, domain.enclose(LOWER, UPPER), STEPS, NEVER)):
        x = loop.step(x, sensor_noise=noises(random, 100, 3)) if t else x
        own, (lower, upper) = x[:, pipe.sets.owners], domain.box(pipe.sets)
        assert ((lower <= own) & (own <= upper) & (upper - lower < 0.15)).all()
        assert (domain.bound(pipe.sets, t, -np.inf) >= own[..., 0].max(axis=0) - 0.6).all()
        assert (domain.inside(pipe.sets, t) == (own[..., 0].min(axis=0) > 0.6)).all()
        assert not domain.lost(pipe.sets).any()
        pipe.keep((pipe.sets.owners != 0) | (t < 2))
    assert pipe.sets.owners.tolist() == [1, 2]


def test_a_point_with_given_noise_follows_its_run(case):
    (loop, domain), v = case, noises(np.random.default_rng(1), 3, STEPS[-1])
    x, points = LOWER, PointDomain(domain.query)
    for t in STEPS[:-1]:
        x = loop.step(x, sensor_noise=v[:, t])
    noise = given_noise(domain.query, v.reshape(3, -1), v.reshape(3, -1))
    sets = Flowpipe(domain, domain.enclose(LOWER, LOWER), STEPS, NEVER, noise).last()
    assert np.abs(np.array(domain.box(sets)) - x).max() < 1e-5
    runs = Flowpipe(points, points.points(LOWER), STEPS, NEVER, noise).last()
    assert np.abs(runs.states - x).max() < 1e-5


def test_it_ends_with_the_last_set_or_the_time(case):
    domain, taken = case[1], []
    for t in (pipe := Flowpipe(domain, domain.enclose(LOWER, UPPER), STEPS, NEVER)):
        taken.append(t)
        pipe.keep(pipe.sets.owners > t)
    assert taken == [0, 1, 2]
    with pytest.raises(TimeLimitError):
        Flowpipe(domain, domain.enclose(LOWER, UPPER), STEPS, Deadline.after(0)).last()
