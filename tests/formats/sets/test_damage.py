import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from hz_engine import HybridZonotope, InputError, LimitError, load_sets
from hz_engine.programs.compiling import programs
from hz_engine.sets.hybrid_zonotope import unwrap
from tests.loops import box

INF = np.inf
#: The interval [2, 4] in version 1, written by hand from the manual.
RECORDS = [
    ("dense", [1, 1], [1.0]),
    ("leaf", [0], []),
    ("grid", [1, 0], []),
    ("vector", [], [3.0]),
    ("sparse", [1, 1, 0, 1, 0], [2.0]),
    ("product", [4, 1], []),
    ("grid", [1, 1, 0, 0, 5], [0.5]),
    ("grid", [0, 1], []),
    ("grid", [0, 0], []),
    ("polyhedron", [0, 1], [0.0, 2.0]),
    ("layer", [1, 1], [0.0, INF, 1.0, 2.0]),
    ("function", [10], []),
    ("step", [11, -1, -1], []),
    ("chain", [12, -1], []),
    ("recipe", [9, 13, -1, -1], []),
    ("recipes", [14], []),
    ("set", [6, 2, 3, 7, 8, 7, 15, -1], []),
]
#: The same in version 2, as the points of [0, 2] + 2 whose image under a ReLU is at most 9.
DESCRIBED = [
    *RECORDS[:10],
    ("polytope", [9], []),
    ("clipped", [4], [0.0, INF, 0.0]),
    ("function", [11], []),
    ("vector", [], [2.0]),
    ("mapped", [10, -1, 13], []),
    ("polyhedron", [0, 1], [-INF, 9.0]),
    ("polytope", [15], []),
    ("preimage", [14, 12, -1, 16], []),
    ("set", [6, 2, 3, 7, 8, 7, 17, -1, -1], [4.0, 0.0]),
]


def arrays_of(records, version=1):
    kinds = sorted({kind for kind, _, _ in records})
    contents = json.dumps({"kinds": kinds, "sets": {"Z": len(records) - 1}})
    return {
        "hz_sets_version": np.int64(version),
        "contents": np.frombuffer(contents.encode(), np.uint8),
        "records": np.array([[kinds.index(k), len(i), len(f)] for k, i, f in records], np.int64),
        "integers": np.array([each for _, i, _ in records for each in i], np.int64),
        "floats": np.array([each for _, _, f in records for each in f]),
    }


@pytest.fixture
def path(tmp_path):
    return tmp_path / "Z.npz"


def assert_refused(path, message, error=InputError):
    with pytest.raises(error, match=f"Z.npz: .*{message}") as caught:
        HybridZonotope.load(path)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("records", "version"), [(RECORDS, 1), (DESCRIBED, 2)])
def test_a_file_written_from_the_manual_is_read(path, records, version):
    np.savez(path, **arrays_of(records, version))
    Z = HybridZonotope.load(path)
    assert (Z.Gc.toarray().tolist(), Z.c.tolist()) == ([[1]], [3])
    assert np.ravel(Z.bounding_box()) == pytest.approx([2, 4])


@pytest.mark.parametrize(
    ("number", "record", "message"),
    [
        (0, ("dense", [1, 2], [1.0]), "it has 1 floats; expected 2"),
        (0, ("dense", [-1, -1], [1.0]), "negative"),
        (0, ("dense", [1, 1], [np.nan]), "NaN"),
        (0, ("dense", [1, 1], [INF]), "infinite"),
        (0, ("tensor", [], []), "unknown kind 'tensor'"),
        (1, ("leaf", [99], []), "record 99 is referred to, but does not come before"),
        (1, ("leaf", [-1], []), "record -1 is referred to"),
        (3, ("vector", [], [3.0, 3.0]), "its generators do not fit"),
        (4, ("sparse", [1, 1, 0, 1, 1], [2.0]), "column index is out of range"),
        (4, ("sparse", [1, 1, 0, 2, 0], [2.0]), "row starts"),
        (4, ("sparse", [1, 2, 0, 1, 0], [2.0]), "two factors do not fit"),
        (5, ("product", [4, 6], []), "record 6 is referred to"),
        (5, ("product", [4, 5], []), "record 5 is referred to"),
        (5, ("product", [4, 3], []), "record 3 is a vector; expected a leaf or grid or product"),
        (6, ("grid", [1, 1, 0, 1, 5], [0.5]), "a part lies outside"),
        (8, ("grid", [1, 0], []), "Ac, Ab and b do not fit"),
        (9, ("polyhedron", [0, 1], [0.0, INF]), "lacks the bounds"),
        (9, ("polyhedron", [0, 2], [0.0, 0.0, 2.0, 2.0]), "its steps do not fit"),
        (10, ("layer", [1, 1], [1.0, 0.0, 1.0, 2.0]), "lower limit is above"),
        (10, ("layer", [2, 1], [0.0, 0.0, INF, INF, 1, 1, 2, 2]), "a recipe has another dimension"),
        (12, ("step", [11, 9, -1], []), "its steps do not fit"),
        (13, ("chain", [12, 13], []), "record 13 is referred to"),
        (14, ("recipe", [9, -1, 10, -1], []), "its output is not affine"),
    ],
)
def test_a_wrong_record_is_named(path, number, record, message):
    np.savez(path, **arrays_of([*RECORDS[:number], record, *RECORDS[number + 1 :]]))
    assert_refused(path, f"the file is damaged: .*{message}")


