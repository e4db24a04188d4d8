"""Certificates as the engine writes them."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hz_engine as hz
from hz_check.__main__ import main
from hz_check.trusted.certificate import read_certificate
from hz_check.trusted.checking import check_files, read_claims
from hz_check.trusted.claim import RejectedError
from hz_check.trusted.network import Model
from hz_check.trusted.proof import check
from hz_engine.certificates import stages, verdicts
from hz_engine.certificates.writing import onnx_bytes
from hz_engine.cli.program import run
from hz_engine.deadline import NEVER
from tests.check.test_network import values
from tests.false_claims import finished
from tests.models import random_layers, save_layers, save_problem

#: u = −0.4 x − 0.9 v, with a kink at rest.
LAYERS = [([[0.4, 0.9], [-0.4, -0.9]], [0, 0]), ([[-1, 0.9]], [0])]
BOX = {"lower": [1, -0.5], "upper": [2, 0.5]}
NOISE = {"lower": -0.01, "upper": 0.01}
PROPERTY = """(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real)
(assert (and (>= X_0 -1) (<= X_0 1) (>= X_1 -1) (<= X_1 1))) (assert (>= Y_0 {}))"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_layers(Path("net.onnx"), LAYERS)


def problem(horizon=4, plant=None, controller=None, name="problem.toml", steps=None, **sets):
    plant = {"A": [[1, 1], [0, 1]], "B": [0.5, 1]} | (plant or {})
    controller = {"network": "net.onnx", "saturation": 1} | (controller or {})
    top = {
        "horizon": horizon,
        "steps": steps or [0, horizon],
        "plant": plant,
        "controller": controller,
    }
    return save_problem(Path(name), top | {"sets": {"initial": BOX} | sets})


def beyond(level):
    return {"H": [[-1, 0]], "h": [-level]}


@pytest.fixture
def hz_check(monkeypatch):
    def call(*arguments):
        monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
        monkeypatch.setattr("sys.argv", ["hz-check", *map(str, arguments)])
        return main()

    return call


@pytest.mark.parametrize(
    "given",
    [
        {"unsafe": [beyond(2.1), {"lower": [-1, 0.6], "upper": [1, 1]}]},
        {"safe": {"lower": [-1, -1.2], "upper": [2.1, 0.5]}},
        {"safe": [{"lower": -3, "upper": [1, 3]}, {"lower": [1, -3], "upper": 3}]},
        {"goal": {"lower": -0.3, "upper": 0.3}, "horizon": 8},
        {"unsafe": beyond(2.2), "plant": {"noise": NOISE}, "controller": {"noise": NOISE}},
        {"unsafe": beyond(2.3), "plant": {"A": [[0, 1], [0, 0]], "B": [0, 1], "dt": 0.5}},
        {"unsafe": beyond(2.1), "initial": [BOX, {"vertices": [[0, 0], [2, -1], [0, 1]]}]},
        {"unsafe": beyond(2.1), "initial": {"H": [[-1, 0], [0, -1], [1, 2]], "h": [0, 0, 2]}},
        {"unsafe": beyond(2.1), "horizon": 0},
        {"unsafe": {"lower": 1, "upper": 1}, "initial": {"lower": 0, "upper": 0}},
        {"safe": {"lower": -math.inf, "upper": math.inf}},
        {"unsafe": beyond(2.1), "horizon": math.inf},
        {
            "unsafe": beyond(0.5),
            "horizon": math.inf,
            "steps": [9, math.inf],
            "plant": {"noise": NOISE},
        },
    ],
)
def test_a_safe_loop_is_certified(given):
    result = hz.certify(path := problem(**given), "proof", time_limit=60)
    assert (result.verdict, result.certified, result.why_not_certified) == ("safe", True, None)
    assert check_files([path], Path("proof")) == []


def test_the_proof_of_a_near_miss_fails_for_its_twin_and_holds_for_an_easier_one(hz_check):
    # The extreme start (2, 0.5) saturates, and stays at 2.
    def twin(level):
        return problem(unsafe=beyond(level), steps=[1, 4], name=f"{level}.toml")

    assert hz.certify(twin(2 + 1e-8), "proof").certified
    levels = 3, 2 + 1e-9, 2, 2 - 1e-9
    assert [hz_check(twin(level), "proof") for level in levels] == [0, 0, 1, 1]
    assert hz_check(twin(3), "net.onnx") == hz_check("absent.toml", "proof") == 2


def test_a_loop_that_stretches_its_cells_is_proved_with_restarts():
    """Runs part on either side of 0 by a factor of 50 a step, until they are at ±1."""
    layers = [([[50, 0], [50, 0], [0, 1]], [1, -1, 5]), ([[1, -1, 0], [0, 0, 1]], [-1, -4])]
    save_layers(Path("net.onnx"), layers)
    unsafe = {"lower": [1.001, 9], "upper": [9, 99]}
    sets = {"initial": {"lower": [-1, 0], "upper": [1, 1]}, "unsafe": unsafe}
    top = {"horizon": 14, "plant": {"network": "net.onnx"}, "sets": sets}
    (claim,) = read_claims([save_problem(Path("p.toml"), top)], None)
    proof = finished(stages._filled(claim, NEVER, [stages.Stage([])]), math.inf)
    assert "restart" in {node.rule for node in proof[0].nodes}
    check([claim], [proof], lambda: None)


