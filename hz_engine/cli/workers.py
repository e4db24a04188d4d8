"""Where a long search runs: local processes, or a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hz_engine.errors import InputError

#: Seconds to wait for a scheduler, and then for its first worker.
CONNECT_SECONDS = 10


@contextmanager
def pool(workers: int | None, scheduler: str | None) -> Iterator[dict[str, Any]]:
    """Yield the arguments `workers` and `executor` of the library's verifiers."""
    if scheduler is None:
        yield {"workers": workers or 1}
        return
    with _connect(scheduler) as client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(f"--scheduler {scheduler}: the cluster has no workers") from None
        threads = sum(client.nthreads().values())
        yield {"workers": workers or threads, "executor": client.get_executor(pure=False)}


def _connect(address: str) -> Any:
    if not address.strip():
        raise InputError("--scheduler is empty; expected an address such as tcp://127.0.0.1:8786")
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask; in hz-engine\'s checkout, run: pip install ".[dask]"'
        ) from None
    connect: Any = distributed.Client
    try:
        return connect(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from None
