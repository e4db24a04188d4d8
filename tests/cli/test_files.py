"""No output replaces an input."""

import os
from pathlib import Path

import numpy as np
import onnx
import pytest

from hz_engine import HybridZonotope, InputError, save_sets
from hz_engine.cli.commands.example import EXAMPLES
from hz_engine.files import atomic_file, inputs_protected

PROBLEM = """horizon = 2
plant = { A = { file = "A.csv" }, B = [0.5, 1] }
controller.network = "net.onnx"
[sets]
domain = { lower = -9, upper = 9 }
initial = { lower = 1, upper = 2 }
unsafe = { file = "out/backward.npz" }
"""
INPUTS = ["loop.toml", "A.csv", "net.onnx", "weights.bin", "out/backward.npz"]


@pytest.fixture(autouse=True)
def inputs_are_kept(folder):
    Path("out").mkdir()
    Path("loop.toml").write_text(PROBLEM)
    np.savetxt("A.csv", [[1, 1], [0, 1]], delimiter=",")
    save_sets("out/backward.npz", {"P0": HybridZonotope.from_box([7, 7], [8, 8])})
    model = onnx.load(EXAMPLES / "double-integrator" / "double-integrator.onnx")
    onnx.save(
        model, "net.onnx", save_as_external_data=True, location="weights.bin", size_threshold=0
    )
    before = [Path(name).read_bytes() for name in INPUTS]
    yield
    assert [Path(name).read_bytes() for name in INPUTS] == before


def assert_refused(result, name):
    assert (result.status, result.out) == (2, "")
    assert f"{name}: cannot be written: this run reads it" in result.err


@pytest.mark.parametrize("name", INPUTS)
def test_a_csv_replaces_no_kind_of_input(hz, folder, name):
    for spelling in (name, f"out/../{name}", f"missing/../{name}", folder / name):
        assert_refused(hz("simulate", "loop.toml", "--csv", spelling), spelling)


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(
    ("command", "option", "value", "written"),
    [
        ("simulate", "--csv", "runs.csv", "runs.csv"),
        ("simulate", "--plot", "a.png", "a.png"),
        ("verify", "--plot", "a.svg", "a.svg"),
        ("verify", "--export-mps", "out", "out/step-1.mps"),
        ("reach", "--plot", "a.pdf", "a.pdf"),
        ("reach", "--save", ".", "backward.npz"),
    ],
)
def test_no_option_writes_through_a_link(hz, folder, link, command, option, value, written):
    link(folder / "net.onnx", written)
    result = hz(command, "loop.toml", option, value)
    assert_refused(result, written)
    assert "net.onnx" in result.err


def test_saved_sets_do_not_replace_the_target_that_they_lead_to(hz):
    assert_refused(hz("reach", "loop.toml", "--save", "out"), "backward.npz")
    assert hz("reach", "loop.toml", "--forward", "--save", "out").status == 0


def test_an_earlier_output_is_replaced(hz):
    for runs in (1, 2):
        assert hz("simulate", "loop.toml", "--runs", runs, "--csv", "runs.csv").status == 0
    assert len(Path("runs.csv").read_text().splitlines()) == 1 + 2 * 3


def test_two_outputs_do_not_share_a_file(hz):
    result = hz("simulate", "loop.toml", "--csv", "a.svg", "--plot", "./a.svg")
    assert (result.status, Path("a.svg").exists()) == (2, False)


def test_a_reader_need_not_declare_its_file_and_only_a_command_is_guarded():
    Path("notes").write_text("1 2")
    with inputs_protected():
        np.loadtxt("notes")
        with pytest.raises(InputError, match="this run reads it"), atomic_file("notes"):
            pass
    with atomic_file("notes") as file:
        file.write(b"new")
    assert Path("notes").read_text() == "new"
