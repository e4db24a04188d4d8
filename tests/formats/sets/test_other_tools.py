import gzip
import json
import struct

import numpy as np
import pytest
from hypothesis import example, given, settings
from scipy import io, sparse

from hz_engine import HybridZonotope, InputError, LimitError
from hz_engine.testing import assert_sets_equal, hybrid_zonotopes
from tests.loops import bare, box

UNION = box([0, 0], [2, 2]) | box([1, 1], [3, 3])
#: The segments from (-3, 0) to (-1, 0) and from (1, 0) to (3, 0), with no constraints.
VARIABLES = {"Gc": [[1.0], [0]], "Gb": [[2.0], [0]], "c": [[0.0], [0]], "Ac": [], "Ab": [], "b": []}
SEGMENTS = box([-3, 0], [-1, 0]) | box([1, 0], [3, 0])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tools")


@pytest.fixture(scope="module")
def zonoopt():
    return pytest.importorskip("zonoopt")


@settings(max_examples=15)
@given(hybrid_zonotopes())
@example(Z=bare(HybridZonotope.empty(2)))
@example(Z=HybridZonotope.from_point([1, 2]) & HybridZonotope.from_point([1, 2]))
def test_zonoopt_reads_the_same_set_and_writes_it_back(zonoopt, folder, Z):
    Z.save(folder / "ours.json")
    theirs = zonoopt.from_json(str(folder / "ours.json"))
    if theirs.is_empty_set():
        assert Z.is_empty()
    else:
        assert not theirs.is_0_1_form()
        six = (getattr(theirs, f"get_{name}")() for name in VARIABLES)
        assert_sets_equal(HybridZonotope(*six), Z)
        theirs.convert_form()
    zonoopt.to_json(theirs, str(folder / "theirs.json"))
    assert_sets_equal(HybridZonotope.load(folder / "theirs.json"), Z)


def triplets(rows, cols, *entries):
    lists = [[entry[k] for entry in entries] for k in range(3)]
    keys = ("rows", "cols", "trip_rows", "trip_cols", "trip_vals")
    return dict(zip(keys, [rows, cols, *lists], strict=True))


#: ξc + 4 ξb + 1 with ξc = 0.5, for factors from 0 to 1. Repeated triplets add up.
FIELDS = {
    "class": "HybZono",
    "n": 1,
    "zero_one_form": True,
    "Gc": triplets(1, 1, (0, 0, 1)),
    "Gb": triplets(1, 1, (0, 0, 1.0), (0, 0, 3.0)),
    "c": [1],
    "Ac": triplets(1, 1, (0, 0, 1.0)),
    "Ab": triplets(1, 1),
    "b": [0.5],
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_factors_from_zero_to_one(tmp_path, encoding):
    (tmp_path / "Z.json").write_text(json.dumps(FIELDS), encoding)
    expected = HybridZonotope.from_point([1.5]) | HybridZonotope.from_point([5.5])
    assert_sets_equal(HybridZonotope.load(tmp_path / "Z.json"), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"class": "Ball"}, "class is 'Ball'; expected one of"),
        ({"class": "Zono"}, "the matrices are those of a HybZono"),
        ({"n": 2}, "c has 1 entries; expected 2"),
        ({"zero_one_form": "false"}, "zero_one_form is a str"),
        ({"c": [float("nan")]}, "c contains NaN"),
        ({"c": ["1"]}, "c has an entry that is not a number"),
        ({"b": []}, "Ac has 1 rows; expected 0"),
        ({"Gc": {}}, "the key 'Gc.trip_vals' is missing"),
        ({"Gc": triplets(1, 1, (0, 1, 1.0))}, "Gc.trip_cols has an entry that is no index"),
        ({"Gc": triplets(1, 1, (-1, 0, 1.0))}, "Gc.trip_rows has an entry that is no index"),
        ({"Gc": triplets(1, 1) | {"trip_rows": [0]}}, "Gc.trip_rows has 1 entries; expected 0"),
        ({"Gc": triplets(1, 0)}, "Gc has 0 columns; expected 1"),
        ({"Ab": triplets(1, 2)}, "Ab has 2 columns; expected 1"),
        ({"Gc": triplets(1, 10**12)}, "too many rows or columns"),
    ],
)
def test_wrong_json_is_refused(tmp_path, change, message):
    (tmp_path / "Z.json").write_text(json.dumps(FIELDS | change))
    with pytest.raises(InputError, match=f"Z.json: .*{message}"):
        HybridZonotope.load(tmp_path / "Z.json")


