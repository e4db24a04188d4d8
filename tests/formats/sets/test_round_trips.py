import copy
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy
from hypothesis import given, settings

from hz_engine import (
    ClosedLoop,
    HybridZonotope,
    InputError,
    LimitError,
    Network,
    Problem,
    backward_sets,
    forward_sets,
    graph,
    load_sets,
    save_sets,
    verify,
)
from hz_engine.programs.compiling import programs
from hz_engine.sets.hybrid_zonotope import unwrap
from hz_engine.testing import assert_sets_equal, boxes, closed_loops, hybrid_zonotopes, networks
from tests.loops import bare, box, depth_in_box, double_integrator, sizes, trajectories

EXTENSIONS = [".npz", ".json", ".mat"]
TARGET, DOMAIN = box([-1, -1], [1, 1]), box([-9, -9], [9, 9])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sets")


def through(path, Z):
    Z.save(path)
    return HybridZonotope.load(path)


def assert_same_matrices(Z, W):
    assert (Z.dim, *sizes(Z)) == (W.dim, *sizes(W))
    for name in ("Gc", "Gb", "Ac", "Ab"):
        assert (getattr(Z, name) != getattr(W, name)).nnz == 0
    assert np.array_equal(Z.c, W.c) and np.array_equal(Z.b, W.b)


@pytest.mark.parametrize("extension", EXTENSIONS)
@settings(max_examples=12)
@given(hybrid_zonotopes())
def test_a_set_comes_back_with_every_digit(folder, extension, Z):
    Z = np.array([[np.pi, 1e-3], [-1 / 3, 0.7]]) @ Z
    loaded = through(folder / f"Z{extension}", Z)
    if extension != ".json" or Z.n_continuous or Z.n_binary:
        assert_same_matrices(loaded, Z)
    assert_sets_equal(loaded, Z)


@settings(max_examples=12)
@given(closed_loops(allow_noise=True), boxes(), boxes())
def test_reachable_sets_keep_their_matrices_and_their_answers(folder, loop, first, second):
    sets = {
        "backward": backward_sets(loop, first, DOMAIN, 2, "paper")[2],
        "forward": forward_sets(loop, first, 2)[2],
    }
    save_sets(folder / "reach.npz", sets)
    for name, loaded in load_sets(folder / "reach.npz").items():
        assert_same_matrices(loaded, sets[name])
        assert type(unwrap(loaded).description) is type(unwrap(sets[name]).description)
        assert (loaded & second).is_empty() == (sets[name] & second).is_empty()


@given(networks(1, 2), boxes(1))
def test_a_graph_survives_pickling(network, domain):
    H = graph(network, domain)
    assert_sets_equal(pickle.loads(pickle.dumps(H)), bare(H))


@settings(max_examples=10)
@given(hybrid_zonotopes(), hybrid_zonotopes())
def test_the_result_of_every_operation_can_be_saved(folder, Z, W):
    results = [
        Z + W,
        -2 * Z & W,
        Z.intersection(W, np.ones((2, 2))),
        Z.halfspace_intersection([[1, 2], [1, 0]], [1, 1]),
        Z.cartesian_product(W).slice(0, 0.5).project([3, 1]),
        Z.relaxed(1),
        Z.difference(W),
        Z.pontryagin_difference(0.1 * TARGET),
        Z.convex_hull(),
        Z.without_redundancy(),
        HybridZonotope.from_piecewise_affine([(Z, [[1, 2]], [0]), (W, [[0, 1]], [1])]),
        *Z.pieces(),
    ]
    save_sets(folder / "results.npz", {str(k): each for k, each in enumerate(results)})
    for loaded, each in zip(load_sets(folder / "results.npz").values(), results, strict=True):
        assert_same_matrices(loaded, each)


def test_a_loaded_union_stays_open_to_more_operands(tmp_path):
    union, more = TARGET | (TARGET + np.array([3, 0])), TARGET + np.array([6, 0])
    assert_same_matrices(through(tmp_path / "Z.npz", union) | more, union | more)


