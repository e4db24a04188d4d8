"""Operators that take widths, axes or indices, with negative ones and ones out of range.

What onnxruntime computes is read alike or refused. Each operator must also be read often enough.
"""

import numpy as np
import pytest

from hz_engine import InputError
from tests.formats.networks.onnx_graphs import Graph, load

FAR = [-(2**63), -(2**31), 2**31 - 1, 2**63 - 1]


def axis(rng, shape):
    return int(rng.integers(-len(shape) - 1, len(shape) + 1))


def axes(rng, shape):
    return rng.integers(-len(shape), len(shape), rng.integers(1, len(shape) + 1))


def near(rng, size, reach=6):
    return rng.integers(-reach, reach + 1, size)


def pad(mode):
    def draw(rng, shape):
        which = axes(rng, shape)
        return (
            "Pad",
            ["x", near(rng, 2 * which.size, rng.choice([1, 5])), 2.5, which],
            {"mode": mode},
        )

    return draw


def select(rng, shape):
    which = axes(rng, shape)
    starts, ends = (
        np.where(rng.random(which.size) < 0.2, rng.choice(FAR), near(rng, which.size)) for _ in "se"
    )
    steps = rng.choice([-7, -2, -1, -1, 1, 1, 2, 7, *FAR], which.size)
    return "Slice", ["x", starts, ends, which, steps], {}


def along(operator, operands, **attributes):
    return lambda rng, s: (operator, operands(rng, s), {"axis": axis(rng, s), **attributes})


def plain(operator, operand, **attributes):
    return lambda rng, s: (operator, ["x", operand(rng, s)], attributes)


def scattered(rng, shape):
    places = near(rng, [1] * len(shape), 3)
    return ["x", places, rng.normal(size=places.shape)]


def cropped(rng, shape):
    which = axes(rng, shape)
    return "CenterCropPad", ["x", rng.integers(0, 7, which.size)], {"axes": which.tolist()}


def shape_part(rng, shape):
    return "Shape", ["x"], {"start": int(near(rng, (), 4)), "end": int(near(rng, (), 4))}


DRAWS = {
    **{f"Pad {mode}": pad(mode) for mode in ("constant", "edge", "reflect", "wrap")},
    "Slice": select,
    "CenterCropPad": cropped,
    "Shape": shape_part,
    "Gather": along("Gather", lambda rng, s: ["x", near(rng, 2, 3)]),
    "GatherElements": along(
        "GatherElements", lambda rng, s: ["x", near(rng, rng.integers(1, 3, len(s)), 2)]
    ),
    "GatherND": plain("GatherND", lambda rng, s: near(rng, (2, rng.integers(1, 3)), 2)),
    "ScatterElements": along("ScatterElements", scattered),
    "ScatterElements add": along("ScatterElements", scattered, reduction="add"),
    "ScatterND": lambda rng, s: (
        "ScatterND",
        ["x", near(rng, (1, 1), 4), rng.normal(size=(1, *s[1:]))],
        {},
    ),
    "Compress": along("Compress", lambda rng, s: ["x", rng.random(rng.integers(1, 6)) < 0.7]),
    "Concat": along("Concat", lambda rng, s: ["x", rng.normal(size=s)]),
    "Flatten": along("Flatten", lambda rng, s: ["x"]),
    "Split": along("Split", lambda rng, s: ["x", rng.integers(-1, 4, 2)], outputs=2),
    "Split evenly": along("Split", lambda rng, s: ["x"], outputs=3, num_outputs=3),
    "Reshape": plain("Reshape", lambda rng, s: rng.choice([-2, -1, -1, 0, 0, 1, 2], len(s))),
    "Squeeze": plain("Squeeze", axes),
    "Unsqueeze": plain("Unsqueeze", axes),
    "Expand": plain("Expand", lambda rng, s: rng.choice([-1, 1, 1, 1, 2], rng.integers(1, 5))),
    "Tile": plain("Tile", lambda rng, s: rng.integers(-1, 4, len(s))),
    "Trilu": plain("Trilu", lambda rng, s: near(rng, ())),
    "CumSum": plain("CumSum", axis, reverse=1),
    "ReduceSum": plain("ReduceSum", axes),
    "ReduceMax": plain("ReduceMax", axes, keepdims=0),
    "Transpose": lambda rng, s: (
        "Transpose",
        ["x"],
        {"perm": (rng.permutation(len(s)) - len(s) * rng.integers(2)).tolist()},
    ),
    "ReverseSequence": plain("ReverseSequence", lambda rng, s: rng.integers(0, s[0] + 2, s[1])),
}


@pytest.mark.parametrize("name", DRAWS)
def test_it_is_read_as_onnxruntime_runs_it_or_is_refused(tmp_path, name):
    rng, read = np.random.default_rng(0), 0
    for _ in range(50):
        shape = rng.integers(1, 5, rng.integers(2, 4)).tolist()
        operator, operands, attributes = DRAWS[name](rng, shape)
        graph, x = Graph(shape, opset=19), rng.normal(size=shape).astype(np.float32)
        graph.add(operator, *operands, **attributes)
        # The result's shape is compared too, and the input keeps an empty result readable.
        parts = [graph.last, graph.add("Shape", graph.last), "x"]
        rows = [graph.add("Flatten", graph.add("Cast", each, to=1), axis=0) for each in parts]
        graph.add("Concat", *rows, axis=1)
        try:
            expected = graph.run([x]).ravel()
        except Exception:  # onnxruntime's errors have no base class of their own.
            expected = None
        try:
            net = load(graph.model(), tmp_path)
        except InputError:
            continue
        if expected is not None:
            read += 1
            case = f"{shape}, {operands}, {attributes}"
            np.testing.assert_allclose(net(x.ravel()), expected, atol=1e-5, err_msg=case)
    assert read >= 3


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [(2, -4, [5]), (-4, 3, [5, 5]), (2, -2, [5, 5, 1]), (-1, 1, [2, 3, 5])],
)
def test_a_negative_width_may_cut_into_the_padding(tmp_path, before, after, expected):
    graph = Graph([1, 3])
    graph.add("Concat", graph.add("Pad", "x", [0, before, 0, after], 5.0), "x", axis=1)
    assert load(graph.model(), tmp_path)([1, 2, 3]).tolist() == [*expected, 1, 2, 3]
