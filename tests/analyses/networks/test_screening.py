"""A property of many small boxes, each with limits of its own."""

import numpy as np
import pytest

from hz_engine import Case, NetworkProperty, Polyhedron, verify_network
from hz_engine.search import branch_and_bound
from tests.loops import random_network

NETWORK = random_network(np.random.default_rng(0), 1, 1, [12, 12])
EDGES = np.linspace(-2, 2, 201)


def cases(rooms, slope):
    """Each asks for y + slope x to leave its sampled range over a box by so much."""
    for lower, upper, room in zip(EDGES, EDGES[1:], rooms, strict=False):
        x = np.linspace(lower, upper, 50)[:, None]
        values = NETWORK(x) + slope * x
        sides = ([slope, 1], values.min() - room), ([-slope, -1], -values.max() - room)
        outputs = tuple(Polyhedron.from_halfspaces(*each) for each in sides)
        yield Case(Polyhedron.from_box([lower], [upper]), outputs)


@pytest.mark.parametrize("slope", [0, 0.5])
def test_boxes_with_room_need_no_search(slope, monkeypatch):
    searched, decide = [], branch_and_bound.decide_all
    monkeypatch.setattr(
        branch_and_bound,
        "decide_all",
        lambda each, **rest: searched.extend(each) or decide(each, **rest),
    )
    result = verify_network(NETWORK, NetworkProperty(tuple(cases([0.05] * 200, slope))))
    assert result.answer == "unsat" and not searched


@pytest.mark.parametrize("slope", [0, 0.5])
@pytest.mark.parametrize("place", [0, 77, 199])
def test_one_box_that_only_just_fails_is_found(place, slope):
    rooms = np.where(np.arange(200) == place, -1e-9, 0.05)
    result = verify_network(NETWORK, NetworkProperty(tuple(cases(rooms, slope))))
    assert result.answer == "sat" and EDGES[place] <= result.inputs[0] <= EDGES[place + 1]