@pytest.mark.parametrize(
    ("number", "record", "message"),
    [
        (9, ("polyhedron", [0, 1], [0.0, INF]), "lacks the bounds"),
        (10, ("hull", [0, 15], []), "record 15 is referred to"),
        (10, ("hull", [4, -1], []), "record 4 is a sparse; expected a dense"),
        (11, ("layer", [1, 1], [0.0, INF, 1.0, 2.0]), "unknown kind 'layer'"),
        (11, ("clipped", [4], [1.0, 0.0, 0.0]), "lower limit is above"),
        (11, ("clipped", [4], [0.0, INF]), "it has 2 floats; expected 3"),
        (12, ("function", [], []), "its function has no layers"),
        (13, ("vector", [], [2.0, 2.0]), "its matrix does not fit"),
        (14, ("cartesian", [10, 10], []), "it has 1 inputs to its function; expected 2"),
        (14, ("sum", [10], []), "it has 1 integers; expected 2"),
        (14, ("union", [], []), "it has no matrices"),
        (14, ("union", [10, 10], []), "record 10 is a polytope; expected a opaque"),
        (17, ("preimage", [14, 12, 10, 16], []), "inputs to its function"),
        (17, ("preimage", [16, 12, -1, 14], []), "lacks the bounds"),
        (17, ("intersection", [16, 14, -1], []), "lacks the bounds"),
        (17, ("graph", [14, 12], []), "it has 2 dimensions in its description; expected 1"),
        (18, ("set", [6, 2, 3, 7, 8, 7, 17, -1, -1], [-4.0, 0.0]), "is negative"),
        (18, ("set", [6, 2, 3, 7, 8, 7, 17, -1, 1], [4.0, 0.0]), "its terms do not fit"),
    ],
)
def test_a_wrong_description_is_named(path, number, record, message):
    np.savez(path, **arrays_of([*DESCRIBED[:number], record, *DESCRIBED[number + 1 :]], 2))
    assert_refused(path, f"the file is damaged: .*{message}")


def test_a_short_description_cannot_claim_an_endless_program(path):
    doubling = [("intersection", [k, k, -1], []) for k in range(17, 117)]
    last = ("set", [6, 2, 3, 7, 8, 7, 117, -1, -1], [4.0, 0.0])
    np.savez(path, **arrays_of([*DESCRIBED[:-1], *doubling, last], 2))
    with pytest.raises(LimitError, match="counting repeats"):
        next(programs(unwrap(HybridZonotope.load(path)).description))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hz_sets_version": np.int64(4), "floats": None}, "version 4; expected 1 to 3; update"),
        ({"hz_sets_version": None}, "is not a file of sets"),
        ({"floats": None}, "the array 'floats' is missing"),
        ({"floats": np.zeros(3)}, "do not add up"),
        ({"floats": np.array([print], object)}, "'floats' is object"),
        ({"records": np.zeros((2, 2), np.int64)}, r"'records' is int64 of shape \(2, 2\)"),
        ({"contents": np.frombuffer(b"[]", np.uint8)}, "does not list"),
        ({"contents": np.frombuffer(b"[" * 100_000, np.uint8)}, "damaged"),
    ],
)
def test_a_wrong_array_is_named(path, change, message):
    arrays = {
        name: each for name, each in (arrays_of(RECORDS) | change).items() if each is not None
    }
    np.savez(path, **arrays)
    assert_refused(path, message)


def test_a_small_file_cannot_claim_a_huge_size(path, monkeypatch):
    np.savez(path, **arrays_of([("grid", [10**12, 1], [])]))
    assert_refused(path, "too many rows or columns", LimitError)

    arrays, header = arrays_of(RECORDS), io.BytesIO()
    np.savez(path, **{name: each for name, each in arrays.items() if name != "floats"})
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("floats.npy", header.getvalue())
    assert_refused(path, "does not hold the entries of its shape")

    np.savez_compressed(path, **arrays | {"floats": np.zeros(10**5)})
    monkeypatch.setattr("hz_engine.formats.sets.archive.UNPACKED_BYTES", 10**5)
    assert_refused(path, "bytes when unpacked", LimitError)


@pytest.mark.parametrize("extension", [".npz", ".mat"])
def test_a_flipped_bit_or_a_cut_never_gives_another_set(tmp_path, extension):
    path, Z = tmp_path / f"Z{extension}", box([0, 1], [2, 5])
    Z.save(path)
    content, refused = path.read_bytes(), 0
    for k in range(0, len(content), 3):
        flipped = content[:k] + bytes([content[k] ^ 1 << k % 8]) + content[k + 1 :]
        for damaged in (flipped, content[:k]):
            path.write_bytes(damaged)
            try:
                loaded = HybridZonotope.load(path)
            except InputError as error:
                assert str(error).startswith(str(path)) and "\n" not in str(error)
                refused += 1
            else:
                assert damaged is flipped
                assert (loaded.Gc != Z.Gc).nnz == 0 and loaded.c.tolist() == [1, 3]
    assert refused > 1.4 * len(content) / 3


@pytest.mark.parametrize("version", [1, 2])
def test_a_wrong_integer_is_refused_or_leaves_sets_that_assemble(path, version):
    with np.load(Path(__file__).with_name(f"version_{version}.npz")) as file:
        arrays = dict(file)
    random, refused = np.random.default_rng(0), 0
    for k in random.choice(arrays["integers"].size, 150, replace=False):
        integers = arrays["integers"].copy()
        integers[k] += random.choice([-2, -1, 1, 5, 2**62])
        np.savez(path, **arrays | {"integers": integers})
        try:
            sets = load_sets(path)
        except InputError:
            refused += 1
            continue
        for Z in sets.values():
            assert Z.Gc.shape == (Z.dim, Z.n_continuous)
            assert Z.Ac.shape == (Z.b.size, Z.n_continuous)
            next(programs(unwrap(Z).description), None)
    assert refused > 75
