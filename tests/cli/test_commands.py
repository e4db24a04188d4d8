import csv
import io
import json
import re
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from hz_engine import HybridZonotope
from hz_engine.cli import console, program
from hz_engine.cli.reachable_sets import Reach

DECLARED = "(declare-const X_0 Real)(declare-const X_1 Real)(declare-const Y_0 Real)"
SQUARE = "(assert (<= 0 X_0 1))(assert (<= 0 X_1 1))"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("verify missing.toml", "missing.toml: no such file"),
        ("verify .", ".: is a folder"),
        ("verify net.npz", "net.npz: "),
        ("verify bare.toml", "bare.toml: verification needs `initial` in [sets]"),
        ("verify safe.toml missing.toml --json", "missing.toml"),
        ("verify safe.toml --method fast", "'fast' is not one of"),
        ("verify safe.toml --backend nope", "unknown backend 'nope'"),
        ("verify unsafe.toml --confirm nope", "unknown backend 'nope'"),
        ("verify safe.toml --time-limit nan", "expected seconds"),
        ("verify safe.toml --time-limit -1", "expected seconds"),
        ("verify safe.toml --workers 0", "--workers"),
        ("verify safe.toml --scheduler=", "--scheduler is empty"),
        ("verify safe.toml --plot no/p.png", "no/p.png: cannot be written"),
        ("verify safe.toml --plot safe.toml", "the extension is '.toml'"),
        ("verify safe.toml safe.toml --plot p.png", "--plot draws one problem"),
        ("verify safe.toml --plot p.png --dims 0,2", "those of safe.toml are 0 to 1"),
        ("verify safe.toml --plot p.png --dims 1,1", "different states"),
        ("verify safe.toml --dims 0", "give --plot FILE too"),
        ("verify safe.toml --export-mps safe.toml/mps", "safe.toml/mps: cannot be written"),
        ("verify", "Missing argument"),
        ("verfy", "No such command"),
        ("reach bare.toml", "bare.toml: a backward set needs `domain`"),
        ("reach bare.toml --forward", "bare.toml: a forward set needs `initial`"),
        ("reach safe.toml --steps 1000000000", "the limit is 100,000"),
        ("reach safe.toml --save net.npz", "net.npz: cannot be written"),
        ("reach safe.toml --backend nope", "unknown backend 'nope'"),
        ("simulate safe.toml --csv .", "not a regular file"),
        ("simulate safe.toml --csv no/runs.csv", "there is no folder"),
        ("simulate safe.toml --runs 1000000000", "pass the limit"),
        ("inspect safe.toml", "safe.toml: unknown network format"),
        ("vnnlib net.npz safe.toml", "safe.toml: line 1"),
        ("vnnlib net.npz narrow.vnnlib", "narrow.vnnlib: the property has 1 inputs"),
        ("example nope", "the choices are double-integrator"),
        ("example pendulum safe.toml", "safe.toml: cannot be written"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(hz, folder, line, words):
    Path("bare.toml").write_text(Path("safe.toml").read_text().partition("[sets]")[0])
    Path("narrow.vnnlib").write_text(
        "(declare-const X_0 Real)(declare-const Y_0 Real)(assert (<= 0 X_0 1))(assert (<= Y_0 0))"
    )
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = hz(*line.split())
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert words in result.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_backward_sets_have_the_papers_sizes_and_the_right_area(hz):
    result = hz("reach", "unsafe.toml", "--encoding", "paper", "--pieces", "--json", "--steps", 2)
    first, second = result.json["steps"]
    assert (result.status, first["step"], first["binary"], second["binary"]) == (0, 1, 2, 4)
    # The next state is (s/2, -s) with s = x0 + x1/2, so P1 is the strip 2 ≤ s ≤ 3, 40 high.
    assert first["volume"] == pytest.approx(40)
    assert (first["pieces"], second["pieces"], second["volume"]) == (2, 0, 0)


def test_reach_says_when_a_budget_makes_its_sets_outer_ones(hz):
    few, enough = (hz("reach", "unsafe.toml", "--max-binaries", n, "--json").json for n in (0, 2))
    assert (few["exact"], few["steps"][-1]["binary"], enough["exact"]) == (False, 0, True)
    assert hz("reach", "unsafe.toml", "--forward", "--max-binaries", 0).out.startswith("Outer")


def test_reach_states_the_tolerance_of_smooth_sets(hz):
    assert hz("reach", "unsafe.toml", "--json").json["tolerance"] is None
    np.savez("net.npz", W0=[[-1, -1.5]], b0=[0], act=["tanh"])
    assert hz("reach", "unsafe.toml").out.startswith("Outer backward sets, tolerance 0.001 a step")
    rough, fine = (hz("reach", "unsafe.toml", "--tolerance", e, "--json").json for e in (0.1, 0.01))
    assert (rough["exact"], rough["tolerance"]) == (False, 0.1)
    assert rough["steps"][0]["binary"] < fine["steps"][0]["binary"]
    assert "tolerance has 0" in hz("reach", "unsafe.toml", "--tolerance", 0).err
    # No matrices have this tolerance, but the bounds need none.
    asked = "reach", "unsafe.toml", "--tolerance", 1e-12, "--bounds", "--gap", 0.01
    assert "larger tolerance" in hz(*asked[:4]).err
    assert "bounds are those of the true sets" in hz(*asked).out
    bounded = hz(*asked, "--json").json
    assert (bounded["reason"], bounded["steps"][0]["binary"]) == (None, None)
    assert bounded["steps"][0]["gap"] <= 0.01


def test_reach_saves_and_draws(hz):
    result = hz("reach", "unsafe.toml", "--forward", "--save", "a/b", "--plot", "r.png")
    assert result.status == 0
    assert result.out.splitlines()[2].split() == ["step", "continuous", "binary", "constraints"]
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    box = HybridZonotope.load("a/b/forward.npz", "R1").bounding_box()
    np.testing.assert_allclose(box, [[0.5, -2.5], [1.25, -1]], atol=1e-6)

    assert hz("reach", "unsafe.toml", "--save", "a/b").status == 0
    P1 = HybridZonotope.load("a/b/backward.npz", "P1")
    assert P1.contains([2.5, 0])
    assert not P1.contains([1.5, 0])


def test_reach_reports_what_it_finished(hz):
    late = hz("reach", "unsafe.toml", "--pieces", "--json", "--time-limit", 0)
    assert (late.status, len(late.json["steps"])) == (3, 3)
    assert "time limit" in late.json["reason"]
    assert "pieces" not in late.json["steps"][0]
    many = hz("reach", "unsafe.toml", "--pieces", "--max-pieces", 1)
    assert many.status == 2
    assert re.fullmatch(r"hz: error: unsafe.toml: .* step 1: .*raise --max-pieces\n", many.err)


@pytest.mark.parametrize("more", [[], ["--forward"], ["--forward", "--pieces"]])
def test_reach_stops_building_at_the_time_limit(hz, more):
    late = hz("reach", "unsafe.toml", "--steps", 100_000, "--json", "--time-limit", 0, *more)
    assert late.status == 3
    assert "time limit" in late.json["reason"]
    assert [row["step"] for row in late.json["steps"]] == list(
        range(1, len(late.json["steps"]) + 1)
    )
    assert len(late.json["steps"]) < 100_000


def test_reach_goes_on_after_each_pause_for_pieces(hz, monkeypatch):
    words = "reach", "unsafe.toml", "--pieces", "--json"
    expected = hz(*words).json["steps"]
    monkeypatch.setattr(Reach, "_build", lambda self, _: setattr(self, "sets", next(self._growing)))
    assert hz(*words).json["steps"] == expected


def test_a_pdf_has_no_type_3_font_and_the_settings_stay(hz):
    before = matplotlib.rcParams["pdf.fonttype"]
    assert hz("reach", "unsafe.toml", "--plot", "p.pdf").status == 0
    fonts = set(re.findall(rb"/Subtype\s*/(\w*Type\d)", Path("p.pdf").read_bytes()))
    assert fonts == {b"Type0", b"CIDFontType2"}
    assert matplotlib.rcParams["pdf.fonttype"] == before


def test_simulated_rows_follow_the_loop(hz):
    text = Path("safe.toml").read_text()
    Path("safe.toml").write_text(text.replace("[sets]", "noise = {lower = 0, upper = 1}\n[sets]"))
    result = hz("simulate", "safe.toml", "--runs", 3, "--steps", 1, "--inputs")
    header, *rows = csv.reader(io.StringIO(result.out))
    assert header == ["run", "step", "x0", "x1", "v0", "v1", "u0"]
    assert [row[:2] for row in rows] == [[run, step] for run in "012" for step in "01"]
    for start, end in zip(rows[::2], rows[1::2], strict=True):
        x0, x1, v0, v1, given = map(float, start[2:])
        u = -(x0 + v0) - 1.5 * (x1 + v1)
        assert list(map(float, end[2:4])) == pytest.approx([x0 + x1 + u / 2, x1 + u])
        assert (given, end[4:]) == (pytest.approx(u), ["", "", ""])

    again = hz("simulate", "safe.toml", "--runs=3", "--steps=1", "--csv=r.csv", "--plot=r.pdf")
    plain = "".join(f"{line.rpartition(',')[0]}\n" for line in result.out.splitlines())
    assert (again.out, Path("r.csv").read_text()) == ("", plain)
    assert Path("r.pdf").read_bytes().startswith(b"%PDF")
    assert hz("simulate", "safe.toml", "--runs=3", "--steps=1", "--seed=1").out != plain


def test_vnnlib_answers(hz):
    Path("sat.vnnlib").write_text(f"{DECLARED}{SQUARE}(assert (<= Y_0 -2.4))")
    Path("unsat.vnnlib").write_text(f"{DECLARED}{SQUARE}(assert (<= Y_0 -2.6))")
    Path("false.vnnlib").write_text(f"{DECLARED}{SQUARE}(assert (and (<= Y_0 0) (<= 2 X_0)))")
    for name in ("unsat", "false"):
        result = hz("vnnlib", "net.npz", f"{name}.vnnlib", "--time-limit", 60)
        assert (result.status, result.out, result.err) == (0, "unsat\n", "")
    result = hz("vnnlib", "net.npz", "sat.vnnlib")
    assignment = re.fullmatch(r"sat\n\(\(X_0 (.+)\)\n \(X_1 (.+)\)\n \(Y_0 (.+)\)\)\n", result.out)
    x0, x1, y = map(float, assignment.groups())
    assert result.status == 1
    assert y == pytest.approx(-x0 - 1.5 * x1)
    assert y <= -2.4 + 1e-6


def test_an_assignment_has_the_names_of_vnnlib_2(hz):
    Path("p.vnnlib").write_text(
        "(vnnlib-version <2.0>)(declare-network f (declare-input seen real [1, 2])"
        "(declare-output u real []))(assert (and (== seen[0,0] 1) (== seen[0,1] 0.5) (<= u 0)))"
    )
    out = hz("vnnlib", "net.npz", "p.vnnlib").out
    assert out == "sat\n((seen[0,0] 1.0)\n (seen[0,1] 0.5)\n (u -1.75))\n"


def test_every_example_runs_as_it_says(hz):
    names = [line.split()[0] for line in hz("example").out.split("\n\n")[0].splitlines()[1:]]
    statuses = {}
    for name in names:
        command = shlex.split(hz("example", name, "my démo").out.splitlines()[-1])
        assert command[0] == "hz"
        # The picture of a thousand steps takes longer than all the rest.
        drawn = name != "mountain-car"
        statuses[name] = hz(*command[1 : None if drawn else -2]).status
        assert not drawn or Path(command[-1]).stat().st_size > 10_000
    assert statuses["double-integrator"] == statuses["maglev"] == statuses["mountain-car"] == 0
    assert set(statuses.values()) == {0, 1}


def test_an_example_never_overwrites(hz):
    assert hz("example", "pendulum").status == hz("example", "pendulum").status == 0
    Path("pendulum/pendulum.toml").write_text("mine")
    Path("pendulum/pendulum.onnx").unlink()
    result = hz("example", "pendulum")
    assert result.status == 2
    assert "pendulum.toml: exists and differs" in result.err
    assert [path.read_text() for path in Path("pendulum").iterdir()] == ["mine"]


def test_compile(hz):
    assert hz("compile", "--json").json["seconds"] > 0


def test_backends_and_inspect(hz):
    assert re.search(r"^\w+ +\S+ +works \(default\)$", hz("backends").out, re.MULTILINE)
    working = {b["name"] for b in hz("backends", "--json").json["backends"] if b["available"]}
    assert working >= {"highs", "scip"}
    assert re.search(r"1 +2 +2 +relu\n +2 +2 +1 +identity", hz("inspect", "net.npz").out)


def test_json_has_no_numbers_that_are_not_json(monkeypatch):
    lines = []
    monkeypatch.setattr(console, "say", lines.append)
    console.say_json({"a": [(float("inf"), 1.5)], "b": {"c": np.float64("nan")}})
    assert json.loads(lines[0]) == {"a": [[None, 1.5]], "b": {"c": None}}


def test_the_manual_has_every_command_and_option():
    page = (Path(__file__).parents[2] / "docs/reference/command-line.md").read_text(
        encoding="utf-8"
    )
    for name, command in program.hz.commands.items():
        section = page.partition(f"## hz {name}\n")[2].partition("\n## ")[0]
        options = {each for p in command.params for each in p.opts if each.startswith("--")}
        assert section
        assert "--quiet" in options and "`--quiet`" in page
        assert options - {"--quiet"} <= set(re.findall(r"--[a-z-]+", section)), name


def test_each_command_chooses_a_network_and_tells_what_is_left_out(hz):
    np.savez("two.npz", a_W0=[[1, 2]], a_b0=[0], f_W0=[[1], [2]], f_b0=[0, 0])
    Path("two.toml").write_text(
        Path("safe.toml").read_text().replace('"net.npz"', '"two.npz"\nvariable = "a"')
    )
    Path("p.vnnlib").write_text(
        "(declare-const X_0 Real)(declare-const Y_0 Real)(declare-const Y_1 Real)"
        "(assert (<= 0 X_0 1))(assert (>= Y_1 3))"
    )
    assert "--variable" in hz("inspect", "two.npz").err
    assert "outputs: 2" in hz("inspect", "two.npz", "--variable", "f", "--outputs", "0").out
    assert hz("vnnlib", "two.npz", "p.vnnlib", "--variable=f").out == "unsat\n"
    assert "outputs has 'v'" in hz("vnnlib", "net.npz", "p.vnnlib", "--outputs=0,v").err
    assert "Left out: 'f_W0', 'f_b0'" in hz("simulate", "two.toml").err


def test_reach_gives_bounds(hz):
    result = hz("reach", "unsafe.toml", "--forward", "--bounds", "--workers", 1, "--json")
    first = result.json["steps"][0]
    assert (result.status, result.json["reason"], first["empty"]) == (0, None, False)
    np.testing.assert_allclose([first["lower"], first["upper"]], [[0.5, -2.5], [1.25, -1]])
    backward = hz("reach", "unsafe.toml", "--bounds", "--gap", 1e-3)
    rows = [line.split() for line in backward.out.splitlines()[-4:]]
    assert rows[0][:2] == ["1", "x0"] and rows[-1][:2] == ["3", "(empty)"]
    assert -8.002 < float(rows[0][2]) <= -8 and 13 <= float(rows[0][3]) < 13.002
    assert "give --bounds too" in hz("reach", "unsafe.toml", "--gap", 1).err


def test_at_the_time_limit_the_bounds_are_wide_and_still_there(hz):
    late = hz("reach", "unsafe.toml", "--bounds", "--json", "--time-limit", 0)
    assert late.status == 3 and "time limit" in late.json["reason"]
    for row in late.json["steps"]:
        assert (row["lower"], row["gap"]) == (pytest.approx([-20, -20]), None)


def test_quiet_leaves_the_verdict_and_the_errors(hz):
    result = hz("verify", "unsafe.toml", "--quiet", "--export-mps", "mps")
    assert (result.status, result.err, result.out.count("\n")) == (1, "", 1)
    assert result.out.startswith("unsafe: ")
    assert hz("verify", "missing.toml", "-q").err.startswith("hz: error")
    assert "wrote" in hz("simulate", "safe.toml", "--csv", "runs.csv").err


def test_vnnlib_answers_in_json(hz):
    Path("sat.vnnlib").write_text(f"{DECLARED}{SQUARE}(assert (<= Y_0 -2.4))")
    found = hz("vnnlib", "net.npz", "sat.vnnlib", "--json").json
    (x0, x1), (y,) = found["inputs"], found["outputs"]
    assert (found["answer"], y) == ("sat", pytest.approx(-x0 - 1.5 * x1))
