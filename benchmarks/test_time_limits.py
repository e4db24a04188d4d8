"""Each call with a limit of one second, on hard inputs, measured in processor time."""

import multiprocessing
import signal
import time
import warnings
from contextlib import suppress

import pytest

from benchmarks.time_limits import FAMILIES
from hz_engine import HZError

LIMIT = 1.0
#: Seconds past the limit at which a call is late, and at which it is ended.
LATE, HOPELESS = 1.5, 10.0
QUICK = {("300_faces_8d", "HybridZonotope.volume"), ("initial_200_vertices_8d", "classify_starts")}

CASES = [
    pytest.param(
        make, call, id=f"{given}-{name}", marks=[] if (given, name) in QUICK else pytest.mark.full
    )
    for inputs, calls in FAMILIES
    for given, make in inputs.items()
    for name, call in calls.items()
]


def _measure(make, call, seconds):
    warnings.simplefilter("ignore")
    given = make()
    signal.setitimer(signal.ITIMER_PROF, LIMIT + HOPELESS)
    started = time.process_time()
    # Only the time matters here: a call may also refuse, or find two sets unequal.
    with suppress(HZError, AssertionError):
        call(given, time_limit=LIMIT)
    seconds.value = time.process_time() - started


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="it needs fork and a processor timer")
@pytest.mark.parametrize(("make", "call"), CASES)
def test_time_limit(record, request, make, call):
    """A process for each, so that nothing is cached and no solver is left over."""
    context = multiprocessing.get_context("fork")

    def work():
        seconds = context.Value("d", LIMIT + HOPELESS)
        child = context.Process(target=_measure, args=(make, call, seconds))
        child.start()
        child.join()
        assert child.exitcode in (0, -signal.SIGPROF)
        return {"seconds": seconds.value}

    record.repeat(work, 1, limit=LIMIT)
    assert request.config.getoption("quick") or record.facts["seconds"] < LIMIT + LATE
