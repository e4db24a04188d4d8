"""The greatest score in a cell, where rounding keeps the level from rising."""

import numpy as np
import pytest
from scipy.optimize import linprog

from hz_engine.deadline import Deadline
from hz_engine.graphs.circuit import Circuit
from hz_engine.numerics.polyhedron import Polyhedron, box
from hz_engine.programs.query import Query, Target, Targets
from hz_engine.programs.steps import Step
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.strategies import linear_regions
from hz_engine.search.strategies.cell_tree import CellTree


@pytest.mark.parametrize("seed", range(4))
def test_a_peak_far_from_the_origin_is_closed_with_few_vertices(seed, monkeypatch):
    def clip(cells, *others, unwatched=linear_regions.clip, **options):
        assert len(cells.data) < 1000
        return unwatched(cells, *others, **options)

    monkeypatch.setattr(linear_regions, "clip", clip)
    H, centre = np.random.default_rng(seed).normal(size=(3, 5)), np.full(5, 1e6)
    target = Target(Polyhedron.from_halfspaces(H, H @ centre))
    query = Query(box(centre - 1, centre + 1), (Step(Circuit()),), (Targets([target]),), 1e-6, 0.0)
    tree = CellTree(query, best := Incumbent.of(query))
    while tree.busy:
        tree.round(Deadline.after(None))
    rows, bounds = np.c_[target.faces[0], np.ones(3)], [(-1, 1)] * 5 + [(None, None)]
    peak = -linprog(-np.eye(6)[5], rows, np.zeros(3), bounds=bounds).fun
    assert peak - 1e-5 < best.score and peak <= max(best.level, best.closed) < peak + 1e-5
