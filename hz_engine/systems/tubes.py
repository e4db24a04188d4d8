"""Proved bounds on a few linear functions of the state, at every step, for any kind of loop."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.errors import LimitError, UndecidedError
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.queries.supports import Supports
from hz_engine.systems import boxes
from hz_engine.systems.loop import ClosedLoop
from hz_engine.systems.reach import forward_steps
from hz_engine.systems.wiring import Wiring

#: Bounds are narrowed until they are within this share of the range that the runs cover.
GAP = 0.02


@dataclass(frozen=True, eq=False)
class Tube:
    """A row for each step, and a column for each function. Where nothing is proved it is ±inf."""

    lower: Floats
    upper: Floats
    #: False if narrowing stopped early, so that they may be much wider than the runs.
    narrowed: bool


def tube(
    system: ClosedLoop, initial: HybridZonotope, rows: Floats, runs: Floats, budget: Budget
) -> Tube:
    """Bound `rows` · x for as many steps as the simulated `runs` (run, step, state) have."""
    with np.errstate(all="ignore"):
        usable = np.asarray(np.isfinite(heights := runs @ rows.T).all(axis=2))
        ranges = np.ptp(heights[usable], axis=0) if usable.any() else np.ones(len(rows))
    # Scaling by powers of two rounds nothing.
    scales = np.ldexp(1.0, np.frexp(np.clip(ranges, 1e-9, 1e100))[1] - 1)
    directions = np.concatenate([-rows, rows]) / np.tile(scales, 2)[:, None]
    known = [Supports(directions) for _ in range(runs.shape[1])]
    for t, each in enumerate(known):
        each.offer(runs[usable[:, t], t])
    _by_sets(known, system, initial, budget)
    negated, upper = np.hsplit(np.array([each.upper for each in known]), 2)
    return Tube(-negated * scales, upper * scales, all(each.doubt is None for each in known))


def _by_sets(
    known: list[Supports], system: ClosedLoop, initial: HybridZonotope, budget: Budget
) -> None:
    origin, deadline = boxes.Origin(unwrap(initial), Wiring.of(system).step), budget.deadline
    assert origin.step is not None
    boxes.enclose(known, origin.form, origin.step)
    forms = []
    with suppress(LimitError, UndecidedError):
        for sets in forward_steps(system, initial, len(known) - 1, deadline=deadline.part(4)):
            forms.append(unwrap(sets[-1]))
    boxes.narrow(known, forms, origin, GAP, budget)
