"""Opsets later than the readers'. onnx's own history of its operators stands in for the future."""

import numpy as np
import onnx
import pytest

from hz_engine import InputError
from hz_engine.formats.networks.onnx import versions
from tests.formats.networks.onnx_graphs import Graph, check_against_onnxruntime, load


def test_the_newest_opset_of_the_installed_onnx_is_read(tmp_path):
    graph = Graph([1, 2], opset=onnx.defs.onnx_opset_version())
    graph.add("Relu", graph.add("Gemm", "x", [[1.0, -1], [2, 0.5]], [0.0, -1], transB=1))
    assert load(graph.model(), tmp_path)([1, 2]).tolist() == [0, 2]


@pytest.mark.parametrize("operator", ["Relu", "Softplus"])
def test_an_operator_that_is_unchanged_or_only_gained_types_is_read(
    tmp_path, monkeypatch, operator
):
    # The versions are 14 and 22. Softplus has the same text as in version 1.
    monkeypatch.setitem(versions.KNOWN, "", 14)
    graph = Graph([1, 3], opset=22)
    graph.add(operator, "x")
    check_against_onnxruntime(graph, tmp_path, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("operator", "operands", "since"),
    [("ReduceMax", [], 20), ("Mish", [], 22), ("Pad", [[0] * 4], 21)],
)
def test_an_operator_that_changed_or_is_new_is_refused(
    tmp_path, monkeypatch, operator, operands, since
):
    monkeypatch.setitem(versions.KNOWN, "", 14)
    graph = Graph([1, 3], opset=22)
    graph.add(operator, graph.add("Relu", "x"), *operands)
    with pytest.raises(
        InputError, match=rf"\({operator}\): .* changed in opset {since}.* opset 14"
    ):
        load(graph.model(), tmp_path)


def test_an_opset_that_nothing_knows_is_refused(tmp_path):
    graph = Graph([1, 2], opset=999)
    graph.add("Relu", "x")
    with pytest.raises(InputError, match=r"opset is 999.*upgrade onnx"):
        load(graph.model(), tmp_path)
    graph = Graph([1, 2])
    graph.add("Scaler", "x", offset=[1.0], scale=[2.0], domain="ai.onnx.ml")
    model = graph.model()
    model.opset_import[1].version = 999
    with pytest.raises(InputError, match=r"opset is 999.* of ai\.onnx\.ml"):
        load(model, tmp_path)


@pytest.mark.parametrize("swapped", [0, 1])
def test_from_opset_29_gemm_keeps_the_leading_axes(tmp_path, swapped):
    rng = np.random.default_rng(0)
    x, W, b = (rng.integers(-3, 4, shape).astype(float) for shape in ((1, 3, 3), (3, 2), 2))
    graph = Graph([1, 3, 3], opset=29)
    graph.add("Gemm", "x", W, b, transA=swapped)
    expected = np.einsum("bkm,kn->bmn" if swapped else "bmk,kn->bmn", x, W) + b
    assert load(graph.model(), tmp_path)(x.ravel()).tolist() == expected.ravel().tolist()