def test_a_chain_of_polytopes_is_accepted_and_fails_for_a_set_that_is_reached():
    given = {"horizon": 6, "steps": [6, 6], "plant": {"noise": NOISE}}
    (claim,) = read_claims([problem(unsafe=beyond(0.2), **given)], None)
    proof = finished(stages.chain(claim, NEVER, 1, 12, 0.01), math.inf)
    assert len(proof) > 3
    check([claim], [proof], lambda: None)
    with pytest.raises(RejectedError):
        check(read_claims([problem(unsafe=beyond(-0.05), **given)], None), [proof], lambda: None)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_violation_that_certifying_finds_changes_the_verdict(monkeypatch, noisy):
    noise = {"plant": {"noise": NOISE}, "controller": {"noise": NOISE}} if noisy else {}
    safe = hz.verify(hz.load_problem(problem(unsafe=beyond(3))))
    monkeypatch.setattr(verdicts, "verify", lambda *_, **__: safe)
    result = hz.certify(
        problem(unsafe=beyond(1.999 + noisy * 0.01), steps=[1, 4], **noise), "proof"
    )
    assert (result.verdict, result.certified, result.safe_through) == ("unsafe", False, None)
    assert result.counterexample.states[-1, 0] >= 1.999 + noisy * 0.01
    assert not Path("proof").exists()


def test_an_assignment_that_certifying_finds_changes_the_answer(monkeypatch):
    Path("p.vnnlib").write_text(PROPERTY.format(2))
    unsat = hz.certify_network("net.onnx", "p.vnnlib", "proof")
    assert (unsat.answer, unsat.certified) == ("unsat", True)
    monkeypatch.setattr(verdicts, "verify_network", lambda *_, **__: replace(unsat))
    Path("p.vnnlib").write_text(PROPERTY.format(1.1))
    result = hz.certify_network("net.onnx", "p.vnnlib", "proof")
    assert (result.answer, result.certified, Path("proof").exists()) == ("sat", False, False)
    assert result.outputs[0] >= 1.1


def test_the_commands(capfd, hz_check):
    Path("p.vnnlib").write_text(PROPERTY.format(1.2))
    for command, *files in (
        ("verify", problem(unsafe=beyond(3))),
        ("vnnlib", "net.onnx", "p.vnnlib"),
    ):
        words = [command, *map(str, files), "--json"]
        assert run([*words, "--certificate", "proof"]) == 0
        assert json.loads(capfd.readouterr().out)["certified"] is True
        assert run(words) == 0
        assert "certified" not in json.loads(capfd.readouterr().out)
        assert hz_check(*files, "proof") == 0
        assert capfd.readouterr().out.startswith("proved")
        for name in (str(files[0]), "net.onnx", "absent/proof"):
            assert run([*words, "--certificate", name]) == 2
    assert run(["verify", "problem.toml", "problem.toml", "--certificate", "proof"]) == 2


def test_what_is_not_covered_keeps_its_verdict_and_leaves_no_file(capfd):
    assert hz.certify(problem(unsafe=beyond(3)), "proof").certified
    problem(plant={"states": ["x", "v"]}, unsafe={"where": ["x**2 + v**2 >= 25"]})
    Path("notes").write_text("mine")
    for name in ("proof", "notes"):
        assert run(["verify", "problem.toml", "--json", "--certificate", name]) == 0
        out, err = capfd.readouterr()
        assert (json.loads(out)["verdict"], json.loads(out)["certified"]) == ("safe", False)
        assert "warning: not certified" in err
        assert "`where`" in err
    assert (Path("proof").exists(), Path("notes").read_text()) == (False, "mine")


def test_no_time_for_the_proof_leaves_the_verdict():
    path = problem(unsafe=beyond(3))
    read = hz.load_problem(path)
    result = verdicts.certified(hz.verify(read), read, path, "proof", verdicts.Deadline.after(0))
    assert (result.verdict, result.certified) == ("safe", False)
    assert "time" in result.why_not_certified
    with pytest.raises(hz.InputError, match="path of a file"):
        hz.certify(read, "proof")


@pytest.mark.parametrize("name", ["problem.toml", "net.onnx", "absent/proof"])
def test_a_certificate_replaces_no_input(name):
    with pytest.raises(hz.InputError, match="cannot be written"):
        hz.certify(problem(unsafe=beyond(3)), name)


def test_another_format_goes_through_an_onnx_file_that_the_checker_names(capfd, hz_check):
    (W0, b0), (W1, b1) = LAYERS
    np.savez("net.npz", W0=W0, b0=b0, W1=W1, b1=b1, act=["relu", "linear"])
    path = problem(controller={"network": "net.npz"}, unsafe=beyond(2.1))
    assert hz.certify(path, "proof").certified
    assert hz_check(path, "proof") == 0
    assert "about proof.onnx; net.npz was not read" in capfd.readouterr().out
    assert hz.certify(path, "proof").certified
    assert "net.onnx, which is in use" in hz.certify(path, "net").why_not_certified
    # It never takes the place of an ONNX file.
    save_layers(Path("net.onnx"), [([[1, 1]], [0])])
    assert hz_check(problem(unsafe=beyond(2.1)), "proof") == 1
    assert len(read_certificate(Path("proof"))) == 1


def test_the_stand_in_is_the_same_function():
    random = np.random.default_rng(0)
    kinks = hz.Activation("mixed", [0, -np.inf, -0.1], [np.inf, np.inf, 0.2], [0.1, 0, -1])
    network = hz.Network(
        *zip(*random_layers(random, 2, 3, 3, 2), strict=True), [kinks, "abs", "relu6"]
    )
    Path("copy.onnx").write_bytes(onnx_bytes(network))
    x = random.normal(size=(50, 2))
    assert np.allclose(values(Model(Path("copy.onnx")), x), network(x), rtol=0, atol=1e-14)
