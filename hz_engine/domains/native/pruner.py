"""The walk's side of a descent: cells go in, and what is left of them comes back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hz_engine.domains.native.memory import DEPTH, PART, TASK, Batch, Ledger, Pool, Stack, Zonotopes
from hz_engine.domains.native.tables import TARGET, Tables
from hz_engine.geometry.cells import Cells, labels
from hz_engine.numerics.arrays import Bools, Floats, Ints

#: The effort of one descent, and of one unit of its work.
EFFORT, WORK = 0.02, 8e-10
#: Up to the next target, but through no more layers than this, cells are split without the walk.
REACH = 16


class Rest(NamedTuple):
    """Each cell's tag is the place of the one that it came from."""

    cells: Cells
    #: For each: its first step not yet proved, a bound on its score, and whether it is to go on.
    proved: Ints
    bounds: Floats
    through: Bools
    nodes: int
    dropped: int
    #: Whether some go on only because their bounds took more room than a descent has.
    crowded: bool
    effort: float


class Pruner:
    """It owns the memory of its descents, so it serves one thread."""

    def __init__(self, tables: Tables, descend: Callable[..., None]) -> None:
        self._tables, self._descend, self._steps = tables, descend, tables.layers["step"]
        self._targets = np.flatnonzero(tables.layers["kind"] == TARGET)
        self._memory = Zonotopes.new(tables), Ledger.new(), Stack.new(tables)
        self._rooms: dict[int, tuple[Batch, Pool]] = {}

    def __call__(
        self,
        t: int,
        cells: Cells,
        errors: Floats,
        proved: Ints,
        bounds: Floats,
        level: float,
        enough: int,
    ) -> Rest:
        """Work on cells that are before the step `t`, until `enough` of their parts are through."""
        columns, steps = cells.data.shape[1], self._steps
        if columns not in self._rooms:
            self._rooms[columns] = Batch.new(columns, cells.facets.shape[1]), Pool.new(columns)
        out, pool = self._rooms[columns]
        parts = np.zeros(len(cells), PART)
        parts["origin"], parts["vertices"] = np.arange(len(cells)), cells.counts
        parts["aim"], parts["bound"] = steps.searchsorted(proved), bounds
        start, end = steps.searchsorted([t, t + 1])
        aim = self._targets[self._targets.searchsorted(start)]
        tasks = np.zeros(1, TASK)
        task = tasks[0]
        task["start"], task["reach"] = start, max(end - 1, min(aim, start + REACH))
        task["level"], task["work"], task["through"] = level, EFFORT / WORK, enough
        batch = Batch(np.ascontiguousarray(cells.data), np.ascontiguousarray(cells.facets), parts)
        facets, errors = labels(cells.cuts + np.arange(DEPTH)), np.ascontiguousarray(errors)
        self._descend(self._tables, tasks, batch, errors, facets, out, pool, *self._memory)

        left = (parts["through"] > 0) | (parts["origin"] >= task["begun"])
        new, rows = out.parts[: task["parts"]], slice(task["rows"])
        made = out.data[rows], out.facets[rows], new["vertices"], new["origin"], cells.cuts + DEPTH
        cells = Cells.joined([cells.tagged(parts["origin"]).where(left), Cells(*made)])
        parts, effort = np.concatenate([parts[left], new]), WORK * self._memory[1].states["work"][0]
        each = steps[parts["aim"]], parts["bound"], parts["through"] > 0
        counts = int(task["nodes"]), int(task["dropped"]), bool(task["crowded"])
        return Rest(cells, *each, *counts, float(effort))
