"""The curves against the same functions in decimal arithmetic with 80 digits."""

import decimal
from decimal import Decimal as D

import numpy as np
import pytest

from hz_engine.graphs.ops.clip import Clip
from hz_engine.graphs.ops.curves import activations as a
from hz_engine.graphs.ops.curves import elementary as e
from hz_engine.graphs.ops.curves import powers
from hz_engine.graphs.ops.mixed import node_of

PI = D("3.14159265358979323846264338327950288419716939937510582097494459230781640628620899")


@pytest.fixture(autouse=True)
def digits():
    with decimal.localcontext(prec=80, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN):
        yield


def series(first, ratio):
    total, term, k = D(0), first, 1
    while total + term != total:
        total, term, k = total + term, term * ratio(k), k + 1
    return total


def sin(z):
    z = z.remainder_near(2 * PI)
    return series(z, lambda k: -z * z / (2 * k * (2 * k + 1)))


def atan(z):
    for _ in range(3):
        z /= 1 + (1 + z * z).sqrt()
    return 8 * series(z, lambda k: -z * z * (2 * k - 1) / (2 * k + 1))


def asin(z):
    return 2 * atan(z / (1 + (1 - z * z).sqrt()))


def expm1(z):
    return series(z, lambda k: z / (k + 1)) if abs(z) < 1e-9 else z.exp() - 1


def tanh(z):
    return (m := expm1(2 * z)) / (m + 2)


def softplus(z):
    return z.exp() if z < -90 else (1 + z.exp()).ln()


def normal(z):
    if abs(z) > 14:
        return D(z > 0)
    return D("0.5") + (-z * z / 2).exp() / (2 * PI).sqrt() * series(
        z, lambda k: z * z / (2 * k + 1)
    )


def elu(f):
    return lambda z: D(f.scale) * (z if z > 0 else D(f.alpha) * expm1(z / D(f.width)))


EXACT = {
    e.Sin(): sin,
    e.Cos(): lambda z: sin(z + PI / 2),
    e.Tan(): lambda z: sin(z) / sin(z + PI / 2),
    e.Atan(): atan,
    e.Asin(): asin,
    e.Acos(): lambda z: 2 * (2 * atan(D(1)) if z == -1 else atan(((1 - z) / (1 + z)).sqrt())),
    powers.Floored(powers.Sqrt()): lambda z: max(z, D(0)).sqrt(),
    powers.Floored(powers.Power(-0.5), 0.25): lambda z: 1 / max(z, D("0.25")).sqrt(),
    powers.Floored(powers.Reciprocal(), 0.25): lambda z: 1 / max(z, D("0.25")),
    e.Exp(): D.exp,
    a.SechSquared(): lambda z: 4 / (z.exp() + (-z).exp()) ** 2,
    e.Log(): D.ln,
    powers.Sqrt(): D.sqrt,
    powers.Reciprocal(): lambda z: 1 / z,
    powers.Square(): lambda z: z * z,
    **{powers.Power(p): lambda z, p=p: z ** D(p) for p in (3, 4, -2, -3, 1.5, -0.5)},
    a.Tanh(): tanh,
    a.Sigmoid(): lambda z: 1 / (1 + (-z).exp()),
    a.Softplus(): softplus,
    a.Softsign(): lambda z: z / (1 + abs(z)),
    **{f: elu(f) for f in (a.Elu(), a.SELU, a.Elu(0.5, 1.0, 0.5), a.Elu(-0.3))},
    a.HardSwish(): lambda z: z * min(max(z + 3, 0), 6) / 6,
    a.Erf(): lambda z: 2 * normal(z * D(2).sqrt()) - 1 if abs(z) > 1e-40 else 2 * z / PI.sqrt(),
    a.Silu(): lambda z: z / (1 + (-z).exp()),
    a.Gelu(): lambda z: z * normal(z),
    a.GeluTanh(): lambda z: z / 2 * (1 + tanh((2 / PI).sqrt() * (z + D("0.044715") * z**3))),
    a.Mish(): lambda z: z * tanh(softplus(z)),
}
each_curve = pytest.mark.parametrize("curve", EXACT, ids=repr)


def intervals():
    rng = np.random.default_rng(0)
    starts = rng.normal(size=24) * rng.choice([1e-9, 1, 1, 3, 30], 24)
    ends = starts + rng.choice([1e-12, 1e-5, 0.1, 1, 5, 40], 24) * rng.random(24)
    special = [
        *((0, 0), (1, 1), (-2.5, -2.5), (0, 1), (-1, 0), (-1, 1), (-3, 3), (-1e-200, 1e-200)),
        *((0.7, np.nextafter(0.7, 1)), (1e-30, 1e-20), (-1e4, 1e4), (1e4, 1e4 + 2), (-800, -700)),
        *((np.pi / 2, np.pi), (-np.pi, np.pi), (1.5, 1.5707), (2, 4.5), (0.1, 6), (-4, 70)),
        *((1 - 1e-9, 1), (np.nextafter(1, 0), 1), (-1, -1 + 1e-13), (-1, -1)),
    ]
    return np.vstack([np.column_stack([starts, ends]), special]).T


