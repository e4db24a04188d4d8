"""The size of the chain that a graph becomes, and that the engine is right about it."""

import tracemalloc

import numpy as np
from scipy import sparse

from hz_engine import ClosedLoop, Controller, LinearPlant, Problem, backward_sets, verify
from hz_engine.formats.networks import load_network
from tests.formats.networks.onnx_graphs import Graph, check_against_onnxruntime, load
from tests.loops import box, depth_in_box


def widths(graph, folder):
    net = check_against_onnxruntime(graph, folder, np.random.default_rng(0))
    return [b.size for b in net.biases], net.n_neurons


def dense(graph, x, *shape):
    rng = np.random.default_rng(len(graph.nodes))
    W = rng.normal(size=shape) / np.sqrt(shape[0])
    return graph.add("Relu", graph.add("Gemm", x, W, rng.normal(size=shape[1])))


def test_branches_share_layers(tmp_path):
    g = Graph([1, 2])
    g.add("Add", *(dense(g, dense(g, "x", 2, 4), 4, 3) for _ in range(2)))
    assert widths(g, tmp_path) == ([8, 6, 3], 14)


def test_a_skip_carries_its_values_or_their_sums_whichever_are_fewer(tmp_path):
    for n_outputs, carried in ((1, 1), (9, 5)):
        g = Graph([1, 5])
        deep = dense(g, dense(g, "x", 5, 4), 4, n_outputs)
        g.add("Add", deep, g.add("MatMul", "x", np.ones((5, n_outputs))))
        assert widths(g, tmp_path)[0] == [4 + carried, n_outputs + carried, n_outputs]


def test_neurons_that_are_unused_or_constant_are_dropped(tmp_path):
    g = Graph([1, 2])
    padded = g.add("Pad", g.add("Slice", dense(g, "x", 2, 9), [2], [5], [1]), [0, 1, 0, 1], 2.0)
    g.add("MatMul", g.add("Abs", padded), np.ones((5, 1)))
    assert widths(g, tmp_path) == ([3, 3, 1], 6)


def test_a_maximum_is_a_balanced_tree_and_comes_before_a_relu(tmp_path):
    g = Graph([1, 1, 8])
    g.add("MaxPool", g.add("Relu", "x"), kernel_shape=[8])
    assert widths(g, tmp_path) == ([8, 4, 2, 1], 8)


def test_a_large_convolution_stays_sparse_and_a_small_one_is_dense(tmp_path):
    for side, kind in ((6, np.ndarray), (40, sparse.csr_array)):
        g, rng = Graph([1, 1, side, side]), np.random.default_rng(0)
        first = g.add("Relu", g.add("Conv", "x", rng.normal(size=(8, 1, 3, 3)), pads=[1] * 4))
        second = g.add("Conv", first, rng.normal(size=(8, 8, 3, 3)), pads=[1] * 4)
        g.add("Add", g.add("Relu", second), first)
        net = check_against_onnxruntime(g, tmp_path, rng)
        assert all(isinstance(W, kind) for W in net.weights)
    assert sum(W.nnz for W in net.weights) <= 8 * side**2 * (9 + 73 + 2)


def test_reading_takes_a_few_times_the_memory_of_the_weights(tmp_path):
    g = Graph([1, 4])
    hidden = dense(g, g.add("Sub", "x", 1.0), 4, 1500)
    g.add("MatMul", g.add("Add", hidden, dense(g, hidden, 1500, 1500)), np.ones((1500, 1)))
    load(g.model(), tmp_path)
    tracemalloc.start()
    net = load_network(tmp_path / "net.onnx")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [W.shape for W in net.weights] == [(1500, 4), (1501, 1500), (1, 1501)]
    assert peak < 5 * sum(W.nbytes for W in net.weights)


def test_a_loop_whose_controller_has_a_skip_connection(tmp_path):
    rng = np.random.default_rng(3)
    W, b, V = (np.float32(rng.normal(size=shape)) for shape in ((2, 3), 3, (3, 1)))
    K, A, B = np.float32([[-0.5], [-1]]), np.array([[1, 1], [0, 1]]), np.array([[0.5], [1]])
    g = Graph([1, 2])
    correction = g.add("MatMul", g.add("Relu", g.add("Gemm", "x", W, b)), V / 4)
    g.add("Add", g.add("MatMul", "x", K), correction)
    system = ClosedLoop(LinearPlant(A, B), Controller(load(g.model(), tmp_path)))

    def step(x):
        return x @ A.T + (x @ K + np.maximum(x @ W + b, 0) @ V / 4) @ B.T

    x = rng.uniform(-3, 3, (80, 2))
    centre = np.median(step(step(x)), axis=0)
    target, domain = (centre - 0.8, centre + 0.8), ([-3, -3], [3, 3])
    depth = np.minimum(depth_in_box(step(x), *domain), depth_in_box(step(step(x)), *target))
    P = backward_sets(system, box(*target), box(*domain), 2)[2]
    assert 10 < (depth > 0).sum() < 70 and abs(depth).min() > 1e-4
    assert [P.contains(point) for point in x] == (depth > 0).tolist()

    grid = np.stack(np.meshgrid(*[np.linspace(1, 2, 201)] * 2), axis=-1).reshape(-1, 2)
    highest = step(step(step(grid)))[:, 0].max()
    for verdict, wall in (("safe", highest + 0.02), ("unsafe", highest - 0.02)):
        start, unsafe = box([1, 1], [2, 2]), box([wall, -99], [99, 99])
        result = verify(Problem(system, 3, initial=start, unsafe=unsafe, steps=(3, 3)))
        assert result.verdict == verdict
    assert step(step(step(result.counterexample.states[0])))[0] >= wall
