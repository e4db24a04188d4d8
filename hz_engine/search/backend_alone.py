"""Deciding a query with a MILP solver alone."""

import numpy as np

from hz_engine.arrays import Floats
from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError, UndecidedError
from hz_engine.milp import BackendLike, MILPResult, Status
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.milp_model import Model
from hz_engine.program.steps import Lifted
from hz_engine.search.bounding.unrolling import Unrolling
from hz_engine.search.points.falsification import Attack
from hz_engine.search.progress import Listener, Progress
from hz_engine.search.query import Outcome, Query, Target, Witness, unconfirmed


def solve(
    query: Query,
    backend: BackendLike,
    deadline: Deadline,
    proved: int = 0,
    listener: Listener | None = None,
) -> Outcome:
    """Solve one MILP for each target of each step, from step `proved` on."""
    doubt: Outcome | None = None
    try:
        unrolling = Unrolling(query, backend, deadline)
        for t in unrolling.steps():
            if listener is not None:
                listener(Progress(t, query.last, t))
            for target in query.targets[t] if t >= proved else ():
                try:
                    witness = _witness(query, unrolling, t, target, backend, deadline)
                except TimeLimitError:
                    raise
                except UndecidedError as error:
                    # A later step may still have a witness.
                    doubt = doubt or Outcome(t, doubt=str(error))
                    continue
                if witness is not None:
                    return Outcome(doubt.proved if doubt else t, witness)
            proved = max(proved, t + 1)
    except UndecidedError as error:
        timed_out = isinstance(error, TimeLimitError)
        return Outcome(doubt.proved if doubt else proved, doubt=str(error), timed_out=timed_out)
    return doubt or Outcome(len(query.steps))


def feasible(result: MILPResult) -> Floats | None:
    """Return the point of a result, or None if it proves that there is none. Else raise."""
    if result.point is not None or result.status is Status.INFEASIBLE:
        return result.point
    if result.status is Status.TIME_LIMIT:
        raise TimeLimitError("the time limit was reached")
    raise UndecidedError(f"numerical trouble in {result.backend}: {result.message}")


def confirmed(
    query: Query, run: Floats, step: int, target: Target, backend: BackendLike, deadline: Deadline
) -> Witness | None:
    """Simulate a run that a solver proposed for one target, and return it if it gets there."""
    attack = Attack(query.until(step, target))
    witness = attack.test(attack.from_starts(run[None]), query.tolerance)
    if witness is None or isinstance(target.region, Polyhedron):
        return witness
    end = witness.states(query)[-1]
    return witness if _near(target.region, end, query.tolerance, backend, deadline) else None


def _witness(
    query: Query,
    unrolling: Unrolling,
    t: int,
    target: Target,
    backend: BackendLike,
    deadline: Deadline,
) -> Witness | None:
    model, margin = unrolling.aimed_at(target.region)
    point = feasible(model.problem().solve(backend, time_limit=deadline.remaining))
    if point is None:
        return None
    # A solver's point is usually on the target's edge. Go deeper: first with the same signs.
    fixed = np.where(model.integer, point, [model.lower, model.upper])
    with model.problem(maximize=margin).load(backend, gap=0.5) as session:
        for lower, upper in (fixed, (model.lower, model.upper)):
            result = session.solve(lower=lower, upper=upper, time_limit=deadline.remaining)
            for candidate in (result.point, point):
                if candidate is not None:
                    run = np.concatenate([each.at(candidate) for each in unrolling.inputs])
                    if witness := confirmed(query, run, t, target, backend, deadline):
                        return witness
    deadline.check()
    raise UndecidedError(unconfirmed(t, target))


def _near(
    region: Lifted, point: Floats, tolerance: float, backend: BackendLike, deadline: Deadline
) -> bool:
    model = Model()
    # Half of the tolerance is left for the solver's own.
    model.require(model.add_point(region), point - tolerance / 2, point + tolerance / 2)
    return feasible(model.problem().solve(backend, time_limit=deadline.remaining)) is not None
