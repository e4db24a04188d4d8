import csv
import io
import json
from pathlib import Path

import pytest


@pytest.fixture
def named():
    def write(states=("place", "speed"), more='inputs = ["force"]\nunits = ["m", "m/s", "N"]'):
        names = f"[plant]\nstates = {json.dumps(states)}\n{more}\n"
        Path("named.toml").write_text(Path("unsafe.toml").read_text().replace("[plant]\n", names))
        return "named.toml"

    return write


def test_tables_and_json_have_the_names(hz, named):
    header, first, _ = hz("verify", named()).out.splitlines()[-3:]
    assert header.split() == ["step", "place", "[m]", "speed", "[m/s]", "force", "[N]"]
    _, place, speed, force = map(float, first.split())
    assert force == pytest.approx(-place - 1.5 * speed)
    assert "speed [m/s]" in hz("reach", "named.toml", "--bounds").out
    names = hz("verify", "named.toml", "--json").json["names"]
    assert (names["states"], names["units"]["force"]) == (["place", "speed"], "N")
    assert "names" not in hz("verify", "unsafe.toml", "--json").json


def test_the_time_is_shown_where_there_is_a_dt(hz, named):
    path = named(more="dt = 0.25")
    rows = list(csv.DictReader(io.StringIO(hz("simulate", path, "--runs", 1).out)))
    assert list(rows[0]) == ["run", "step", "time", "place", "speed", "u0"]
    assert [row["time"] for row in rows] == ["0.0", "0.25", "0.5", "0.75"]


@pytest.mark.parametrize(
    ("states", "expected"),
    [
        (["=1+1", 'a, "é"'], ["run", "step", "'=1+1", 'a, "é"', "u0"]),
        (["run", "u0"], ["run_", "step", "run", "u0", "u0_"]),
        ([" @x", "a;-1"], ["run", "step", "' @x", "a;'-1", "u0"]),
    ],
)
def test_names_stay_text_in_csv(hz, named, states, expected):
    assert hz("simulate", named(states, ""), "--csv", "runs.csv", "--runs", 1).status == 0
    assert next(csv.reader(io.StringIO(Path("runs.csv").read_text("utf-8")))) == expected


def test_dims_takes_names(hz, named):
    path = named([r"$\no$", "top speed"], 'units = ["m", "m/s"]')
    result = hz("verify", path, "--plot", "p.svg", "--dims", "top speed,0", "--view", "time")
    assert (result.status, result.err) == (1, "hz: wrote: p.svg\n")
    text = Path("p.svg").read_text()
    for words in ("top speed [m/s]", "no", "proved bounds", "sampled runs", "counterexample"):
        assert words in text
    wrong = hz("verify", path, "--plot", "p.svg", "--dims", "top sped")
    assert wrong.status == 2 and "top speed" in wrong.err


def test_combining_marks_take_no_column_and_either_spelling_names_a_state(hz, named):
    path = named(["x\u0307", "θ\u0307"], "")
    header, first, _ = hz("verify", path).out.splitlines()[-3:]
    assert len(header.replace("\u0307", "")) == len(first)
    assert hz("verify", path, "--plot", "p.svg", "--dims", "\u1e8b,θ\u0307").status == 1
