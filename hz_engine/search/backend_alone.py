"""Deciding a query with a MILP solver alone."""

from hz_engine.deadline import Deadline
from hz_engine.errors import TimeLimitError, UndecidedError
from hz_engine.milp import BackendLike
from hz_engine.programs.query import Query, SearchOutcome
from hz_engine.search.points import solver
from hz_engine.search.progress import Listener, Progress
from hz_engine.search.unrolling import Unrolling


def solve(
    query: Query,
    backend: BackendLike,
    deadline: Deadline,
    proved: int = 0,
    listener: Listener | None = None,
) -> SearchOutcome:
    """Solve one MILP for each target of each step, from step `proved` on."""
    doubt: SearchOutcome | None = None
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
                    doubt = doubt or SearchOutcome(t, doubt=str(error))
                    continue
                if witness is not None:
                    return SearchOutcome(doubt.proved if doubt else t, witness)
            proved = max(proved, t + 1)
    except UndecidedError as error:
        timed_out = isinstance(error, TimeLimitError)
        return SearchOutcome(
            doubt.proved if doubt else proved, doubt=str(error), timed_out=timed_out
        )
    return doubt or SearchOutcome(len(query.steps))
