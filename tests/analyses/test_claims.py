"""A result says what is proved and no more, and gives nothing that is contradicted."""

import math
from dataclasses import replace

import pytest

import hz_engine as hz
from hz_engine.analyses.invariants.prover import Prover
from hz_engine.search import branch_and_bound

box = hz.Polyhedron.from_box
IDLE = hz.Network([[[0]]], [[0]])
HELD, ADDED = "noise held constant over each period", "noise added only at the samples"


@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize(("E", "words"), [(1, HELD), (None, ADDED)])
def test_a_verdict_says_how_noise_enters_a_linear_plant(E, words, between):
    plant = hz.LinearPlant.from_continuous(-1, 1, 0.1, E=E)
    loop = hz.ClosedLoop(plant, IDLE, process_noise=box([-0.1], [0.1]))
    problem = hz.Problem(
        loop, 2, initial=box([0], [1]), safe=box([-9], [9]), between_samples=between
    )
    assert words in hz.verify(problem).covers


@pytest.mark.parametrize(
    ("law", "held"), [({"derivative": ["w"], "dt": 1}, 1), ({"next": ["w"]}, 0)]
)
def test_noise_is_said_to_be_held_only_in_continuous_time(law, held):
    plant = hz.NonlinearPlant(["x"], ["u"], disturbances=["w"], **law)
    loop = hz.ClosedLoop(plant, IDLE, process_noise=box([-1], [1]))
    problem = hz.Problem(loop, 2, initial=box([0], [1]), safe=box([-9], [9]))
    assert hz.verify(problem).covers.count(HELD) == held


def rising(horizon):
    """Its runs pass 2.5 at step 2, and end 0.5 beyond it."""
    loop = hz.ClosedLoop(hz.LinearPlant(1, 1, c=[1]), IDLE)
    return hz.Problem(loop, horizon, initial=box([0], [1]), unsafe=box([2.5], [math.inf]))


def overclaiming(monkeypatch, name, **claims):
    """Make the real search say that it proved more than it did."""
    real = getattr(branch_and_bound, name)
    monkeypatch.setattr(branch_and_bound, name, lambda *given: replace(real(*given), **claims))


def test_a_counterexample_at_a_step_that_is_proved_gives_no_verdict(monkeypatch):
    assert hz.verify(rising(2)).verdict == "unsafe"
    overclaiming(monkeypatch, "decide_all", proved=3)
    result = hz.verify(rising(2))
    assert (result.verdict, result.safe_through) == ("unknown", None)
    assert "contradict" in result.reason


def test_nor_does_one_for_all_time(monkeypatch):
    real = Prover.simulate

    def simulate(self, *given):
        self.proved = 9
        real(self, *given)

    monkeypatch.setattr(Prover, "simulate", simulate)
    result = hz.verify(rising(math.inf))
    assert (result.verdict, result.safe_through) == ("unknown", None)
    assert "contradict" in result.reason


def test_a_margin_gives_no_bounds_that_cross(monkeypatch):
    assert hz.margin(rising(2)).upper == pytest.approx(-0.5)
    overclaiming(monkeypatch, "search", bound=0.4)
    found = hz.margin(rising(2))
    assert (found.lower, found.upper, found.trajectory) == (-math.inf, math.inf, None)
    assert "contradict" in found.reason
