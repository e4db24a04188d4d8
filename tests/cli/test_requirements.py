"""[[require]] in each command."""

from pathlib import Path

import numpy as np
import pytest

from hz_engine import load_sets

LOOP = """
horizon = 4
[plant]
states = ["x"]
inputs = ["u"]
A = [[1]]
B = [[1]]
let = { effort = "-2 * u" }
[controller]
network = "half.npz"
[sets]
initial = { lower = [0.5], upper = [1] }
"""
GENTLE = '[[require]]\nname = "gentle"\nsafe = { where = ["effort <= 0.9"] }\n'
SMALL = '[[require]]\nname = "small"\nsteps = [3, 4]\nunsafe = { lower = [0.2], upper = [9] }\n'


def write(*parts):
    np.savez("half.npz", W0=[[-0.5]], b0=[0])
    Path("p.toml").write_text("".join(parts), encoding="utf-8")


def test_every_command_takes_them_or_says_that_it_does_not(hz):
    write(LOOP, GENTLE, SMALL)
    verified = hz("verify", "p.toml", "--plot", "p.svg")
    assert verified.status == 1
    assert "at step 0, against `gentle`" in verified.out
    assert "small        3 to 4  safe" in verified.out
    assert "`gentle` depends on an input" in verified.err
    assert "wrote: p.svg" in verified.err
    assert hz("verify", "p.toml", "--json").json["requirements"] == {
        "gentle": "unsafe",
        "small": "safe",
    }
    margins = hz("margin", "p.toml", "--json").json
    uppers = [margins["upper"], *(each["upper"] for each in margins["requirements"].values())]
    assert uppers == pytest.approx([-0.1, -0.1, 0.075], abs=1e-3)
    assert "0.8 safe, 0.2 unsafe" in hz("starts", "p.toml").out
    assert "`small` is about steps 3 to 4" in hz("margin", "p.toml", "--steps", 2).err
    assert "checks no requirement" in hz("simulate", "p.toml").err
    assert "depend on no requirement" in hz("reach", "p.toml", "--forward").err


def test_each_invariant_is_saved(hz):
    write(LOOP.replace("= 4", "= inf"), GENTLE.replace("0.9", "1.1"))
    assert hz("verify", "p.toml", "--save", "out").status == 0
    assert "R0_S0" in load_sets("out/invariant.npz")


def test_a_list_under_safe_is_a_union_and_gets_a_note(hz):
    write(LOOP, 'safe = [{ where = "x <= 0.7" }, { where = "x >= 0.6" }]')
    result = hz("verify", "p.toml")
    assert result.status == 0
    assert "any one of its sets is safe" in result.err
    assert "[[require]]" in result.err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GENTLE.replace("[[require]]", "[require]"), "with two brackets"),
        (GENTLE.replace("[[require]]", "[[requirements]]"), "did you mean the tables [[require]]"),
        (GENTLE.replace('name = "gentle"', ""), "require[0] needs the key `name`"),
        (GENTLE.replace('"gentle"', "3"), "require[0]: name is 3"),
        (GENTLE + SMALL.replace("steps", "step"), "`step` in require[1]; did you mean `steps`"),
        (SMALL.replace("[3, 4]", "3"), "require[0]: steps is 3"),
        (SMALL.replace("[3, 4]", "[3, 5]"), "requirement `small`: steps is [3, 5]"),
        (GENTLE.replace("effort", "efort"), "require[0].safe: where[0]: at character 1"),
        (GENTLE + GENTLE, "two requirements have the name `gentle`"),
        ('safe = { where = "u <= 1" }', "[[require]] may use the inputs"),
    ],
)
def test_a_mistake_gets_its_key(hz, text, cause):
    write(LOOP, text)
    result = hz("verify", "p.toml")
    assert result.status == 2
    assert cause in result.err
