"""A term that drops out of a formula may have no value. Verdicts and simulation agree on it."""

import numpy as np
import pytest

import hz_engine as hz

#: x starts above 1, and falls by 1 a step.
START = hz.HybridZonotope.from_box([1.1], [1.5])
IDLE = hz.Network([[[0]]], [[0]])
UNDEFINED = [
    "gain * log(x)",
    "sqrt(x) * 0",
    "0 / sqrt(x)",
    "0 * sin(x**1.5)",
    "gain * log(x) * x",
    "log(x) - log(x)",
    "sqrt(x) / sqrt(x) - 1",
    "(x - x) * log(x)",
    "u * log(x)",
    "min(0, 0 * log(x))",
    "0 * (0 * log(x))",
]
DEFINED = ["log(x)**0 - 1", "0 * exp(-1000 * x)", "gain * sin(x) / 3", "0"]
LET = {"gain": 0, "unused": "log(x)"}


def loop_with(term, place):
    fall, controller = "-1 + u", IDLE
    if place == "derivative":
        plant = hz.NonlinearPlant(["x"], ["u"], derivative=[f"{fall} + {term}"], dt=1, let=LET)
    else:
        added = term if place == "next" else "0"
        plant = hz.NonlinearPlant(["x"], ["u"], next=[f"x {fall} + {added}"], let=LET)
    if place == "observation":
        controller = hz.Controller(hz.Network([[[1e-3]]], [[0]]), observation=[f"x + {term}"])
    loop = hz.ClosedLoop(plant, controller)
    return loop, loop.where(f"x + {term} <= 2" if place == "set" else "x <= 2")


def verdict(loop, safe, steps):
    return hz.verify(hz.Problem(loop, steps, initial=START, safe=safe), time_limit=20).verdict


CASES = [
    *((term, "next") for term in UNDEFINED + DEFINED),
    *(
        (term, place)
        for term in ("gain * log(x)", "0 / sqrt(x)", "log(x)**0 - 1")
        for place in ("derivative", "observation", "set")
    ),
]


@pytest.mark.parametrize(("term", "place"), CASES)
def test_safe_exactly_while_the_simulation_has_values(term, place):
    loop, safe = loop_with(term, place)
    states = hz.simulate(loop, START, steps=4, runs=3).states
    values = safe.slack(states) if place == "set" and term in UNDEFINED else states
    assert np.isfinite(values).all() == (term in DEFINED)
    assert verdict(loop, safe, 4) == ("safe" if term in DEFINED else "unknown")
    assert verdict(loop, safe, 1) == "safe"


def test_a_traced_matrix_of_zeros_keeps_its_undefined_factor():
    plant = hz.NonlinearPlant(["x"], 1, next=lambda x, u: x - 1 + np.zeros((1, 1)) @ np.log(x))
    loop = hz.ClosedLoop(plant, IDLE)
    assert np.isnan(hz.simulate(loop, START, steps=4, runs=3).states).any()
    assert verdict(loop, loop.where("x <= 2"), 4) == "unknown"
