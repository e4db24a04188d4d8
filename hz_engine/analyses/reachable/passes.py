"""Bounds on the states of every step, from one pass through the horizon."""

from collections.abc import Iterator

import numpy as np

from hz_engine.deadline import NEVER, Deadline
from hz_engine.domains.backsubstitution.layers import layers_of
from hz_engine.domains.backsubstitution.objectives import Values
from hz_engine.domains.tightening import ROUNDS, Pass, Subdomains
from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.graphs.ops.affine import Affine
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.steps import Step
from hz_engine.reach.horizon import (
    Flowpipe,
    endless,
    one_step,
)
from hz_engine.reach.zonotopes import ZonotopeDomain, ZonotopeSets

#: A pass keeps every layer's bounds, so it starts afresh from a box after so many steps.
WINDOW = 200


def by_zonotopes(start: Enclosure, step: Step, directions: Floats) -> Iterator[Floats]:
    """Yield upper bounds on `directions` · x at steps 0, 1, …, each for the same small cost."""
    (lower,), (upper,) = start.copy().box()
    domain = ZonotopeDomain(one_step(polyhedron.box(lower, upper), step), start.budget)
    return heights(domain, ZonotopeSets.of(start), directions, NEVER)


def heights(
    domain: ZonotopeDomain, start: ZonotopeSets, directions: Floats, deadline: Deadline
) -> Iterator[Floats]:
    """Yield such bounds in any domain of zonotopes, whose query is of one step."""
    along = Affine(directions, np.zeros(len(directions)))
    for _ in (pipe := Flowpipe(domain, start, endless(), deadline)):
        with np.errstate(all="ignore"):
            bounds = np.fmin(np.inf, domain.box(domain.mapped(pipe.sets, along))[1][0])
        yield bounds


def by_duality(
    lower: Floats, upper: Floats, step: Step, directions: Floats, deadline: Deadline
) -> Iterator[Floats]:
    """Yield such bounds for steps 1, 2, … from a box, by back-substitution. It raises for time."""
    layers, count = layers_of(step, lower.size), len(directions)
    along, width = Affine(directions, np.zeros(count)), sum(each.width for each in layers)
    while True:
        free = np.full(WINDOW * width, np.inf)
        least, most = np.append(lower, -free)[None], np.append(upper, free)[None]
        subdomains = Subdomains(least, most, np.zeros(least.shape, np.bool_))
        each = Pass(subdomains, lower.size, max(layer.width for layer in layers), deadline)
        for _ in range(WINDOW):
            with np.errstate(all="ignore"):
                each.run(layers, None, 0)
                if each.empty[0]:
                    return
                objective = Values(each.relaxation.map(along), np.arange(count), np.ones(count))
                bounds = each.bounds(objective, np.zeros(count, np.intp), ROUNDS)
            if not np.isfinite(bounds).all():
                return
            yield bounds
        (lower,), (upper,) = each.enclosure.box()
