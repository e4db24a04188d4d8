"""What holds for every format."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from hz_engine import limits
from hz_engine.errors import InputError, LimitError
from hz_engine.formats.networks import load_network
from hz_engine.model.network import Network

EXPORTED = Path(__file__).parent / "exported"


@pytest.fixture(params=["residual-legacy.onnx", "functional.keras", "functional.h5", "mat", "npz"])
def sample(request, tmp_path):
    if "." in request.param:
        return Path(shutil.copy(EXPORTED / request.param, tmp_path))
    path = tmp_path / f"net.{request.param}"
    variables = {"W0": np.ones((2, 3)), "b0": np.ones(2), "act": np.array(["relu"])}
    savemat(path, variables) if request.param == "mat" else np.savez(path, **variables)
    return path


def test_a_truncated_file_is_refused(sample):
    content = sample.read_bytes()
    for length in range(0, len(content) - 8, len(content) // 40):
        sample.write_bytes(content[:length])
        # A .mat file that is cut between two variables is a sound file with fewer of them.
        if sample.suffix == ".mat" and length == content.index(b"act") - 44:
            continue
        with pytest.raises(InputError, match=sample.name):
            load_network(sample)


def test_a_damaged_file_raises_nothing_but_a_one_line_input_error(sample):
    content, rng, messages = sample.read_bytes(), np.random.default_rng(0), []
    for _ in range(60):
        damaged = bytearray(content)
        for place in rng.integers(len(content), size=3):
            damaged[place] = rng.integers(256)
        sample.write_bytes(damaged)
        try:
            load_network(sample)
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert all(text.startswith(str(sample)) and "\n" not in text for text in messages)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.pt", b"PK", "torch.onnx.export"),
        ("net.pkl", b"\x80", "pickle"),
        ("net.xyz", b"1", "unknown network format"),
        ("net.onnx", b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("net.mat", b"MATLAB 7.3 MAT-file", "version 7.3"),
    ],
)
def test_other_files_get_advice(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load_network(str(tmp_path / name))


def test_a_huge_file_is_not_read(tmp_path):
    with (tmp_path / "net.onnx").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(LimitError, match="too large"):
        load_network(tmp_path / "net.onnx")


def test_a_network_passes_through_and_other_objects_do_not():
    net = Network([[[1]]], [[0]])
    assert load_network(net) is net
    with pytest.raises(InputError, match="dict: not a network"):
        load_network({})
