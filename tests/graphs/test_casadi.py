import numpy as np
import pytest

import hz_engine as hz

ca = pytest.importorskip("casadi", reason="CasADi is not installed")
STILL = hz.Network([[[0.5, -1]]], [[0]])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "formula",
    [
        lambda a, b, u: 2 * a - b * u + a / (2 + b**2) - 1 / (3 + a) + (2 + a) ** 1.5 + 2**b,
        lambda a, b, u: ca.sin(a) * ca.cos(b) + ca.tan(a) + ca.tanh(u) + ca.sinh(a) * ca.cosh(b),
        lambda a, b, u: ca.atan2(a, 2 + b) + ca.asin(a) + ca.acos(b) * ca.atan(u) + ca.erf(a),
        lambda a, b, u: ca.sqrt(2 + a) + ca.exp(-b) * ca.log(2 + a) + ca.hypot(a, 2 + b),
        lambda a, b, u: ca.fmin(a, u) + ca.fmax(b, 0) * ca.fabs(u) + ca.sign(a) * ca.floor(3 * b),
        lambda a, b, u: ca.if_else(ca.logic_and(a < b, u <= 0), a, b**2) + (a < 0) + (b < 0),
        lambda a, b, u: ca.if_else(ca.logic_or(a > 0, b > 0), ca.fmod(3 * a, 0.7), ca.ceil(u)),
    ],
)
def test_a_plant_is_the_casadi_function(kind, formula):
    x, u = kind.sym("x", 2), kind.sym("u")
    following = kind(2, 1)  # The first entry is not stored.
    following[1] = formula(x[0], x[1], u)
    model = ca.Function("model", [x, u], [following])
    loop = hz.ClosedLoop(hz.NonlinearPlant(2, 1, next=model), STILL)
    for point in np.random.default_rng(0).uniform(-1, 1, (30, 2)):
        np.testing.assert_allclose(loop.step(point), model(point, STILL(point)).full().ravel())


def test_what_does_not_fit_is_refused():
    x, u, free = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("free")
    for model, message in [
        (ca.Function("f", [u, x], [x]), "inputs of sizes"),
        (ca.Function("f", [x], [x]), "inputs of sizes"),
        (ca.Function("f", [x, u], [x, u]), "one output"),
        (ca.Function("f", [x, u], [x * free], {"allow_free": True}), "free variables"),
        (ca.Function("f", [x, u], [ca.erfinv(x)]), "uses erfinv"),
        (lambda x, u: ca.vertcat(x[1], ca.sin(u[0])), "cannot be traced"),
    ]:
        with pytest.raises(hz.InputError, match=message):
            hz.NonlinearPlant(2, 1, next=model)
