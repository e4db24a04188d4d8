"""Matrices in .mat, .npy and .npz files."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from hz_engine import InputError, LimitError
from hz_engine.formats.matrices import load_matrix, matlab
from hz_engine.formats.matrices.workspace import Array, CellArray
from tests.workspaces import cells, save

M = np.array([[1, 0, -2.5], [0, 0.1, 3]])
BY_MATLAB = Path(scipy.io.__file__).parent / "matlab/tests/data"


@pytest.mark.parametrize("version", ["4", "6", "7", "7.3"])
def test_dense_and_sparse_in_every_version(tmp_path, version):
    variables = {"D": M, "S": sparse.csc_array(M), "Z": sparse.csc_array((2, 3)), "z": 1j, "t": "a"}
    path = save(tmp_path / "m.mat", variables, version)
    (tmp_path / "m.mat.gz").write_bytes(gzip.compress(path.read_bytes()))
    for file in (path, tmp_path / "m.mat.gz"):
        found = [load_matrix(file, name).tolist() for name in "DSZ"]
        assert found == [M.tolist(), M.tolist(), (0 * M).tolist()]
    assert load_matrix(path, default="S").tolist() == M.tolist()
    for name, message in {"z": "'z' is complex", "t": "'t' is text", "d": "holds 'D'"}.items():
        with pytest.raises(InputError, match=f"m.mat: .*{message}"):
            load_matrix(path, name)


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_parts_of_structs_and_cells(tmp_path, version):
    path = save(tmp_path / "m.mat", {"sys": {"A": M, "modes": cells(1, 2 * M)}}, version)
    assert load_matrix(path, "sys.A").tolist() == M.tolist()
    assert load_matrix(path, "sys.modes{2}").tolist() == (2 * M).tolist()
    with pytest.raises(InputError, match=r"'sys' is a struct, of 'sys\.A'"):
        load_matrix(path)
    with pytest.raises(InputError, match=r"no variable 'A'; the file holds 'sys\.A'"):
        load_matrix(path, "A")


def test_version_7_3_with_an_array_of_structs_and_an_object(tmp_path):
    path = save(tmp_path / "m.mat", {"plants": {"A": cells(M, -M)}, "sys": 1}, "7.3")
    with h5py.File(path, "r+") as file:
        del file["plants/A"].attrs["MATLAB_class"]
        file["sys"].attrs["MATLAB_class"] = np.bytes_("ss")
    assert load_matrix(path, "plants(2).A").tolist() == (-M).tolist()
    with pytest.raises(InputError, match=r"class 'ss'.*ssdata"):
        load_matrix(path, "sys.A")


def _same(ours, theirs):
    if isinstance(ours, dict):
        return all(_same(ours[key], theirs[key].item()) for key in ours if "#" not in key)
    if isinstance(ours, CellArray):
        pairs = zip(ours.items, theirs.ravel("F"), strict=True)
        wrap = np.array if ours.brackets == "()" else lambda each: each
        return all(_same(item, wrap(other)) for item, other in pairs)
    if not isinstance(ours, Array) or not ours.size:
        return True
    return (
        ours.load().tolist() == (theirs.toarray() if sparse.issparse(theirs) else theirs).tolist()
    )


def test_files_that_matlab_wrote_are_read_as_scipy_reads_them():
    paths = sorted(BY_MATLAB.glob("test*_[4-7].*.mat")) + sorted(BY_MATLAB.glob("logical*.mat"))
    if not paths:
        pytest.skip("this scipy comes without its test data")
    for path in paths:
        ours = matlab.read(path.read_bytes())
        if "hdf5" in path.name:
            assert load_matrix(path) == pytest.approx(np.arange(9)[None] * np.pi / 4)
            continue
        theirs = scipy.io.loadmat(path)
        assert set(ours) == {name for name in theirs if not name.startswith("__")}
        assert all(_same(ours[name], theirs[name]) for name in ours), path.name


def test_numpy_files(tmp_path):
    np.save(tmp_path / "m.npy", np.asfortranarray(M))
    np.savez(tmp_path / "one.npz", M)
    np.savez(tmp_path / "two.npz", A=M, B=cells(None))
    for file, name in (("m.npy", None), ("one.npz", None), ("two.npz", "A")):
        assert load_matrix(tmp_path / file, name).tolist() == M.tolist()
    with pytest.raises(InputError, match="'B' is a pickled"):
        load_matrix(tmp_path / "two.npz", "B")
    with pytest.raises(InputError, match="leave out `name`"):
        load_matrix(tmp_path / "m.npy", "A")


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "dia", "bsr"])
def test_scipys_sparse_archives(tmp_path, kind):
    sparse.save_npz(tmp_path / "m.npz", sparse.csr_array(M).asformat(kind))
    assert load_matrix(tmp_path / "m.npz").tolist() == M.tolist()


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_a_huge_sparse_matrix_matters_only_if_it_is_asked_for(tmp_path, version):
    path = save(tmp_path / "m.mat", {"H": sparse.csc_array((10**6, 1000)), "A": M}, version)
    assert load_matrix(path, "A").shape == (2, 3)
    with pytest.raises(LimitError, match="entries in 'H'"):
        load_matrix(path, "H")


@pytest.mark.parametrize("version", ["4", "6", "7.3"])
def test_a_damaged_file_raises_nothing_but_an_input_error(tmp_path, version):
    inner = {} if version == "4" else {"s": {"c": cells("a", M)}}
    path = save(tmp_path / "m.mat", inner | {"S": sparse.csc_array(M)}, version)
    content, rng, messages = path.read_bytes(), np.random.default_rng(0), []
    for _ in range(100):
        damaged = bytearray(content)
        for place in rng.integers(len(content), size=3):
            damaged[place] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            load_matrix(path, "S")
        except InputError as error:
            messages.append(str(error))
    assert messages
    assert all(text.startswith(str(path)) and "\n" not in text for text in messages)
