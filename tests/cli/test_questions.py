from pathlib import Path

import pytest

from hz_engine import load_sets


@pytest.fixture
def forever():
    Path("forever.toml").write_text(Path("safe.toml").read_text().replace("= 3", "= inf", 1))
    return "forever.toml"


def test_margin(hz):
    # The position is at most 2, and the unsafe set begins at 3.
    answer = hz("margin", "safe.toml", "--gap", "1e-6", "--json")
    assert answer.status == 0
    assert (answer.json["lower"], answer.json["upper"]) == pytest.approx((1, 1), abs=1e-6)
    assert answer.json["trajectory"]["states"][-1][0] == pytest.approx(2)
    broken = hz("margin", "unsafe.toml")
    assert broken.status == 0
    assert "a trajectory breaks the property" in broken.out


def test_starts(hz):
    # The first step gives the speed −x0 − x1 / 2, which is −2 or less on a quarter of the starts.
    answer = hz("starts", "unsafe.toml", "--json", "--save", "out")
    assert answer.status == 0
    assert (answer.json["unsafe_share"], answer.json["undecided_share"]) == pytest.approx((0.25, 0))
    volumes = {name: Z.volume() for name, Z in load_sets("out/starts.npz").items()}
    assert volumes == pytest.approx({"safe": 0.75, "unsafe": 0.25})
    assert "1 safe, 0 unsafe, 0 undecided" in hz("starts", "safe.toml").out


@pytest.mark.parametrize("command", ["margin", "starts"])
def test_the_time_limit_and_an_endless_horizon(hz, forever, command):
    stopped = hz(command, "unsafe.toml", "--time-limit", 0, "--json")
    assert (stopped.status, stopped.json["reason"]) == (3, "the time limit was reached")
    assert hz(command, "unsafe.toml", "--time-limit", 0).status == 3
    endless = hz(command, forever)
    assert endless.status == (2 if command == "margin" else 0)
    assert "--steps" in endless.err if command == "margin" else "1 safe" in endless.out
    assert hz(command, forever, "--steps", 4).status == 0


@pytest.mark.parametrize("line", ["reach", "simulate", "verify --export-mps out"])
def test_what_needs_an_end_is_refused_before_the_work(hz, forever, line):
    refused = hz(*line.split(), forever)
    assert (refused.status, refused.out) == (2, "")
    assert "forever.toml: the horizon is inf" in refused.err


def test_verify_saves_the_invariant(hz, forever):
    answer = hz("verify", forever, "--json", "--save", "out")
    assert answer.status == 0
    assert "for all time" in answer.json["covers"]
    sets = load_sets("out/invariant.npz")
    assert len(sets) == answer.json["invariant"]["sets"]
    assert sets["S0"].contains([2, 1])
    assert hz("verify", "safe.toml", "--save", "out").status == 2
