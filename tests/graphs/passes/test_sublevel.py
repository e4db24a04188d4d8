from random import Random

import numpy as np
import pytest

from hz_engine.graphs.passes.sublevel import sublevel_polyhedra
from hz_engine.graphs.scope import Scope

SCOPE = Scope.of([["x", "y"]], None)
FORMS = ["abs({})", "min({}, {})", "max({}, {})", "({} - {})", "({} + {})", "-{}", "{} / -4"]
FORMS += ["-3 * {}", "{} * 0.5"]


def formula(random, depth):
    if not depth:
        return random.choice(["x", "y", "(x + 1)", "(y - 2 * x)"])
    return random.choice(FORMS).format(formula(random, depth - 1), formula(random, depth - 1))


def slack(members, points):
    gaps = (np.hstack([points - P.lower, P.upper - points, P.h - points @ P.H.T]) for P in members)
    return np.max([each.min(axis=1) for each in gaps], axis=0)


def test_the_polyhedra_have_the_slack_of_the_inequalities():
    points, random, compared = np.random.default_rng(0).normal(size=(50, 2)), Random(0), 0
    for _ in range(100):
        g = SCOPE.excesses([f"{formula(random, 3)} <= 0.3", f"{formula(random, 1)} >= -1"], "where")
        members, expected = sublevel_polyhedra(g), -g(points).max(axis=1)
        if members is not None:
            found, compared = slack(members, points), compared + 1
            assert ((found >= 0) == (expected >= 0)).all()
            # An inequality whose terms cancel is left out, and no longer caps the slack.
            near = (expected > -0.1) & (expected < 0.1)
            assert found[near] == pytest.approx(expected[near])
    assert compared > 90


def test_a_bound_on_a_magnitude_is_one_box():
    (found,) = sublevel_polyhedra(SCOPE.excesses("max(abs(x), abs(y - 1)) <= 2", "where"))
    assert (found.lower.tolist(), found.upper.tolist(), found.h.size) == ([-2, -1], [2, 3], 0)


@pytest.mark.parametrize("left", ["x * y", "+".join(f"abs(x - {k})" for k in range(40))])
def test_what_is_curved_or_too_large_is_left_alone(left):
    assert sublevel_polyhedra(SCOPE.excesses(f"{left} <= 1", "where")) is None