def test_fifty_backward_sets_cost_little_more_than_the_last(tmp_path):
    P = backward_sets(double_integrator(), TARGET, DOMAIN, 50)
    save_sets(tmp_path / "all.npz", {f"P{t}": Z for t, Z in enumerate(P)})
    P[50].save(tmp_path / "last.npz")
    bare(P[50]).save(tmp_path / "assembled.npz")
    floats = {path.stem: np.load(path)["floats"].size for path in tmp_path.iterdir()}
    assert floats["all"] < 1.5 * floats["last"] < floats["assembled"]
    loaded = load_sets(tmp_path / "all.npz")
    assert list(loaded) == [f"P{t}" for t in range(51)]
    assert unwrap(loaded["P50"]).description.target is unwrap(loaded["P49"]).description


def test_long_chains_need_no_recursion(tmp_path):
    Z = interval = box([-1], [1])
    for _ in range(5000):
        Z = -np.eye(1) @ Z + interval
    assert pickle.loads(pickle.dumps(Z)).Gc.sum() == 1
    assert abs(through(tmp_path / "Z.npz", copy.deepcopy(Z)).Gc).sum() == 5001
    last = backward_sets(double_integrator(), TARGET, DOMAIN, 1000)[1000]
    assert_same_matrices(through(tmp_path / "P.npz", last), last)


def test_the_file_of_version_1_is_read_for_good():
    sets = load_sets(Path(__file__).with_name("version_1.npz"))
    assert list(sets) == ["P0", "P1", "P2", "P3", "noisy", "union", "triangle", "bare", "empty"]
    assert sizes(sets["P3"]) == (56, 12, 42)
    starts = np.random.default_rng(0).uniform([-7, -4], [7, 4], (60, 2))
    states = trajectories(double_integrator(), starts, 3)
    inside = (depth_in_box(states[3], -1, 1) > 0) & (depth_in_box(states, -9, 9) > 0).all(axis=0)
    assert 10 < inside.sum() < 50
    (program,) = programs(unwrap(sets["P3"]).description)
    assert (program.source.dim, program.emit, len(program.steps)) == (2, 0, 4)
    for Z in (sets["P3"], bare(sets["P3"])):
        assert [Z.contains(x) for x in starts] == inside.tolist()
    for view in (lambda Z: Z, bare):
        # One step from the origin, where the law gives no input, leaves only the noise.
        assert_sets_equal(view(sets["noisy"]), box([-0.1, -0.1], [0.1, 0.1]))
        assert view(sets["union"]).volume() == pytest.approx(7)
        assert view(sets["triangle"]).volume() == pytest.approx(0.5)
        assert view(sets["empty"]).is_empty()
    assert sets["bare"].volume() == pytest.approx(7)


def test_the_file_of_version_2_is_read_for_good():
    sets = load_sets(Path(__file__).with_name("version_2.npz"))
    areas = {"sum": 3.5, "union": 7, "cut": 0.5, "shadow": 0.5, "bare": 7, "empty": 0}
    assert list(sets) == [*areas, "graph", "backward", "forward"]
    for view in (lambda Z: Z, bare):
        assert {name: view(sets[name]).volume() for name in areas} == pytest.approx(areas)
        # The graph of ReLU(x) on [−1, 1], and x⁺ = ReLU(x) + w with w in [0, 0.5].
        assert view(sets["graph"]).support([-1, -1]) == pytest.approx(1, abs=1e-5)
        for name, ends in (("backward", [0.25, 1]), ("forward", [0, 2])):
            assert np.ravel(view(sets[name]).bounding_box()) == pytest.approx(ends, abs=1e-5)
    assert_sets_equal(sets["union"] | box([7, 7], [8, 8]), bare(sets["bare"] | box([7, 7], [8, 8])))


