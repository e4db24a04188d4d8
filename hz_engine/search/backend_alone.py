"""Deciding a query with a MILP solver alone."""

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError, UndecidedError
from hz_engine.milp import BackendLike
from hz_engine.programs.query import Outcome, Query
from hz_engine.search.points import solver
from hz_engine.search.progress import Listener, Progress
from hz_engine.search.unrolling import Unrolling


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
        for t, encoded in enumerate(Unrolling(query, backend, deadline)):
            if listener is not None:
                listener(Progress(t, query.last, t))
            for target in query.targets[t] if t >= proved else ():
                try:
                    witness = solver.witness(query, encoded, t, target, backend, deadline)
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
