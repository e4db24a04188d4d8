import math
import pickle

import numpy as np
import pytest

from hz_engine import InputError, LimitError
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.ops.arithmetic import ADD, DIVIDE, MULTIPLY, NEGATE, RAISE, SUBTRACT
from hz_engine.graphs.ops.table import FUNCTIONS


def test_equal_subexpressions_are_shared_and_unused_ones_dropped():
    b = Builder(2)
    b.apply(FUNCTIONS["cos"], 0)
    first, second = (b.apply(FUNCTIONS["sin"], b.apply(ADD, *k)) for k in [(0, 1), (1, 0)])
    f = b.function([b.apply(MULTIPLY, first, second)])
    assert [each.operator.name for each in f.instructions[2:]] == ["add", "sin", "square"]
    assert f([0.3, 0.4]) == pytest.approx([math.sin(0.7) ** 2])
    assert pickle.loads(pickle.dumps(f)) == f


def test_outside_the_domain_is_nan_without_a_warning():
    b = Builder(1)
    log = b.apply(FUNCTIONS["log"], 0)
    zero = b.constant(0)
    outputs = [log, b.apply(FUNCTIONS["max"], log, zero), b.apply(MULTIPLY, zero, log)]
    f = b.function([*outputs, b.apply(RAISE, 0, b.constant(1.5))])
    assert np.isnan(f([[-1.0], [np.nan]])).all()


def test_affine_and_piecewise_linear_outputs_are_told_apart():
    b = Builder(2)
    two = b.constant(2)
    half = b.apply(DIVIDE, b.apply(SUBTRACT, 0, two), two)
    line = b.apply(NEGATE, b.apply(MULTIPLY, two, b.apply(ADD, half, 1)))
    kink = b.apply(MULTIPLY, two, b.apply(FUNCTIONS["abs"], line))
    f = b.function([line, kink, b.apply(DIVIDE, two, 0), two])
    assert f.is_affine == (True, False, False, True)
    assert f.is_piecewise_linear == (True, True, False, True)
    assert f.affine() is None
    W, offsets = f.take([0, 3]).affine()
    assert (W.tolist(), offsets.tolist()) == ([[-1, -2], [0, 0]], [2, 2])


def test_composition_agrees_with_matrices_on_any_batch():
    rng = np.random.default_rng(0)
    V, W, x = rng.normal(size=(2, 3)), rng.normal(size=(3, 4)), rng.normal(size=(5, 6, 4))
    b, outer = Builder(4), Function.from_affine(V, np.ones(2))
    f = b.function(b.call(outer, b.call(Function.from_affine(W, np.zeros(3)), b.inputs)))
    assert f(x) == pytest.approx(x @ W.T @ V.T + 1)
    assert f.affine()[0] == pytest.approx(V @ W)


def test_depth_needs_no_recursion_and_size_has_a_limit():
    b = Builder(1, limit=3000)
    value = 0
    for _ in range(3000):
        value = b.apply(NEGATE, value)
    assert b.function([value])([2.0]) == [2.0]
    with pytest.raises(LimitError, match="operations"):
        b.apply(FUNCTIONS["sin"], value)


def test_a_constant_must_be_finite():
    b = Builder(1)
    with pytest.raises(InputError, match="nan"):
        b.apply(FUNCTIONS["sqrt"], b.constant(-1))
    with pytest.raises(InputError, match="zero"):
        b.apply(DIVIDE, 0, b.constant(0))
