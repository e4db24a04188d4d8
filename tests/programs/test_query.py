"""Queries at the edge of what a problem may ask."""

import pytest

import hz_engine as hz


@pytest.mark.parametrize(("limit", "verdict"), [(3, "safe"), (1.5, "unsafe")])
def test_a_curved_set_is_checked_at_horizon_zero(limit, verdict):
    plant = hz.NonlinearPlant(["x", "y"], ["u"], next=["0.5*x + u", "0.5*y + 0.1*sin(x)"])
    loop = hz.ClosedLoop(plant, hz.Network([[[0.1, 0]]], [[0]]))
    start = hz.HybridZonotope.from_box([-1, 0], [1, 1])
    problem = hz.Problem(loop, 0, initial=start, safe=loop.where(f"x**2 + y**2 <= {limit}"))
    assert hz.verify(problem).verdict == verdict
