"""Whole certificates: by hand, of false claims, damaged and huge."""

import ast
import copy
import gzip
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hz_check
from hz_check.trusted.certificate import HEADER
from hz_check.trusted.checking import check_files
from hz_check.trusted.claim import RejectedError, UnreadableError
from tests.false_claims import outcome, trials
from tests.models import save_layers, save_problem

LEAF = [["leaf", 0]]


@pytest.fixture
def halving(tmp_path):
    """x⁺ = |x| / 2 + c, from [−8, 8]."""
    save_layers(tmp_path / "net.onnx", [([[1], [-1]], [0, 0]), ([[0.5, 0.5]], [0])])

    def write(horizon, first, unsafe, c=0, initial=None):
        sets = {"initial": initial or {"lower": -8, "upper": 8}, "unsafe": unsafe}
        loop = {"plant": {"A": 0, "B": 1, "c": c}, "controller": {"network": "net.onnx"}}
        problem = {"horizon": horizon, "steps": [first, horizon], **loop, "sets": sets}
        return save_problem(tmp_path / "problem.toml", problem)

    return write


def certificate(*stages):
    return HEADER | {"proofs": [list(stages)]}


def stage(step=0, within=None, steps=0, into=(), nodes=LEAF):
    own = {"step": step, "lower": [within[0]], "upper": [within[1]]} if within else {}
    return own | {"steps": steps, "into": list(into), "nodes": nodes}


def above(level):
    return {"lower": level, "upper": math.inf}


FOREVER = certificate(stage(steps=2, into=[1]), stage(2, (-1, 2.5), 1, [1]))


def test_a_set_that_comes_back_proves_all_time(halving, tmp_path):
    assert outcome(halving(math.inf, 2, above(2.1)), FOREVER, tmp_path) == "accepted"
    assert outcome(halving(30, 2, above(2.1)), FOREVER, tmp_path) == "rejected"
    for first, level in (2, 2), (1, 2.1), (3, 1):
        assert outcome(halving(math.inf, first, above(level)), FOREVER, tmp_path) == "rejected"


@pytest.mark.parametrize(
    "stages",
    [
        [],
        [stage()],
        [stage(steps=2)],
        [stage(steps=2, into=[0])],
        [stage(steps=2, into=[1])],
        [stage(steps=2, into=[1]), stage(2, (-9, 9), 1)],
        [stage(steps=2, into=[1]), stage(2, (-9, 9), 0, [1])],
        [stage(steps=2, into=[1]), stage(2, (-9, 9), 1, [1])],
        [stage(steps=2, into=[1]), stage(9, (-9, 11), 1, [1])],
        [stage(steps=2, into=[1]), stage(2, (9, -9), 1, [1])],
        [stage(steps=2, into=[1]), stage(2, (-9, 11), 1, [1])],
        [stage(2, (0, 1), 1, [1]), stage(3, (-9, 11), 1, [1])],
    ],
)
def test_no_arrangement_of_stages_hides_a_late_violation(halving, tmp_path, stages):
    # The states tend to 10, and the set counts from step 6 on.
    problem = halving(math.inf, 6, above(9.99), c=5)
    assert outcome(problem, certificate(*stages), tmp_path) == "rejected"


def test_a_stage_may_lead_into_a_union(halving, tmp_path):
    problem = halving(3, 3, above(1.1))
    for gap, expected in (0, "accepted"), (-1, "accepted"), (1e-9, "rejected"):
        parts = stage(1, (-1, 2)), stage(1, (2 + gap, 4.1))
        assert (
            outcome(problem, certificate(stage(steps=1, into=[1, 2]), *parts), tmp_path) == expected
        )
    late = certificate(stage(steps=1, into=[1]), stage(2, (-1, 4.1)))
    assert outcome(problem, late, tmp_path) == "rejected"


def test_each_initial_set_and_each_side_of_a_split_needs_its_proof(halving, tmp_path):
    for sign in (1, -1):
        halves = certificate(stage(nodes=[["split", [0, sign]], *LEAF, *LEAF]))
        for upper, expected in (7, "accepted"), (8, "rejected"):
            problem = halving(1, 1, above(4), initial={"lower": -7, "upper": upper})
            assert outcome(problem, halves, tmp_path) == expected
    problem = halving(1, 1, above(4), initial=[{"lower": 0, "upper": 1}, {"lower": 8, "upper": 8}])
    for count in (0, 1, 2):
        assert outcome(problem, HEADER | {"proofs": count * [[stage()]]}, tmp_path) == "rejected"


