"""A progress bar on a terminal's standard error, for long work only."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from hz_engine.cli import console

if TYPE_CHECKING:
    from hz_engine.search.progress import Listener, Progress

#: Seconds of work before the bar appears.
DELAY = 1.0


@contextmanager
def progress_bar(title: str) -> Iterator["Listener | None"]:
    """Yield a listener. A thread draws, so the clock runs on while a solver says nothing."""
    if console.quiet.get() or not sys.stderr.isatty():
        yield None
        return
    latest: Progress | None = None
    finished, started = threading.Event(), time.monotonic()

    def listen(progress: "Progress") -> None:
        nonlocal latest
        latest = progress

    def draw() -> None:
        if finished.wait(DELAY):
            return
        from tqdm import tqdm

        # Its own lock is a semaphore, shared between processes.
        tqdm.set_lock(threading.RLock())
        with suppress(OSError), tqdm(desc=title, bar_format="{desc}", leave=False) as bar:
            while not finished.is_set():
                text = f"{title}, {tqdm.format_interval(time.monotonic() - started)}"
                if (now := latest) is not None:
                    text += f", {now.nodes:,} nodes" if now.nodes else ""
                    if now.steps > 1:
                        bar.n, bar.total = now.step, now.steps
                        bar.bar_format = "step {n}/{total} |{bar:20}| {desc}"
                bar.set_description_str(text)
                finished.wait(0.2)

    thread = threading.Thread(target=draw, name="hz-progress", daemon=True)
    thread.start()
    try:
        yield listen
    finally:
        finished.set()
        thread.join()