@each_curve
def test_bounds_hold_in_exact_arithmetic(curve):
    least, most = intervals()
    band, (low, high) = curve.band(least, most), curve.range(least, most)
    above, below = curve.pencils(least, most)
    known = np.flatnonzero(np.isfinite(band.gap))
    assert known.size > 12
    for k in known:
        zs = np.linspace(least[k], most[k], 20_001).clip(least[k], most[k])
        values = curve(zs)
        tilted = values - band.slope[k] * zs
        worst = [0, -1, values.argmin(), values.argmax(), tilted.argmin(), tilted.argmax()]
        for z in map(D, set(zs[worst])):
            y = EXACT[curve](z)
            assert D(low[k]) <= y <= D(high[k])
            assert abs(y - D(band.slope[k]) * z - D(band.offset[k])) <= D(band.gap[k])
            for sign, lines in ((1, above), (-1, below)):
                for slope in (lines.flattest[k], lines.steepest[k]):
                    assert sign * (D(lines.y[k]) + D(slope) * (z - D(lines.z[k])) - y) >= 0


@each_curve
def test_a_band_is_hardly_wider_than_the_curve_needs(curve):
    least, most = np.array([[0.2, 0.3, 0.5, 2.0], [1.2, 0.31, 0.5001, 4.0]])
    if isinstance(curve, e.Asin):
        least, most = least / 4, most / 4
    band, zs = curve.band(least, most), np.linspace(least, most, 2001)
    needed = np.ptp(curve(zs) - band.slope * zs, axis=0) / 2
    assert (band.gap <= 1.001 * needed + 1e-6 * (most - least) ** 2 + 1e-12).all()
    assert band.gap[2] < 1e4 * 1e-4**2


@each_curve
def test_the_derivative_is_the_limit_of_differences(curve):
    step = D("1e-20")
    for z in (0.3, 1.2, 3.5, -0.8, -4.0):
        if np.isfinite(curve.range(np.array([z]), np.array([z]))).all():
            slope = (EXACT[curve](D(z) + step) - EXACT[curve](D(z))) / step
            assert curve.derivative(np.array(z)) == pytest.approx(float(slope), rel=1e-9, abs=1e-15)


@pytest.mark.parametrize(
    ("curve", "least", "most"),
    [
        (e.Log(), 0, 1),
        (powers.Sqrt(), -1e-300, 1),
        (powers.Reciprocal(), -1, 1),
        (powers.Reciprocal(), 0, 1),
        (e.Asin(), 0, 1 + 1e-15),
        (e.Tan(), 1, 2),
        (e.Tan(), 0, np.pi),
        (powers.Power(-2), -1, 2),
        (powers.Power(0.5), -1, 2),
        (e.Exp(), 0, 1000),
        (e.Sin(), np.nan, 1),
        (a.Tanh(), -np.inf, np.inf),
        (a.Gelu(), 0, np.nan),
    ],
)
def test_nothing_is_proved_outside_the_domain(curve, least, most):
    ends = np.array([[least], [most]], float)
    assert curve.band(*ends).gap == np.inf
    assert curve.range(*ends) == (-np.inf, np.inf)


def test_a_mixed_node_treats_each_value_as_its_own_kind_does():
    relu = Clip(np.zeros(4), np.full(4, np.inf))
    node = node_of([a.Tanh(), None, e.Cos(), a.Tanh()], relu).between(1, 0)
    z = np.random.default_rng(1).normal(size=(50, 5))
    kinds = [np.positive, np.tanh, lambda z: z.clip(0), np.cos, np.tanh]
    assert (node(z) == np.transpose([f(each) for f, each in zip(kinds, z.T, strict=True)])).all()
    assert (node.select(np.array([3, 2]))(z[:, [3, 2]]) == node(z)[:, [3, 2]]).all()
    assert node.carried.tolist() == [True, False, False, False, False]
    (slope, offset, gap), (low, high) = node.band(z - 1, z + 2), node.range(z - 1, z + 2)
    for shift in np.linspace(-1, 2, 31):
        values = node(z + shift)
        assert (np.abs(values - slope * (z + shift) - offset) <= gap + 1e-15).all()
        assert ((low <= values) & (values <= high)).all()