def test_the_file_of_version_3_is_read_for_good(tmp_path):
    sets = load_sets(Path(__file__).with_name("version_3.npz"))
    assert [Z.volume() for Z in sets.values()] == pytest.approx([12.545 - 0.195, 12.545])
    # The pieces of the room around a pillar meet only to within rounding.
    still = ClosedLoop(Network([np.eye(2)], [np.zeros(2)]))
    around = [box([0.5, 0.5], [3.9, 1.9]), box([0.5, 0.5], [2.9, 2.8])]
    assert verify(Problem(still, 1, initial=around, safe=sets["free"])).verdict == "safe"
    for name, version in (("free", 3), ("room", 2)):
        sets[name].save(tmp_path / "Z.npz")
        assert np.load(tmp_path / "Z.npz")["hz_sets_version"] == version


def test_sparse_layers_stay_sparse_in_a_file(tmp_path):
    n = 2000
    network = Network([scipy.sparse.eye_array(n, format="csr")], [np.ones(n)])
    Z = graph(network, box(-np.ones(n), np.ones(n)))
    assert_same_matrices(through(tmp_path / "Z.npz", Z), Z)
    assert np.load(tmp_path / "Z.npz")["floats"].size < 50 * n


def test_one_of_several_sets_is_chosen_by_name(tmp_path):
    path, odd = tmp_path / "many.NPZ", "ü/../$x$\n\0"
    save_sets(path, {odd: DOMAIN} | {f"P{t}": TARGET + np.array([t, 0]) for t in range(50)})
    assert HybridZonotope.load(path, "P7").c.tolist() == [7, 0]
    assert HybridZonotope.load(path, odd).support([1, 0]) == pytest.approx(9)
    with pytest.raises(InputError, match=r"many.NPZ: holds 51 sets; .* 'P0', .*, 'P49'$") as caught:
        HybridZonotope.load(path)
    assert "\n" not in str(caught.value)
    with pytest.raises(InputError, match="has no set named 'P50'"):
        HybridZonotope.load(path, "P50")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TARGET.save("Z.txt"), "Z.txt: the extension is '.txt'; expected .npz or .json"),
        (lambda: TARGET.save("no/Z.npz"), "no/Z.npz: cannot be written"),
        (lambda: TARGET.save(None), "the path is a NoneType"),
        (lambda: HybridZonotope.load("Z.mat"), "Z.mat: no such file"),
        (lambda: HybridZonotope.load("Z.json", "P1"), "holds one set, which has no name"),
        (lambda: save_sets("Z.json", {"Z": TARGET}), "expected .npz$"),
        (lambda: save_sets("Z.npz", [TARGET]), "sets is a list"),
        (lambda: save_sets("Z.npz", {}), "sets is empty"),
        (lambda: save_sets("Z.npz", {1: TARGET}), "the name 1 is a int"),
        (lambda: save_sets("Z.npz", {"Z": 1}), r"sets\['Z'\] is a int"),
    ],
)
def test_wrong_arguments_write_nothing(tmp_path, monkeypatch, call, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        call()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_a_set_that_could_not_be_read_again_leaves_the_old_file(tmp_path, extension):
    path, huge = tmp_path / f"Z{extension}", TARGET
    TARGET.save(path)
    before = path.read_bytes()
    for _ in range(70):
        huge = huge + huge
    with pytest.raises(LimitError, match="cannot be written: too many rows or columns"):
        huge.save(path)
    with np.errstate(over="ignore"):
        overflowed = TARGET + np.array([1e308, 0]) + np.array([1e308, 0])
    with pytest.raises(InputError, match=r"cannot be written: .*infinite"):
        overflowed.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_the_files_of_other_tools_have_their_bounding_boxes(shared):
    expected = json.loads((shared / "sets" / "expected.json").read_text())
    assert len(expected) == 11
    for name, corners in expected.items():
        lower, upper = HybridZonotope.load(shared / "sets" / name).bounding_box()
        assert lower == pytest.approx(corners["lower"], abs=1e-4), name
        assert upper == pytest.approx(corners["upper"], abs=1e-4), name