@pytest.mark.parametrize(
    "change",
    [
        {"version": 2},
        {"kernel": "taylor"},
        {"note": ""},
        {"proofs": {}},
        *(
            {"proofs": [[stage(nodes=nodes)]]}
            for nodes in (
                [], LEAF * 2, [["derive", 0]], [["split", [0, 1]], *LEAF], [["trust", 0]],
                [*LEAF, ["split", [0, 1]], *LEAF], [*LEAF, ["derive", 0]], [["leaf", -1]],
                [["split", [0, math.nan]], *LEAF, *LEAF], [["split", [0, "1"]], *LEAF, *LEAF],
            )
        ),
    ],
)  # fmt: skip
def test_a_malformed_certificate_is_unreadable(halving, tmp_path, change):
    assert outcome(halving(1, 1, above(5)), certificate(stage()) | change, tmp_path) == "unreadable"


@pytest.mark.parametrize("seed", range(4))
def test_no_proof_of_a_false_claim_is_accepted(seed, tmp_path):
    assert {each for _, each in trials(seed, tmp_path, 14)} <= {"rejected", "unreadable"}


def test_a_file_with_any_value_changed_is_rejected_in_words(halving, tmp_path):
    nodes = [["derive", 0], ["split", [0, 1]], ["focus", 2, 0], ["restart", 1, [[1]]], *LEAF * 3]
    top = certificate(stage(steps=2, into=[1], nodes=nodes), stage(2, (-1, 2.5), 1, [1]))
    problem, odd = halving(math.inf, 2, above(2)), [None, [[]], 3, 1e308]

    def variants(value):
        yield from odd
        for key in (
            value
            if isinstance(value, dict)
            else range(len(value) if isinstance(value, list) else 0)
        ):
            for other in variants(value[key]):
                (changed := copy.copy(value))[key] = other
                yield changed

    assert {outcome(problem, each, tmp_path) for each in variants(top)} == {
        "rejected",
        "unreadable",
    }


def test_damaged_bytes_in_any_file_give_one_of_two_errors(halving, tmp_path):
    random, problem, proof = (
        np.random.default_rng(0),
        halving(math.inf, 2, above(2.1)),
        tmp_path / "p",
    )
    proof.write_bytes(gzip.compress(json.dumps(FOREVER).encode(), mtime=0))
    for path in (proof, problem, tmp_path / "net.onnx"):
        whole, refused = path.read_bytes(), 0
        for k in range(60):
            at = random.integers(len(whole))
            path.write_bytes(whole[:at] + (random.bytes(1) + whole[at + 1 :] if k % 4 else b""))
            try:
                check_files([problem], proof)
            except (UnreadableError, RejectedError):
                refused += 1
        path.write_bytes(whole)
        assert refused > 30


@pytest.mark.skipif(sys.platform != "linux", reason="the limits are those of Linux")
@pytest.mark.parametrize(
    ("content", "status", "words"),
    [
        (lambda: gzip.compress(b" " * 2**24) * 200, 2, "larger than"),
        (lambda: b"[" * 10**6, 2, "recursion"),
        (
            lambda: json.dumps(
                certificate(stage(steps=2**30, into=[1]), stage(9, (0, 1)))
            ).encode(),
            1,
            "steps",
        ),
        (lambda: json.dumps(FOREVER).encode(), 0, "proved: "),
    ],
)
def test_the_command_within_limits_and_without_the_engine(
    halving, tmp_path, content, status, words
):
    (tmp_path / "proof").write_bytes(content())
    code = """import resource, runpy, sys
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (20, 20))
sys.modules.update(dict.fromkeys(["hz_engine", "hz_backends", "scipy", "highspy"]))
runpy.run_module("hz_check", run_name="__main__")"""
    command = [sys.executable, "-c", code, halving(math.inf, 2, above(2.1)), tmp_path / "proof"]
    alone = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=alone)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False)
    assert words in done.stdout + done.stderr


def test_the_checker_imports_only_numpy_and_protobuf():
    found = set()
    for path in Path(hz_check.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                found |= {getattr(node, "module", x.name).partition(".")[0] for x in node.names}
    assert found - sys.stdlib_module_names == {"hz_check", "numpy", "google"}
