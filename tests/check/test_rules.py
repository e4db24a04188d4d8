"""No rule loses a run that enters a target, whatever the guide says."""

from dataclasses import replace

import numpy as np
import pytest

from hz_check.guessing.guide import Guesser
from hz_check.guessing.simplex import maximise
from hz_check.trusted import rules
from hz_check.trusted.claim import Affine, Bounded, Claim, Clip, RejectedError, Target
from hz_check.trusted.rules import Cells
from hz_engine.certificates import runs

STEPS = 3


class Saboteur(Guesser):
    """Spoils the guesses with wrong signs, wrong sizes and NaN."""

    def __init__(self, random):
        super().__init__(0)
        self.random = random

    def spoiled(self, good):
        factors = self.random.choice(
            [-1, 0, 3, 1e120, np.nan, 1], good.shape, p=[0.1] * 3 + [0.002] * 2 + [0.696]
        )
        return good * factors - (self.random.random(good.shape) < 0.1)

    def needed(self, enclosure):
        return self.random.random(enclosure.facts.size.shape) < 0.8

    def open(self, z, bounds, clip):
        return self.random.random(z.size.shape) < 0.7

    def slopes(self, bounds, clip):
        return self.spoiled(super().slopes(bounds, clip))

    def substitution(self, enclosure, forms, used):
        return lambda k, p: self.spoiled(p / 4)

    def multipliers(self, enclosure, forms, used):
        return self.spoiled(super().multipliers(enclosure, forms, used))

    def aims(self, enclosure, slacks, owners, open_):
        shape = len(open_), 4
        weights = self.spoiled(self.random.random((*shape, len(owners))) ** 8)
        return self.random.integers(open_.shape[1], size=shape), weights, np.ones(shape, bool)


def planted(random, noisy):
    """Return a claim, and a run that is in its first target at the last step, by 1e-9."""
    W, V, b = random.normal(size=(4, 2)), random.normal(size=(2, 4)) / 2, random.normal(size=4)
    limits = np.array([0, 0, -0.5, -np.inf]), np.array([np.inf, np.inf, 0.5, 0.2])
    last = Affine([(V, 3), (np.full(2, 0.5), 0), (np.ones((2, 1 * noisy)), 1)], np.zeros(2))
    noise = Bounded(np.full(noisy, -0.2), np.full(noisy, 0.1), np.array([[-0.1, -1]] * noisy))
    start = Bounded(-np.ones(2), np.ones(2), np.array([[-1.0, 1, 1]]))
    claim = Claim([Affine([(W, 0)], b), Clip(2, *limits), last], noise, start, [])
    points = random.choice([-0.1, 0.1], (400, 2 + STEPS * noisy))
    points[:, :2] = runs.points_of(start, 400, random) * (1 - 1e-12)
    *_, states = runs.followed(claim, points, STEPS)
    normal = random.normal(size=2)
    point, state = points[k := (states @ normal).argmax()], states[k]
    faces = np.array([[state @ normal - 1e-9, *-normal], [-state[0] - 0.1, 1, 0]])
    far = Target(np.array([[100.0, -1, 0]]), 0, STEPS)
    return replace(claim, targets=[Target(faces, STEPS, STEPS), far]), point


def holds(cells, point):
    """Say for each cell whether it has the run, with the planted target open."""
    beyond = np.hstack([cells.lower - point, point - cells.upper, cells.facts @ [1, *point]])
    return ~(beyond > 1e-13).any(axis=1) & cells.open[:, -1, 0]


@pytest.mark.parametrize("honest", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_a_planted_run_stays_in_some_cell(seed, honest):
    random = np.random.default_rng(seed)
    claim, point = planted(random, noisy := seed % 2)
    cells = Cells.of(claim)
    for round_ in range(5):
        guide = Guesser(round_ % 2) if honest else Saboteur(random)
        before = [each.copy() for each in cells.arrays]
        derived = rules.derive(cells, guide)
        np.testing.assert_equal(before, list(cells.arrays))
        cells = derived
        if round_ == 0:
            cells, others = rules.focus(cells, np.array([STEPS]), np.array([0]))
            assert np.array_equal(cells.open ^ others.open, derived.open)
        if round_ == 3:
            guide, normals = (
                Guesser(0) if honest else Saboteur(random),
                random.normal(size=(1, 5, 2)),
            )
            cells = rules.restart(cells, 1, normals, guide)
            _, state = runs.followed(claim, point[None], 1)
            point = np.concatenate([state[0], point[2 + noisy :]])
        plane = random.normal(size=(1, 1 + len(point)))
        plane[0, 0] = random.normal() / 10 - plane[0, 1:] @ point
        cells = rules.joined(rules.split(cells, plane))
        cells = cells[holds(cells, point)]
        assert len(cells) == 1


def drift(*targets):
    """x⁺ = x + 1, from [0, 1]."""
    nothing, unit = (Bounded(np.zeros(n), np.ones(n), np.empty((0, 1 + n))) for n in (0, 1))
    return Cells.of(Claim([Affine([(np.ones(1), 0)], np.ones(1))], nothing, unit, targets))


def test_a_cut_is_kept_only_for_a_cell_with_one_target():
    high, low = Target(np.array([[1.9, -1]]), 1, 1), Target(np.array([[-1.1, 1]]), 1, 1)
    for targets, lower in ([high], 0.9), ([high, low], 0):
        cells = rules.derive(rules.derive(drift(*targets), Guesser(0)), Guesser(0))
        assert np.allclose([cells.lower, cells.upper], [[[lower]], [[1]]])
        assert cells.open[0, 1].all()


def test_a_target_is_closed_only_at_the_steps_that_miss_it():
    cells = rules.derive(drift(Target(np.array([[3.0, -1]]), 0, 4)), Guesser(0))
    assert cells.open[0, :, 0].tolist() == [False, False, True, True, True]


def test_a_restart_needs_the_earlier_targets_closed():
    cells, normals = drift(Target(np.array([[0.5, -1]]), 1, 4)), np.ones((1, 1, 1))
    later = rules.restart(cells, 1, normals, Guesser(0))
    assert np.allclose([later.lower, later.upper], [[[1]], [[2]]])
    assert later.open.shape == (1, 4, 1)
    assert later.open.all()
    for step in (0, 2, 4, 5):
        with pytest.raises(RejectedError, match="restart"):
            rules.restart(cells, step, normals, Guesser(0))


def test_a_stage_without_an_end_is_refused():
    with pytest.raises(RejectedError, match="steps"):
        drift(Target(np.array([[0.5, 1]]), 0, np.inf))


@pytest.mark.parametrize(("m", "n"), [(1, 40), (12, 3), (20, 12)])
def test_the_simplex_method_closes_the_duality_gap(m, n):
    random = np.random.default_rng(m)
    facts, costs = random.normal(size=(4, m, 1 + n)), random.normal(size=(4, 9, n))
    facts[:, :, 0], costs[:, 0, 1:] = -random.random((4, m)), 0
    box = -np.ones((4, n)), np.full((4, n), 2.0)
    multipliers, points = maximise(costs, np.ones((4, 9), bool), facts, *box)
    rest = np.insert(costs, 0, 0, axis=2) - multipliers @ facts
    dual = rest[:, :, 0] + np.maximum(-rest[:, :, 1:], 2 * rest[:, :, 1:]).sum(axis=2)
    assert np.allclose(dual, (costs * points).sum(axis=2), rtol=0, atol=1e-10)
    assert (np.insert(points, 0, 1, axis=2) @ facts.swapaxes(1, 2) < 1e-10).all()
