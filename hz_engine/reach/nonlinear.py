"""The question that the search answers, for a loop that is not a chain of linear pieces."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.graphs.expressions import Function
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.polyhedron import faces
from hz_engine.programs.query import NO_TARGETS, Query, Targets
from hz_engine.programs.steps import hull
from hz_engine.reach.dynamics import Dynamics
from hz_engine.reach.integration import Integrator

#: The most time constants in one period for which substeps are provided.
MAX_STIFFNESS = 1024


class Measured(NamedTuple):
    """Some of a run's readings, as formulas of its state."""

    columns: Ints
    function: Function
    formulas: Formulas


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearQuery(Query):
    """Each of `steps` but the first stands for a period of `dynamics`, and only gives its noise.

    Targets are polyhedra over a run's *readings*: its state, then the values of `measure`, and
    last its *miss*, the least score in `unreached` that it has had at any time so far. Only the
    last target of the last step may be about the miss.
    """

    dynamics: Dynamics
    measure: Function | None = None
    #: `between[t]` is the first few of `targets[t]`, which also count since step t − 1.
    between: tuple[Targets, ...]
    #: The outside of a set that each run must be in at some time.
    unreached: Targets = field(default=NO_TARGETS)
    _measured: dict[bytes, Measured] = field(default_factory=dict, init=False)

    def measured(self, targets: Targets) -> Measured | None:
        """Return the part of `measure` that these targets use. The rest may be undefined."""
        if self.measure is None or not targets:
            return None
        first = hull(self.source).dim
        if not (used := targets.stacked.normals[:, first:-1].any(axis=0)).any():
            return None
        if (key := used.tobytes()) not in self._measured:
            function = self.measure.take(rows := np.flatnonzero(used))
            self._measured[key] = Measured(first + rows, function, Formulas.of(function))
        return self._measured[key]

    @cached_property
    def flush(self) -> Bools | None:
        """Which faces of `between[1]` the source may touch, but is exactly known not to cross."""
        if self.gap is not None or not (targets := self.between[1]):
            return None
        (ours, limits), (normals, offsets, _, owners) = faces(hull(self.source)), targets.stacked
        ours = np.pad(ours, ((0, 0), (0, normals.shape[1] - ours.shape[1])))
        shared = (normals[:, None] == -ours).all(axis=2) & (offsets[:, None] == -limits)
        found: Bools = shared.any(axis=1) & targets.strict[owners]
        return found if found.any() else None

    @cached_property
    def last_watched(self) -> int:
        """The last step with a target other than that of a miss, or −1."""
        if not self.unreached or len(self.targets[self.last]) > 1:
            return self.last
        return next((t for t in reversed(range(self.last)) if self.targets[t]), -1)

    @cached_property
    @np.errstate(all="ignore")
    def substeps(self) -> int:
        """How many substeps the source's centre needs in the first period: a sign of stiffness."""
        source, noise, dynamics = hull(self.source), self.steps[-1].noise, self.dynamics
        if dynamics.dt is None:
            return 1
        start = (source.lower / 2 + source.upper / 2)[None]
        held = np.empty((1, 0)) if noise is None else hull(noise).lower[None]
        integrator = Integrator(dynamics, 1e-6)
        held = dynamics.held(start, held, np.array([dynamics.first_action]))[0]
        path = integrator(start, held)
        if np.isfinite(path.states).all():
            return max(len(path.bulges), 2)
        # The run escapes, or it is too fast for the integrator. The field's slopes tell which.
        n, nudge = source.dim, 1e-6 * (np.abs(start).max() + 1e-6)
        rates = dynamics.plant_at(start + nudge * np.eye(n + 1, n), held.repeat(n + 1, axis=0))
        slopes = np.nan_to_num((rates[:-1] - rates[-1]) / nudge, posinf=0.0, neginf=0.0)
        return int(np.clip(dynamics.dt * np.abs(np.linalg.eigvals(slopes)).max(), 2, MAX_STIFFNESS))

    def scores(self, targets: Targets, states: Floats, miss: Floats | None = None) -> Floats:
        """Return the scores as (target, run): NaN where a target's formulas are undefined."""
        normals, offsets, starts, _ = targets.stacked
        slacks = offsets[:, None] - normals[:, : states.shape[1]].dot(states.T)
        if (used := self.measured(targets)) is not None:
            weights, values = normals[:, used.columns], used.function(states).T
            undefined = ~np.isfinite(values)
            slacks -= weights.dot(np.where(undefined, 0.0, values))
            if undefined.any():
                slacks[(weights != 0).dot(undefined)] = np.nan
        if miss is not None and (faced := normals[:, -1] != 0).any():
            slacks[faced] -= normals[faced, -1:] * miss
        return slacks if len(starts) == len(slacks) else np.minimum.reduceat(slacks, starts)
