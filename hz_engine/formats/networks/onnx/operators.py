"""The operators that are read."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from hz_engine.formats.networks.graph import affine
from hz_engine.formats.networks.graph import reductions as reduced
from hz_engine.formats.networks.graph.contractions import matmul
from hz_engine.formats.networks.graph.kinks import (
    greater,
    largest,
    maximum,
    minimum,
    negated,
    smallest,
)
from hz_engine.formats.networks.onnx import (
    arithmetic,
    kinks,
    layout,
    ml,
    recurrent,
    reductions,
    reference,
    resizing,
    windows,
)
from hz_engine.formats.networks.onnx.node import OnnxNode
from hz_engine.graphs.ops.table import lookup

#: Each operator, and the most operands it takes. One with several outputs returns a tuple.
Table: TypeAlias = dict[str, tuple[Callable[[OnnxNode], Any], float]]

#: These are right for constants too, which saves importing onnx for the usual exports.
GENERAL: Table = {
    "Add": (arithmetic.add, 2),
    "Sub": (arithmetic.subtract, 2),
    "Mul": (arithmetic.multiply, 2),
    "Div": (arithmetic.divide, 2),
    "Sum": (arithmetic.total, math.inf),
    "Neg": (lambda node: affine.negative(node.value(0)), 1),
    "MatMul": (lambda node: matmul(node.value(0), node.value(1)), 2),
    "Max": (lambda node: maximum(node.values()), math.inf),
    "Min": (lambda node: minimum(node.values()), math.inf),
    "Where": (kinks.where, 3),
    "Identity": (lambda node: node.operand(0), 1),
    "Dropout": (layout.dropout, 3),
    "Cast": (layout.cast, 1),
    "CastLike": (layout.cast_like, 2),
    "Constant": (layout.constant, 0),
    "ConstantOfShape": (layout.constant_of_shape, 1),
    "Shape": (layout.shape_of, 1),
    "Size": (lambda node: np.array(node.value(0).size, np.int64), 1),
    "Flatten": (layout.flatten, 1),
    "Reshape": (layout.reshape, 2),
    "Squeeze": (layout.squeeze, 2),
    "Unsqueeze": (layout.unsqueeze, 2),
    "Transpose": (layout.transpose, 1),
    "Expand": (layout.expand, 2),
    "Tile": (layout.tile, 2),
    "Gather": (layout.gather, 2),
    "GatherElements": (layout.gather_elements, 2),
    "Slice": (layout.select, 5),
    "Split": (layout.split, 2),
    "Pad": (layout.pad, 4),
    "Concat": (layout.concatenate, math.inf),
    "SplitToSequence": (layout.split_to_sequence, 2),
    "SequenceEmpty": (layout.empty_sequence, 0),
    "SequenceConstruct": (OnnxNode.values, math.inf),
    "SequenceInsert": (layout.sequence_insert, 3),
    "SequenceAt": (lambda node: node.sequence(0)[node.constant(1).item()], 2),
    "SequenceLength": (lambda node: np.array(len(node.sequence(0)), np.int64), 1),
    "ConcatFromSequence": (layout.join_sequence, 1),
}

STANDARD: Table = {
    **GENERAL,
    "Gemm": (arithmetic.gemm, 3),
    "Einsum": (arithmetic.einsum, math.inf),
    "Mean": (arithmetic.mean, math.inf),
    "Pow": (arithmetic.power, 2),
    "CumSum": (arithmetic.running_sum, 2),
    "BatchNormalization": (arithmetic.batch_normalisation, 5),
    "ReduceSum": (partial(arithmetic.reduction, function=affine.total), 2),
    "ReduceMean": (partial(arithmetic.reduction, function=affine.mean), 2),
    "ReduceMax": (partial(arithmetic.reduction, function=largest), 2),
    "ReduceMin": (partial(arithmetic.reduction, function=smallest), 2),
    "ReduceL1": (partial(arithmetic.reduction, function=partial(reduced.norm, order=1)), 2),
    "ReduceL2": (partial(arithmetic.reduction, function=partial(reduced.norm, order=2)), 2),
    "ReduceProd": (partial(arithmetic.reduction, function=reduced.product), 2),
    "ReduceSumSquare": (partial(arithmetic.reduction, function=reduced.sum_of_squares), 2),
    "ReduceLogSum": (partial(arithmetic.reduction, function=reductions.log_sum), 2),
    "ReduceLogSumExp": (partial(arithmetic.reduction, function=reduced.log_sum_exp), 2),
    **dict.fromkeys(("Softmax", "LogSoftmax"), (reductions.softmax, 1)),
    **dict.fromkeys(("ArgMax", "ArgMin"), (reductions.argmax, 1)),
    "LayerNormalization": (reductions.layer_normalisation, 3),
    "RMSNormalization": (reductions.layer_normalisation, 2),
    "GroupNormalization": (reductions.group_normalisation, 3),
    "InstanceNormalization": (reductions.group_normalisation, 3),
    "LpNormalization": (reductions.lp_normalisation, 1),
    **dict.fromkeys(("RNN", "GRU"), (recurrent.layer, 6)),
    "LSTM": (recurrent.layer, 8),
    "Conv": (windows.convolution, 3),
    "ConvTranspose": (windows.transposed_convolution, 3),
    "MaxPool": (windows.max_pool, 1),
    "AveragePool": (windows.average_pool, 1),
    "GlobalMaxPool": (partial(windows.global_pool, function=largest), 1),
    "GlobalAveragePool": (partial(windows.global_pool, function=affine.mean), 1),
    **dict.fromkeys(("Relu", "Abs"), (kinks.named, 1)),
    "Elu": (kinks.elu, 1),
    "Selu": (kinks.selu, 1),
    "Celu": (kinks.celu, 1),
    "Gelu": (kinks.gelu, 1),
    "Swish": (kinks.swish, 1),
    "LeakyRelu": (kinks.leaky_relu, 1),
    "PRelu": (kinks.prelu, 2),
    "Clip": (kinks.clip, 3),
    "HardSigmoid": (kinks.hard_sigmoid, 1),
    "ThresholdedRelu": (kinks.thresholded_relu, 1),
    "Shrink": (kinks.shrink, 1),
    **dict.fromkeys(("Greater", "GreaterOrEqual"), (lambda node: greater(*node.values()), 2)),
    **dict.fromkeys(("Less", "LessOrEqual"), (lambda node: greater(*node.values()[::-1]), 2)),
    "Not": (lambda node: negated(node.operand(0)), 1),
    **dict.fromkeys(("DepthToSpace", "SpaceToDepth"), (reference.moving, 1)),
    **dict.fromkeys(
        ("GatherND", "Trilu", "Compress", "ReverseSequence", "CenterCropPad"), (reference.moving, 2)
    ),
    **dict.fromkeys(("ScatterND", "ScatterElements"), (reference.scatter, 3)),
    "Resize": (resizing.resize, 4),
    "Upsample": (resizing.resize, 2),
    "GridSample": (reference.linear, 2),
    "Col2Im": (reference.linear, 3),
}

ML: Table = {
    "Scaler": (ml.scaler, 1),
    "LinearRegressor": (ml.linear_regressor, 1),
    "ArrayFeatureExtractor": (ml.feature_extractor, 2),
    "FeatureVectorizer": (ml.feature_vectorizer, math.inf),
    "Imputer": (ml.imputer, 1),
}

DOMAINS = {"": STANDARD, "ai.onnx": STANDARD, "ai.onnx.ml": ML}
#: These keep a single number as it is, so an argmax may pass through them.
KEEPING = ("Identity", "Flatten", "Reshape", "Squeeze", "Unsqueeze")


def find(table: Table, kind: str) -> tuple[Callable[[OnnxNode], Any], float] | None:
    """Any function of one value in the table of operators is a standard one too."""
    if kind in table or table is not STANDARD:
        return table.get(kind)
    known = lookup(kind)
    return (arithmetic.function, 1) if known is not None and known.arity == 1 else None