@pytest.mark.parametrize("text", ["", "{", "[" * 100_000, "[]", "{}", "\xff"], ids=range(6))
def test_other_text_is_refused(tmp_path, text):
    (tmp_path / "Z.json").write_text(text, "latin-1")
    with pytest.raises(InputError, match=r"is not JSON|'class' is missing|is empty"):
        HybridZonotope.load(tmp_path / "Z.json")


def test_scipy_reads_the_six_variables_with_vectors_as_columns(tmp_path):
    UNION.save(tmp_path / "Z.mat")
    variables = io.loadmat(tmp_path / "Z.mat", spmatrix=False)
    assert variables["c"].shape == (2, 1) and variables["b"].shape == (UNION.n_constraints, 1)
    assert HybridZonotope(*(variables[name] for name in VARIABLES)).volume() == pytest.approx(7)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", [np.float64, np.float32, np.int8, np.uint16, sparse.csc_array])
def test_matlab_matrices_of_any_type_among_other_variables(tmp_path, kind, compressed):
    others = {"note": "text", "options": {"a": 1}, "cells": np.array([[1], "a"], object)}
    typed = {name: kind(np.array(VARIABLES[name])) for name in ("Gc", "Gb", "c")}
    io.savemat(tmp_path / "Z.mat", others | VARIABLES | typed, do_compression=compressed)
    assert_sets_equal(HybridZonotope.load(tmp_path / "Z.mat"), SEGMENTS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": None, "Ab": None}, "lacks Ab, b"),
        ({"c": [[1j], [0]]}, "c is not a matrix of real numbers"),
        ({"c": "ab"}, "c is not a matrix of real numbers"),
        ({"c": [[np.nan], [0]]}, "c contains NaN"),
        ({"Gb": np.ones((3, 1))}, "Gb has 3 rows; expected 2"),
        ({"Gb": np.ones((2, 1, 2))}, "expected a matrix"),
        ({"b": sparse.csc_array((10**6, 10**5))}, "expected a vector"),
        ({"Ac": sparse.csc_array((10**9, 1))}, "too many rows or columns"),
    ],
)
def test_wrong_variables_are_refused(tmp_path, change, message):
    variables = {name: each for name, each in (VARIABLES | change).items() if each is not None}
    io.savemat(tmp_path / "Z.mat", variables)
    with pytest.raises(InputError, match=f"Z.mat: .*{message}"):
        HybridZonotope.load(tmp_path / "Z.mat")


def test_version_7_3_gets_advice(tmp_path):
    (tmp_path / "Z.mat").write_bytes(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM")
    with pytest.raises(InputError, match="save it with -v7"):
        HybridZonotope.load(tmp_path / "Z.mat")


def test_a_matlab_file_is_unpacked_only_up_to_the_limit(tmp_path, monkeypatch):
    io.savemat(tmp_path / "Z.mat", VARIABLES | {"big": np.zeros(10**5)}, do_compression=True)
    monkeypatch.setattr("hz_engine.limits.UNPACKED_BYTES", 10**5)
    with pytest.raises(LimitError, match="bytes when unpacked"):
        HybridZonotope.load(tmp_path / "Z.mat")


def test_no_damage_to_an_uncompressed_matlab_file_gives_another_kind_of_error(tmp_path):
    path, refused = tmp_path / "Z.mat", 0
    io.savemat(path, VARIABLES | {"Gc": sparse.csc_array(VARIABLES["Gc"])})
    content = path.read_bytes()
    for start in range(124, len(content), 4):
        for value in (0, 7, 200, 0x00040005, 2**31, 2**32 - 1):
            path.write_bytes(content[:start] + struct.pack("<I", value) + content[start + 4 :])
            try:
                assert HybridZonotope.load(path).dim == 2
            except InputError:
                refused += 1
    assert refused > 300


@pytest.mark.parametrize("suffix", ["npz", "json", "mat"])
def test_every_format_is_read_through_gzip(tmp_path, suffix):
    HybridZonotope.from_box([0, 1], [2, 5]).save(path := tmp_path / f"set.{suffix}")
    (packed := tmp_path / f"set.{suffix}.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert HybridZonotope.load(packed).c.tolist() == [1, 3]
