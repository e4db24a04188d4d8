"""The bundled example of a Gymnasium task is that task."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest

import hz_engine as hz

CAR = Path(hz.__file__).parent / "examples" / "mountain-car" / "mountain-car.toml"


@pytest.fixture(scope="module")
def problem():
    return hz.load_problem(CAR)


def test_the_car_takes_gymnasiums_steps(problem):
    env, random = gymnasium.make("MountainCarContinuous-v0").unwrapped, np.random.default_rng(0)
    states = random.uniform([-1.2, -0.07], [0.6, 0.07], (600, 2))
    # At both ends of the track, and at the limit on speed.
    states[:200, 0] = random.choice([-1.2, -1.18, 0.58, 0.6], 200)
    states[150:250, 1] = random.choice([-0.07, 0.07], 100)
    for state, action in zip(states, random.uniform(-1.5, 1.5, 600), strict=True):
        env.state = state.copy()
        expected, _, ended, _, _ = env.step([action])
        law = hz.Controller(
            hz.Network([[[0, 0]]], [[action]]), problem.system.controller.saturation
        )
        found = hz.ClosedLoop(problem.system.plant, law).step(state)
        np.testing.assert_allclose(found, expected, rtol=2**-23, atol=1e-15)
        assert problem.reach.contains(found) == ended


def test_the_cars_episodes_are_gymnasiums(problem):
    env = gymnasium.make("MountainCarContinuous-v0")
    assert problem.horizon == env.spec.max_episode_steps
    for seed in range(5):
        (seen, _), ended, cut, total = env.reset(seed=seed), False, False, 0.0
        while not (ended or cut):
            seen, reward, ended, cut, _ = env.step(problem.system.controller.network(seen))
            total += reward
        assert ended and total > 80
    starts = [env.reset(seed=seed)[0] for seed in range(500)]
    ends = np.min(starts, axis=0), np.max(starts, axis=0)
    np.testing.assert_allclose(problem.initial.bounding_box(), ends, atol=0.002)
