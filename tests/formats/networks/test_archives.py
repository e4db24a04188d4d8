"""Networks in gzip files."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from hz_engine import limits
from hz_engine.errors import InputError, LimitError
from hz_engine.formats.networks import load_network

EXPORTED = Path(__file__).parent / "exported"
NNET = b"1,1,1,1,\n1,1,\n0,\n0\n0\n0\n0\n2,\n3,\n"


@pytest.mark.parametrize(
    "name",
    ["residual-legacy.onnx", "functional.keras", "functional.h5", "a.mat", "a.npz", "a.nnet"],
)
def test_every_format_is_read_through_gzip(tmp_path, name):
    plain, variables = tmp_path / name, {"W0": [[1.0, 2]], "b0": [3.0]}
    write = {
        "a.mat": lambda: savemat(plain, variables),
        "a.npz": lambda: np.savez(plain, **variables),
        "a.nnet": lambda: plain.write_bytes(NNET),
    }
    write.get(name, lambda: shutil.copy(EXPORTED / name, plain))()
    packed = tmp_path / f"{name}.GZ"
    packed.write_bytes(gzip.compress(plain.read_bytes()))
    expected = load_network(plain)
    x = np.random.default_rng(0).normal(size=(5, expected.n_inputs))
    assert load_network(packed)(x).tolist() == expected(x).tolist()


@pytest.mark.parametrize(("name", "pack"), [("a.nnet.gz", bytes), ("a.nnet", gzip.compress)])
def test_the_content_says_whether_a_file_is_packed(tmp_path, name, pack):
    (tmp_path / name).write_bytes(pack(NNET))
    assert load_network(tmp_path / name)([5]).tolist() == [13]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.nnet.gz", gzip.compress(NNET)[:-3], "damaged gzip"),
        ("a.nnet.gz", gzip.compress(b""), "empty"),
        ("a.pt.gz", gzip.compress(b"PK"), "pickle"),
        ("a.gz", gzip.compress(NNET), "unknown network format"),
    ],
    ids=["cut", "empty", "pickle", "no format"],
)
def test_a_wrong_gzip_file_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load_network(tmp_path / name)


def test_the_unpacked_size_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    (tmp_path / "a.nnet.gz").write_bytes(gzip.compress(NNET + b"\n" * 1000))
    with pytest.raises(LimitError, match="when unpacked"):
        load_network(tmp_path / "a.nnet.gz")


def test_only_a_workspace_takes_a_variable():
    with pytest.raises(InputError, match="chooses a network"):
        load_network(EXPORTED / "functional.h5", variable="actor")
