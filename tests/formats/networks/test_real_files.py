"""Files that other tools wrote, against the outputs that those tools give."""

import json
import shutil
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from hz_engine.errors import InputError
from hz_engine.formats.networks import load_network

EXPORTED = Path(__file__).parent / "exported"
EXPECTED = json.loads((EXPORTED / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED["outputs"])
def test_exports_of_pytorch_and_keras(name):
    outputs = load_network(EXPORTED / name)(EXPECTED["inputs"])
    np.testing.assert_allclose(outputs, EXPECTED["outputs"][name], atol=1e-5, rtol=1e-5)


def test_a_model_without_its_data_file(tmp_path):
    with pytest.raises(InputError, match=r"'plain-dynamo\.onnx\.data' is missing"):
        load_network(shutil.copy(EXPORTED / "plain-dynamo.onnx", tmp_path))


def test_published_networks_give_their_outputs(shared):
    entries = json.loads((shared / "formats/expected.json").read_text())
    assert entries
    for entry in entries:
        path = shared / "formats" / entry["file"]
        outputs = load_network(path)(entry["inputs"] + entry.get("extra_inputs", []))
        expected = entry["outputs"] + entry.get("extra_outputs", [])
        np.testing.assert_allclose(outputs, expected, atol=1e-4, rtol=1e-5, err_msg=entry["file"])


@pytest.mark.parametrize(
    ("original", "converted"),
    [
        ("nfl_veripy/DoubleIntegrator_default/model.h5", "double-integrator.onnx"),
        ("Neural-Network-Reach/NN_params_pendulum.mat", "pendulum.onnx"),
    ],
)
def test_the_authors_files_are_the_same_function_as_their_onnx(shared, original, converted):
    x = np.random.default_rng(0).uniform(-2, 2, (1000, 2))
    nets = (
        load_network(shared / "formats" / original),
        load_network(shared / "networks" / converted),
    )
    np.testing.assert_allclose(nets[0](x), nets[1](x), atol=1e-6)


@pytest.mark.parametrize(("name", "relus"), [("double-integrator", 15), ("pendulum", 12)])
def test_the_bundled_networks_have_the_papers_sizes(name, relus):
    assert load_network(files("hz_engine") / f"examples/{name}/{name}.onnx").n_neurons == relus


def test_reading_onnx_imports_nothing_slow_and_leaves_onnx_usable():
    code = """
import pickle, sys
from hz_engine.formats.networks import load_network
before = load_network(sys.argv[1])
assert not {"onnx", "ml_dtypes", "h5py", "scipy.io"} & set(sys.modules)
import onnx
model = pickle.loads(pickle.dumps(onnx.load(sys.argv[1])))
onnx.checker.check_model(model)
assert isinstance(model.graph, onnx.GraphProto)
assert repr(load_network(sys.argv[1])) == repr(before)
"""
    subprocess.run([sys.executable, "-c", code, EXPORTED / "plain-legacy.onnx"], check=True)
