from dataclasses import replace

import numpy as np
import pytest

import hz_engine as hz
from hz_engine.deadline import Deadline
from hz_engine.reach.sweep import Sweep
from tests.loops import queries_of


@pytest.mark.parametrize(("limit", "safe"), [(0.01, True), (-1e-12, False)])
def test_a_tail_is_followed_once_only_if_it_is_safe(limit, safe):
    plant = hz.NonlinearPlant(["x"], ["u"], next=["0.7 * sin(x) + u"])
    loop = hz.ClosedLoop(plant, hz.Network([[[0.0]]], [[0.0]]))
    sets = {"initial": hz.Polyhedron.from_box([-1], [1]), "goal": loop.where(f"x <= {limit}")}
    (query,) = queries_of(hz.Problem(loop, 40, **sets))
    edges, sweep = np.linspace(-1, 1, 17)[:, None], Sweep(query)
    bounds = sweep(edges[:-1], edges[1:], 0.0, Deadline(), 4).bounds
    alone = Sweep(replace(query, gap=1.0))(edges[:-1], edges[1:], -np.inf, Deadline(), 4).bounds
    x = edges[1:]
    for _ in range(40):
        x = 0.7 * np.sin(x)
    assert bool(sweep.subsumption.known) == safe
    assert (np.minimum(bounds, alone) >= x[:, 0] - limit).all()
    assert (bounds < 0).all() == safe
