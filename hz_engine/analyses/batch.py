"""Many problems at once."""

import logging
from collections.abc import Iterable
from concurrent.futures import Executor, Future
from functools import partial

from hz_engine.analyses.results import Verdict, Verification
from hz_engine.analyses.verification import verify
from hz_engine.milp import BackendLike
from hz_engine.model.problem import Problem
from hz_engine.search.progress import Listener
from hz_engine.search.workers.pool import Workers

logger = logging.getLogger(__name__)

#: Each problem gets this long in the calling process first, so that small ones start no pool.
FIRST_TRY_SECONDS = 0.1


def verify_many(
    problems: Iterable[Problem],
    *,
    method: str = "auto",
    backend: BackendLike = None,
    time_limit: float | None = None,
    confirm: BackendLike = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: Listener | None = None,
) -> list[Verification]:
    """Verify each problem, with the arguments of `verify`. The time limit is for each.

    Whole problems go to the workers. One whose worker dies is verified again here.
    """
    problems = list(problems)
    run = partial(verify, method=method, backend=backend, time_limit=time_limit, confirm=confirm)
    if not Workers(workers, executor).size:
        return [run(problem, progress=progress) for problem in problems]
    quick = FIRST_TRY_SECONDS if time_limit is None else min(time_limit, FIRST_TRY_SECONDS)
    results = [run(problem, time_limit=quick) for problem in problems]
    hard = [i for i, result in enumerate(results) if result.verdict is Verdict.UNKNOWN]
    if len(hard) == 1:
        results[hard[0]] = run(
            problems[hard[0]], workers=workers, executor=executor, progress=progress
        )
        return results
    # The calling process only waits here, so a pool of its own has one process more.
    with Workers(workers + (executor is None), executor) as pool:
        futures: dict[int, Future[Verification]] = {}
        try:
            for i in hard:
                futures[i] = pool.executor.submit(run, problems[i])
        except Exception as error:
            logger.warning("the workers take no more problems: %r", error)
        for i in hard:
            try:
                results[i] = futures[i].result()
            except Exception as error:
                logger.warning("a worker failed, and its problem is being done again: %r", error)
                results[i] = run(problems[i], progress=progress)
    return results
