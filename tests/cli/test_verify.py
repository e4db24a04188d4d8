import logging
import socket
import warnings
from pathlib import Path

import highspy
import numpy as np
import pytest

import hz_engine
from hz_engine.cli.pictures import plane

STEP = np.array([[0.5, 0.25], [-1, -0.5]])


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


@pytest.mark.parametrize("method", ["auto", "milp", "paper"])
def test_verdicts_and_statuses(hz, method):
    safe = hz("verify", "safe.toml", "--method", method)
    assert (safe.status, safe.err) == (0, "")
    assert safe.out.startswith("safe: every trajectory")
    assert "from 0 to 3" in safe.out

    unsafe = hz("verify", "unsafe.toml", "--method", method, "--json")
    assert (unsafe.status, unsafe.json["verdict"], unsafe.json["method"]) == (1, "unsafe", method)
    start, end = unsafe.json["counterexample"]["states"]
    np.testing.assert_allclose(end, STEP @ start)
    assert end[1] <= -2 + 1e-6


def test_the_table_replays_with_its_noise(hz):
    edit("safe.toml", "[controller]", "noise = { lower = [0, 0], upper = [2, 2] }\n[controller]")
    result = hz("verify", "safe.toml")
    header, *rows = (line.split() for line in result.out.split("\n\n")[1].splitlines())
    assert (result.status, header) == (1, ["step", "x0", "x1", "w0", "w1", "u0"])
    before, last = np.array(rows[-2], float), np.array(rows[-1], float)
    np.testing.assert_allclose(last[1:], STEP @ before[1:3] + before[3:5], atol=1e-7)
    assert last[1] >= 3 - 1e-6


def test_a_time_limit_is_unknown(hz, twins):
    result = hz("verify", twins("hard", 6, 40), "--time-limit", 0.2)
    assert result.status == 3
    assert result.out.startswith("unknown: ")
    assert "time limit" in result.out


def test_a_confirmation_names_its_solver_and_method(hz):
    result = hz("verify", "safe.toml", "--confirm", "scip")
    assert result.status == 0
    assert "Confirmed: scip also finds it safe, by method milp" in result.out


def test_a_batch_has_the_worst_status(hz, twins):
    hard = twins("hard", 6, 40)
    assert hz("verify", "safe.toml", "safe.toml").out.endswith("2 safe, 0 unknown, 0 unsafe\n")
    assert hz("verify", "safe.toml", hard, "--time-limit", 1).status == 3
    result = hz("verify", "safe.toml", "unsafe.toml", "--json", "--export-mps", "mps")
    assert (result.status, result.json["verdict"]) == (1, "unsafe")
    found = [(each["problem"], each["verdict"]) for each in result.json["results"]]
    assert found == [("safe.toml", "safe"), ("unsafe.toml", "unsafe")]

    def feasible(file):
        solver = highspy.Highs()
        solver.silent()
        solver.readModel(str(file))
        solver.run()
        return solver.getModelStatus() == highspy.HighsModelStatus.kOptimal

    answers = {f.relative_to("mps").as_posix(): feasible(f) for f in Path("mps").glob("*/*.mps")}
    assert len(answers) == 8
    assert [name for name, answer in answers.items() if answer] == ["unsafe/step-1.mps"]


def test_a_dask_cluster_shares_the_search(hz, twins):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **settings) as cluster:
        result = hz("verify", twins("medium", 3, 18), "--scheduler", cluster.scheduler_address)
        tasks = cluster.scheduler.n_tasks
    assert (result.status, result.err) == (0, "")
    assert tasks > 0


def test_the_picture_shows_the_sets_and_the_trajectory(hz):
    result = hz("verify", "unsafe.toml", "--plot", "p.svg", "--dims", 1, 0, "--json")
    assert (result.status, result.json["verdict"]) == (1, "unsafe")
    assert result.err == "hz: wrote: p.svg\n"
    for words in ("unsafe: unsafe", "backward", "counterexample", "initial"):
        assert words in Path("p.svg").read_text().lower()


def test_without_a_domain_the_picture_has_forward_sets(hz):
    edit("safe.toml", "domain", "# domain")
    assert hz("verify", "safe.toml", "--plot", "p.svg").status == 0
    assert "forward" in Path("p.svg").read_text().lower()


def test_a_picture_past_its_budget_says_what_it_lacks(hz, monkeypatch):
    monkeypatch.setattr(plane, "PIECES", 1)
    edit("safe.toml", "[3, -1], upper = [4, 1]", "[-0.5, -0.4], upper = [0.5, 0.4]")
    result = hz("verify", "safe.toml", "--plot", "p.svg")
    assert result.status == 1
    assert "on are left out: too large" in result.err
    assert "left out" in Path("p.svg").read_text()


def test_a_failed_picture_does_not_change_the_verdict(hz, monkeypatch):
    monkeypatch.setattr(plane, "draw_sets", lambda *_: 1 / 0)
    result = hz("verify", "safe.toml", "--plot", "p.png")
    assert (result.status, result.out[:5]) == (0, "safe:")
    assert result.err.startswith("hz: warning: p.png was not drawn: ZeroDivisionError")


@pytest.mark.parametrize(
    "error", [KeyError(), SystemExit(0), SystemExit(1), EOFError(), BrokenPipeError(32, "pipe")]
)
def test_a_crash_is_never_unsafe(hz, monkeypatch, error):
    def crash(*_, **__):
        raise error

    monkeypatch.setattr(hz_engine, "verify", crash)
    result = hz("verify", "safe.toml", "--json")
    assert (result.status, result.out) == (4, "")
    assert "internal error" in result.err


@pytest.mark.filterwarnings("always")
def test_notes_and_warnings_are_plain_lines(hz, monkeypatch):
    real = hz_engine.verify

    def noisy(*arguments, **settings):
        warnings.warn("first\nwarning", RuntimeWarning, stacklevel=1)
        logging.getLogger("hz_engine.search").warning("second \x1b[31m")
        return real(*arguments, **settings)

    monkeypatch.setattr(hz_engine, "verify", noisy)
    with np.load("net.npz") as archive:
        layers = {name: archive[name] for name in archive if name != "act"}
    np.savez("net.npz", **layers)
    result = hz("verify", "safe.toml", "--json")
    note, *rest = result.err.splitlines()
    assert note.startswith("hz: note: the network of safe.toml: ")
    assert "ReLU is assumed" in note
    assert rest == ["hz: warning: first warning", r"hz: warning: second \x1b[31m"]
    assert result.json["verdict"] == "safe"


def test_a_scheduler_that_does_not_answer_is_bad_input(hz_process):
    pytest.importorskip("distributed")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        result = hz_process("verify", "safe.toml", "--scheduler", address)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert f"--scheduler {address}: cannot connect" in result.err


def test_an_earlier_export_is_refused_before_any_verdict(hz):
    assert hz("verify", "safe.toml", "--export-mps", "mps").status == 0
    before = {file: file.read_bytes() for file in Path("mps").iterdir()}
    result = hz("verify", "unsafe.toml", "--export-mps", "mps")
    assert (result.status, result.out) == (2, "") and "already holds step-" in result.err
    assert before == {file: file.read_bytes() for file in Path("mps").iterdir()}
