"""The kernel's enclosures, against exact rationals."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

from hz_check.trusted import kernel
from hz_check.trusted.claim import RejectedError
from hz_check.trusted.kernel import Enclosure, packed

UNIT = Fraction(1, 2**53)
LIMITS = [(0.0, np.inf), (-0.3, 0.7), (-np.inf, 0.1), (-np.inf, np.inf)]
exact = np.vectorize(Fraction, otypes=[object])


def boxed(random, cells=2, n=3, facts=0):
    lower = random.normal(size=(cells, n)) * 10.0 ** random.integers(-1, 2, n)
    upper = lower + random.random((cells, n)) * 10.0 ** random.integers(-9, 2, n)
    return Enclosure(lower, upper, random.normal(size=(cells, facts, 1 + n)))


def blurred(enclosure, coefficients, error):
    return enclosure._forms(np.array(coefficients, float), np.array(error, float))


def magnitudes(enclosure):
    return exact(np.maximum(np.abs(enclosure.lower), np.abs(enclosure.upper)))


def at(forms, variables):
    """The exact values of the forms, where `variables` has a row for each cell."""
    width = forms.coefficients.shape[2]
    return (exact(forms.coefficients) * variables[:, None, :width]).sum(axis=2)


def terms(enclosure, coefficients):
    return (abs(coefficients) * magnitudes(enclosure)[:, None, : coefficients.shape[2]]).sum(axis=2)


def corners(enclosure):
    for choice in itertools.product([False, True], repeat=enclosure.lower.shape[1] - 1):
        yield exact(np.where([False, *choice], enclosure.upper, enclosure.lower))


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("error", [0.0, 1e-3])
@pytest.mark.parametrize("scale", [1.0, 1e-170, 1e20])
def test_an_affine_map_encloses_the_exact_one(axes, error, scale):
    random = np.random.default_rng(axes)
    enclosure = boxed(random)
    x = blurred(enclosure, scale * random.normal(size=(2, 4, 4)), error * random.random((2, 4)))
    y = enclosure.exact(scale * random.normal(size=(2, 2, 2)))
    W, V = scale * random.normal(size=(2, 4, 4)[-axes:]), scale * random.normal(size=(4, 2))
    bias = random.normal(size=4) * (scale >= 1)
    result = enclosure.affine([(W, x), (V, y)], bias)

    W = exact(np.diag(W) if axes == 1 else W)
    true = W @ exact(x.coefficients)
    true[:, :, :2] += exact(V) @ exact(y.coefficients)
    true[:, :, 0] += exact(bias)
    carried = (abs(W) @ exact(x.error)[:, :, None])[:, :, 0]
    needed = terms(enclosure, true - exact(result.coefficients)) + carried
    assert (needed <= exact(result.error)).all()
    assert (result.error <= 1.001 * carried.astype(float) + 1e-12 * result.size + 1e-99).all()


@pytest.mark.parametrize("count", [1, 300])
def test_an_affine_map_allows_for_the_worst_order_and_for_rounded_weights(count):
    enclosure = Enclosure(np.array([[-3.0]]), np.array([[2.0]]), np.zeros((1, 0, 2)))
    x = blurred(enclosure, np.tile([0.0, 5.0], (1, count, 1)), np.full((1, count), 100.0))
    for weights in ([(np.full((1, count), -7.0), x)], count * [(np.full(1, -7.0), x.take([[0]]))]):
        least = 700 * count + (count + 4) * UNIT * 7 * 115 * count
        assert least <= enclosure.affine(weights).error[0, 0] <= 701 * count
    each_cell = [(np.full((1, 1, count), -7.0), x.take([[0] * count]))]
    assert enclosure.affine(each_cell).error >= least
    nothing = [(np.zeros((1, count)), x)]
    assert enclosure.affine(nothing, np.array([-1e6])).error[0, 0] >= (count + 2) * UNIT * 10**6


@pytest.mark.parametrize("seed", range(6))
def test_a_range_holds_every_corner_and_little_more(seed):
    random = np.random.default_rng(seed)
    enclosure = boxed(random)
    scale = [1.0, 1e-322][seed > 3]
    forms = blurred(enclosure, scale * random.normal(size=(2, 8, 4)), seed % 2 * np.ones((2, 8)))
    least, most = enclosure.range(forms)
    values = np.array([at(forms, corner) for corner in corners(enclosure)])
    room = 4 * UNIT * terms(enclosure, exact(forms.coefficients)) + exact(forms.error)
    assert (exact(least) <= values.min(axis=0) - room).all()
    assert (exact(most) >= values.max(axis=0) + room).all()
    widths = np.ptp(values, axis=0).astype(float) + 2 * forms.error
    assert np.allclose(most - least, widths, rtol=0, atol=1e-11)


def test_a_box_of_the_smallest_numbers_loses_nothing_when_it_is_halved():
    enclosure = Enclosure(np.array([[0.0]]), np.array([[5e-324]]), np.zeros((1, 0, 2)))
    assert enclosure.range(enclosure.exact(np.array([[[0.0, 1e99]]])))[1] >= 1e99 * 5e-324
    assert enclosure.magnitudes.min() >= kernel.TINY


def test_a_fact_lowers_a_maximum_and_a_negative_multiplier_does_not():
    # x ≤ 0.5, which is tight for x, and x ≤ 5, which is not.
    enclosure = Enclosure(np.zeros((1, 1)), np.ones((1, 1)), np.array([[[-0.5, 1], [-5, 1.0]]]))
    x = enclosure.variables(0, 1)
    for multipliers, bound in ([1, 0], 0.5), ([0.5, 0], 0.75), ([0, 0], 1), ([0, -1], 1):
        assert bound <= enclosure.maximum(x, np.array([[multipliers]], float)) <= bound + 1e-13
    assert np.isnan(enclosure.maximum(x, np.array([[[np.nan, 0]]])))


def test_variables_are_counted_without_the_constant():
    enclosure = Enclosure(np.array([[1.0, 2, 3]]), np.array([[4.0, 5, 6]]), np.zeros((1, 0, 4)))
    assert np.allclose(enclosure.range(enclosure.variables(1, 2)), [[[2, 3]], [[5, 6]]])


def layer(enclosure, z, limits, random, kept=None, slopes=None):
    """Clip z, and return that with a function from exact inputs to outputs and new variables."""
    bounds, shape = np.array(enclosure.range(z)), z.error.shape
    slopes = random.uniform(-1, 2, shape) if slopes is None else slopes
    kept = random.random(shape) < 0.6 if kept is None else kept
    y = enclosure.clip(z, bounds, [np.full(shape[1], each) for each in limits], slopes, kept)
    lower, upper = (Fraction(each) if np.isfinite(each) else each for each in limits)

    def follow(inputs):
        outputs = np.clip(inputs, lower, upper)
        return outputs, np.take_along_axis(outputs - exact(slopes) * inputs, packed(kept)[0], 1)

    return y, follow


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("seed", range(3))
def test_two_layers_and_their_relaxation_enclose_the_exact_network(limits, seed):
    random = np.random.default_rng(seed)
    lower = random.uniform(-2, 0, (2, 2))
    enclosure = Enclosure(lower, lower + 2, np.zeros((2, 0, 3)))
    points = list(corners(enclosure))
    points += [points[0] + (points[3] - points[0]) * Fraction(k, 5) for k in range(1, 5)]
    z = blurred(enclosure, random.normal(size=(2, 4, 3)), seed % 2 * random.random((2, 4)))
    y, first = layer(enclosure, z, limits, random)
    W, V = random.normal(size=(2, 4, 4))
    y2, second = layer(enclosure, enclosure.affine([(W, y)]), limits, random)
    f = enclosure.affine([(V, y2)])
    weights = [0.0, 1.0, 30.0][seed]
    relaxed = enclosure.relax(f, lambda k, p: weights * random.normal(size=p.shape))
    assert relaxed.coefficients.shape[2] == 3
    for point, side in itertools.product(points, (-1, 1)):
        outputs, new = first(at(z, point) + side * exact(z.error))
        outputs2, newer = second(outputs @ exact(W.T))
        variables = np.hstack([point, new, newer])
        assert (exact(enclosure.lower) <= variables).all()
        assert (variables <= exact(enclosure.upper)).all()
        assert (abs(at(y, variables) - outputs) <= exact(y.error)).all()
        assert (abs(at(y2, variables) - outputs2) <= exact(y2.error)).all()
        assert (outputs2 @ exact(V.T) <= at(relaxed, point) + exact(relaxed.error)).all()


def relu_of_x(slope=0.75, kept=True, offset=0.0, error=0.0):
    """relu(x − offset), where that is in [−1, 3]."""
    enclosure = Enclosure(np.array([[offset - 1]]), np.array([[offset + 3]]), np.zeros((1, 0, 2)))
    z, bounds = blurred(enclosure, [[[-offset, 1]]], [[error]]), np.array([[[-1.0]], [[3.0]]])
    limits = np.zeros(1), np.full(1, np.inf)
    return enclosure, enclosure.clip(z, bounds, limits, np.array([[slope]]), np.array([[kept]]))


@pytest.mark.parametrize(
    ("sign", "slope", "line"),
    [(1, 0.75, [0.75, 0.75]), (-1, 0, [0, 0]), (-1, 1, [0, -1]), (1, 0, [3, 0]), (1, 1, [1, 1])],
)
def test_a_relaxation_is_the_tightest_line_of_the_slope_that_is_asked_for(sign, slope, line):
    enclosure, y = relu_of_x()
    f = enclosure.affine([(np.array([1.0 * sign]), y)])
    relaxed = enclosure.relax(f, lambda k, p: p * (slope - 0.75))
    assert np.allclose(relaxed.coefficients[0, 0], line, rtol=0, atol=1e-14)
    assert relaxed.error < 1e-12


def test_a_neuron_that_is_not_kept_becomes_its_band():
    enclosure, y = relu_of_x(kept=False)
    assert not enclosure.neurons
    assert np.allclose([*y.coefficients[0, 0], y.error[0, 0]], [0.375, 0.75, 0.375])
    assert y.error[0, 0] >= Fraction(3, 8) + 5 * UNIT * 3
    assert relu_of_x()[1].error < 1e-13


def test_a_clip_allows_for_the_rounding_of_each_of_its_parts():
    enclosure, _ = relu_of_x(slope=-1000.0)
    assert enclosure.lower[0, 2] <= -1000 - 3 * UNIT * 3003
    assert enclosure.upper[0, 2] >= 3003 + 3 * UNIT * 3003
    assert relu_of_x(slope=0.0)[0].upper[0, 2] >= 3 + 3 * UNIT * 3
    assert relu_of_x(slope=1.0)[0].neurons[0].error >= 3 * UNIT * 6
    assert relu_of_x(slope=-2.0, offset=1e6)[1].error >= 2 * UNIT * 4e6
    assert relu_of_x(slope=-2.0, error=0.5)[1].error >= 1
    bounds, ones = np.full((2, 1, 1), -1e-200), np.ones((1, 1))
    z, limits = enclosure.exact(bounds[:1]), (np.zeros(1), np.ones(1))
    enclosure.clip(z, bounds, limits, 1e-200 * ones, ones > 0)
    assert enclosure.upper[0, -1] > 0


def test_a_relaxation_allows_for_the_rounding_of_each_of_its_parts():
    def error(coefficients, t, **neuron):
        enclosure, _ = relu_of_x(**neuron)
        forms = enclosure.exact(np.array([[coefficients]], float))
        return enclosure.relax(forms, lambda k, p: np.full(p.shape, t)).error[0, 0], enclosure

    share = (2 * 3 + 4) * UNIT
    assert error([1e6, 0, 0], 0.0)[0] >= share * 10**6
    assert error([0, 0, 0], -5.0, offset=1e6)[0] >= 5 * share * 2e6
    assert error([0, 0, 0], -5.0, error=0.5)[0] >= 2.5
    assert error([0, 0, 0], 1e-320)[0] > 1e-300
    # Each of p · deviation and t · z is a term twice: in the form, and in the bracket.
    found, enclosure = error([0, 0, -7], 0.0, slope=1.0)
    assert found >= 7 * (enclosure.neurons[0].error + 1.99 * kernel.rounding(6))
    assert error([0, 0, 0], -5.0)[0] >= 5 * 5.99 * kernel.rounding(6)
    assert kernel.rounding(1000) >= 2 * 1008 * UNIT


def test_each_neuron_has_its_own_limits():
    enclosure = Enclosure(np.full((1, 2), -3.0), np.full((1, 2), 5.0), np.zeros((1, 0, 3)))
    z, limits = enclosure.variables(0, 2), (np.array([0, -np.inf]), np.array([np.inf, 0]))
    bounds, slopes = np.array(enclosure.range(z)), np.array([[0.625, 0.375]])
    enclosure.clip(z, bounds, limits, slopes, slopes > 0)
    assert np.allclose([enclosure.lower[0, 3:], enclosure.upper[0, 3:]], [[0, -1.875], [1.875, 0]])


def test_negative_and_large_terms_count_by_their_magnitudes():
    enclosure = Enclosure(np.array([[-4e6]]), np.array([[-2e6]]), np.zeros((1, 0, 2)))
    assert enclosure.magnitudes[0, 1] == 4e6
    z, free = enclosure.variables(0, 1), (np.full(1, -np.inf), np.full(1, np.inf))
    bounds, kept = np.array([[[-4e6]], [[-2e6]]]), np.ones((1, 1), bool)
    assert enclosure.nonnegative(z)[0, 0, 0] <= -2 * UNIT * 4e6
    y = enclosure.clip(z, bounds, free, np.full((1, 1), 3.0), kept)
    assert enclosure.neurons[0].error >= 0.999 * kernel.rounding(0) * 16e6
    assert y.error >= 0.999 * kernel.rounding(0) * (12e6 + 16e6)
    deviation, share = enclosure.exact(np.array([[[0, 0, 1.0]]])), 0.999 * kernel.rounding(6)
    relaxed = enclosure.relax(deviation, lambda k, p: p)
    assert relaxed.error >= enclosure.neurons[0].error + share * (2 * 8e6 + 2 * 4e6)


def test_errors_that_become_variables_keep_their_range():
    enclosure, y = relu_of_x(error=0.5)
    forms = enclosure.without_error(enclosure.affine([(np.array([[1.0], [-2.0]]), y)]))
    assert not forms.error.any()
    assert np.allclose(forms.coefficients[0], [[0, 0.75, 1, 1, 0], [0, -1.5, -2, 0, 1]])
    assert np.allclose(enclosure.upper[0, 3:], [0.375, 0.75])
    assert np.array_equal(enclosure.lower[0, 3:], -enclosure.upper[0, 3:])
    relaxed = enclosure.relax(forms, lambda k, p: np.full(p.shape, float(k)))
    assert np.allclose(relaxed.coefficients[0], [[1.125, 0.75], [0.75, -1.5]])


def test_a_fact_from_a_value_leaves_room_for_its_error():
    enclosure = Enclosure(np.zeros((1, 1)), np.ones((1, 1)), np.zeros((1, 0, 2)))
    for error in (0.25, 1e-17):
        (fact,) = enclosure.nonnegative(blurred(enclosure, [[[1, -2]]], [[error]]))[0]
        assert fact[1] == 2
        assert -1 - error - 1e-13 <= Fraction(fact[0]) <= -1 - Fraction(error)


@pytest.mark.parametrize("big", [1e101, 1e308, np.inf, np.nan])
def test_what_is_too_large_proves_nothing(big):
    with np.errstate(all="ignore"):
        enclosure = Enclosure(np.array([[-big]]), np.array([[-big]]), np.zeros((1, 0, 2)))
        assert np.isnan(enclosure.range(enclosure.exact(np.array([[[0, 1e-50]]])))).all()
        enclosure = Enclosure(np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 0, 2)))
        forms = enclosure.affine([(np.array([-big]), enclosure.variables(0, 1))], -big)
        assert np.isnan(enclosure.range(forms)).all()


def test_a_guess_cannot_change_what_it_is_shown():
    facts = np.zeros((1, 1, 2))
    Enclosure(np.zeros((1, 1)), np.ones((1, 1)), facts)
    assert facts.flags.writeable
    enclosure, y = relu_of_x()
    (neurons,) = enclosure.neurons
    shown = [
        *y,
        *neurons.inputs,
        *neurons[2:],
        enclosure.lower,
        enclosure.upper,
        enclosure.magnitudes,
    ]
    enclosure.relax(y, lambda k, p: shown.append(p) or 0 * p)
    assert not any(each.flags.writeable for each in shown)


def test_arrays_that_are_too_large_are_refused_before_they_are_made():
    with pytest.raises(RejectedError, match="variables"):
        Enclosure(np.zeros((1, 30_000)), np.ones((1, 30_000)), np.zeros((1, 0, 30_001)))
    enclosure = Enclosure(np.zeros((2, 9_999)), np.ones((2, 9_999)), np.zeros((2, 0, 10_000)))
    with pytest.raises(RejectedError, match="larger arrays"):
        enclosure.affine([(np.zeros((6_000, 1)), enclosure.variables(9_998, 1))])


def test_packing_keeps_the_order_and_pads_with_other_places():
    rows, used = packed(np.array([[0, 1, 0, 1], [0, 0, 1, 0]], bool))
    assert rows.tolist() == [[1, 3], [2, 0]]
    assert used.tolist() == [[True, True], [True, False]]
