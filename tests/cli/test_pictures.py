import re
from pathlib import Path

import numpy as np
import pytest

from tests.cli.conftest import save_network

CHAIN = """horizon = 2
[plant]
states = ["first", "second", "third"]
A = [[0.5, 0, 0], [1, 0.5, 0], [0, 1, 0.5]]
B = [1, 0, 0]
[controller]
network = "wide.npz"
[sets]
domain = { lower = -9, upper = 9 }
initial = { lower = 0, upper = 1 }
unsafe = { lower = [-inf, -inf, 5], upper = inf }
"""
SWING = """horizon = 2
[plant]
states = ["angle", "spin"]
inputs = ["u"]
next = { angle = "sin(angle) + spin", spin = "spin + u / 4" }
[controller]
network = "net.npz"
[sets]
initial = { lower = 0, upper = 0.1 }
safe = { where = ["angle**2 <= 0.1"] }
"""


@pytest.fixture
def words(hz):
    """Draw a picture, and return all the text in it."""
    save_network("wide.npz", np.eye(3), [[-0.2, 0, 0]])
    Path("chain.toml").write_text(CHAIN)
    Path("swing.toml").write_text(SWING)
    home = SWING.replace("= 2\n", "= 900\n").replace('"sin(angle) + spin"', '"angle + 1"')
    Path("home.toml").write_text(home.replace("safe =", "reach =").replace("<= 0.1", ">= 8"))
    asked = SWING.replace("safe =", '[[require]]\nname = "near"\nsafe =')
    Path("asked.toml").write_text(
        asked.replace("inputs =", "parameters.k = [0, 1]\ninputs =").replace("u / 4", "k * u / 4")
    )
    Path("late.toml").write_text("steps = [2, 3]\n" + Path("safe.toml").read_text())
    Path("ever.toml").write_text(Path("safe.toml").read_text().replace("= 3\n", "= inf\n"))

    def draw(line):
        result = hz(*line.split(), "--plot", "p.svg")
        assert result.status in (0, 1) and result.err.startswith("hz: wrote: p.svg")
        assert "left out" not in result.err
        return re.findall(r"<!-- (.*?) -->", Path("p.svg").read_text())

    return draw


@pytest.mark.parametrize(
    ("line", "there", "absent"),
    [
        ("verify chain.toml", ["third", "proved bounds at each step", "unsafe set"], "first"),
        ("verify chain.toml --dims third,first", ["first", "backward set 2"], "step"),
        ("simulate chain.toml --runs 3", ["third", "3 sampled runs"], "proved bounds at each step"),
        ("reach chain.toml", ["steps to the target", "second"], "unsafe set"),
        ("reach chain.toml --forward --bounds", ["proved bounds on the forward sets"], "first"),
        ("reach unsafe.toml --max-binaries 0 --steps 1", ["outer backward set 1"], "step"),
        ("verify swing.toml", ["angle**2", "outside the safe set", "20 sampled runs"], "spin"),
        ("verify swing.toml --view plane", ["outer forward set 2", "safe set"], "step"),
        ("verify home.toml", ["home: safe, every run arrives by step 3"], "800"),
        ("verify asked.toml", ["angle**2", "outside the safe set"], "spin"),
        ("margin safe.toml", ["worst run found", "step"], "counterexample"),
        ("verify late.toml", ["late: safe, checked from step 2 to 3"], "step"),
        ("verify ever.toml", ["invariant, which no run leaves"], "step"),
        # Step 1 is unsafe where x0 + x1/2 ≥ 2, which is a quarter of the initial set.
        ("starts unsafe.toml", ["safe starts (75%)", "unsafe starts (25%)"], "unsafe set"),
        ("starts unsafe.toml --dims 1", ["x1", "unsafe starts (25%)"], "x0"),
    ],
)
def test_each_result_gets_its_picture(words, line, there, absent):
    found = words(line)
    assert set(there) <= set(found) and absent not in found


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("verify chain.toml --plot p.png --dims 0,1,2 --view plane", "room for two"),
        ("verify chain.toml --plot p.png --dims first,0", "different states"),
        ("reach chain.toml --edges", "give --plot FILE too"),
    ],
)
@pytest.mark.usefixtures("words")
def test_a_picture_that_cannot_be_is_refused(hz, line, message):
    result = hz(*line.split())
    assert (result.status, result.out) == (2, "") and message in result.err


def test_where_the_sets_of_a_projection_are_too_large_boxes_stand_in(words, monkeypatch):
    monkeypatch.setattr("hz_engine.cli.pictures.plane.PIECES", 0)
    assert "outer forward set 2" in words("verify chain.toml --dims 0,1")
