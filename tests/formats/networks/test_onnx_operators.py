"""The operators on images and series, each against onnxruntime."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.networks.onnx_graphs import Graph, check_against_onnxruntime
from tests.loops import randoms

normal = np.random.default_rng(0).normal
ML = {"domain": "ai.onnx.ml"}
IMAGE, TABLE = [1, 4, 4, 6], [1, 3]
ALIGNED = {"mode": "linear", "coordinate_transformation_mode": "align_corners"}
AS_TORCH = {"mode": "cubic", "coordinate_transformation_mode": "pytorch_half_pixel"}


@pytest.mark.parametrize(
    ("shape", "opset", "operator", "operands", "attributes"),
    [
        (IMAGE, 19, "Pad", ["x", [1, 2, 2, 0], "", [-1, 2]], {"mode": "reflect"}),
        (IMAGE, 19, "Pad", ["x", [0, 0, 1, 2, 0, 0, 2, 0]], {"mode": "wrap"}),
        (IMAGE, 13, "Pad", ["x", [0, -1, 1, 2, 0, 0, -2, 0]], {"mode": "edge"}),
        (IMAGE, 9, "Pad", ["x"], {"pads": [0, 0, 1, -1, 0, 1, 0, 2], "value": 1.5}),
        (IMAGE, 13, "GlobalMaxPool", ["x"], {}),
        (IMAGE, 13, "GlobalAveragePool", ["x"], {}),
        (IMAGE, 13, "ReduceSum", ["x", [-1, 1]], {"keepdims": 0}),
        (IMAGE, 18, "ReduceMax", ["x"], {}),
        (IMAGE, 18, "ReduceMean", ["x"], {"noop_with_empty_axes": 1}),
        (IMAGE, 13, "DepthToSpace", ["x"], {"blocksize": 2, "mode": "CRD"}),
        (IMAGE, 13, "SpaceToDepth", ["x"], {"blocksize": 2}),
        (IMAGE, 14, "Trilu", ["x", 1], {"upper": 0}),
        (IMAGE, 13, "GatherND", ["x", [[0, 1, -1], [0, 3, 2]]], {}),
        (IMAGE, 13, "GatherElements", ["x", [[[[0, -1], [3, 2]]]]], {"axis": 2}),
        (IMAGE, 13, "Compress", ["x", [True, False, True]], {"axis": 3}),
        (IMAGE, 18, "CenterCropPad", ["x", [7, 3]], {"axes": [2, 3]}),
        (IMAGE, 13, "ScatterND", ["x", [[0, 1, 2]], normal(size=(1, 6))], {}),
        (
            TABLE,
            18,
            "ScatterElements",
            [[[1.0, 2.0]], [[1, 0, 1]], "x"],
            {"axis": 1, "reduction": "add"},
        ),
        (IMAGE, 13, "Resize", ["x", "", [1.0, 1, 2, 1.5]], {}),
        (IMAGE, 13, "Resize", ["x", "", "", [1, 4, 7, 4]], {"mode": "linear"}),
        (IMAGE, 18, "Resize", ["x", "", "", [7, 9]], {"axes": [2, 3], **ALIGNED}),
        (IMAGE, 13, "Resize", ["x", "", [1.0, 1, 2, 2]], {"mode": "cubic"}),
        ([1, 3], 13, "Resize", ["x", "", [1.0, 1.5]], ALIGNED),
        ([1, 3], 13, "Resize", ["x", "", "", [1, 1]], AS_TORCH),
        ([1, 10], 13, "Resize", ["x", "", "", [1, 14]], {"mode": "linear"}),
        ([1, 9], 19, "Resize", ["x", "", [1.0, 0.4]], {"mode": "cubic", "antialias": 1}),
        (IMAGE, 10, "Resize", ["x", [1.0, 1, 2, 3]], {"mode": "linear"}),
        (IMAGE, 9, "Upsample", ["x", [1.0, 1, 2, 3]], {}),
        (IMAGE, 7, "Upsample", ["x"], {"scales": [1.0, 1.0, 2.0, 2.0]}),
        ([1, 1, 3, 3], 20, "GridSample", ["x", normal(size=(1, 2, 2, 2))], {}),
        ([1, 4, 4], 18, "Col2Im", ["x", [3, 3], [2, 2]], {}),
        (IMAGE, 13, "Einsum", ["x"], {"equation": "biij->bji"}),
        (
            IMAGE,
            13,
            "Einsum",
            ["x", normal(size=(6, 2)), normal(size=2)],
            {"equation": "...j,jk,k"},
        ),
        (IMAGE, 13, "MatMul", ["x", normal(size=(4, 6, 2))], {}),
        (IMAGE, 13, "MatMul", [normal(size=(2, 1, 3, 4)), "x"], {}),
        (IMAGE, 13, "MatMul", ["x", normal(size=6)], {}),
        (TABLE, 13, "Shrink", ["x"], {"bias": 0.5}),
        (TABLE, 13, "Pow", ["x", 1.0], {}),
        (TABLE, 13, "Scaler", ["x"], {"offset": [1.0, 2.0, 3.0], "scale": [2.0, -1.0, 0.5], **ML}),
        (TABLE, 13, "ArrayFeatureExtractor", ["x", [2, 0]], ML),
        (TABLE, 13, "FeatureVectorizer", ["x", "x"], {"inputdimensions": [3, 3], **ML}),
        (
            TABLE,
            13,
            "LinearRegressor",
            ["x"],
            {"coefficients": normal(size=6).tolist(), "intercepts": [1.0, 2.0], "targets": 2, **ML},
        ),
    ],
)
def test_one_operator(tmp_path, shape, opset, operator, operands, attributes):
    graph = Graph(shape, opset)
    graph.add("Relu", graph.add("Neg", graph.add(operator, *operands, **attributes)))
    graph.add("Sub", graph.last, "t0")
    check_against_onnxruntime(graph, tmp_path, np.random.default_rng(1))


def test_sequences(tmp_path):
    graph = Graph([2, 5])
    pieces = graph.add("SplitToSequence", "x", 2, axis=1)
    last = graph.add("Relu", graph.add("SequenceAt", pieces, -1))
    graph.add("ConcatFromSequence", graph.add("SequenceInsert", pieces, last, 1), axis=1)
    check_against_onnxruntime(graph, tmp_path, np.random.default_rng(1))


@settings(max_examples=120)
@given(
    randoms, st.sampled_from(["MaxPool", "AveragePool"]), st.sampled_from(["Relu", "Abs", "Neg"])
)
def test_pooling(tmp_path_factory, rng, operator, before):
    rank = int(rng.integers(1, 3))
    graph = Graph([1, 2, *rng.integers(5, 8, rank).tolist()], opset=19)
    size = rng.integers(1, 4, rank)
    options = {"kernel_shape": size.tolist(), "strides": rng.integers(1, 3, rank).tolist()}
    if rng.random() < 0.3:
        options["strides"] = np.minimum(options["strides"], size).tolist()
        options["auto_pad"] = str(rng.choice(["VALID", "SAME_UPPER", "SAME_LOWER"]))
    else:
        options["pads"] = rng.integers(0, np.tile(size, 2)).tolist()
        options["dilations"] = rng.integers(1, 3, rank).tolist()
    options["ceil_mode"] = int(rng.integers(2))
    if operator == "AveragePool":
        options["count_include_pad"] = int(rng.integers(2))
    graph.add(operator, graph.add(before, "x"), **options)
    check_against_onnxruntime(graph, tmp_path_factory.getbasetemp(), rng)


@settings(max_examples=60)
@given(randoms, st.sampled_from(["pads", "VALID", "SAME_UPPER", "SAME_LOWER"]))
def test_transposed_convolutions(tmp_path_factory, rng, padding):
    rank, groups, channels, filters = rng.integers(1, 3, 4).tolist()
    graph = Graph([1, groups * channels, *rng.integers(3, 5, rank).tolist()])
    strides = rng.integers(1, 3, rank)
    options = {"group": groups, "strides": strides.tolist()}
    options["dilations"] = rng.integers(1, 3, rank).tolist()
    if padding == "pads":
        options["pads"] = rng.integers(0, 2, 2 * rank).tolist()
        options["output_padding"] = rng.integers(0, strides).tolist()
    else:
        options["auto_pad"] = padding
    kernel = rng.normal(size=(groups * channels, filters, *rng.integers(2, 4, rank)))
    graph.add("ConvTranspose", "x", kernel, rng.normal(size=groups * filters), **options)
    check_against_onnxruntime(graph, tmp_path_factory.getbasetemp(), rng)
