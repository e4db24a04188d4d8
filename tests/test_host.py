"""The library leaves the program that embeds it as it was."""

import os
import platform
import select
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SEARCH = """
import numpy as np
import hz_engine as hz
from tests.loops import box, random_network

H = hz.graph(random_network(np.random.default_rng(0), 4, 1, [16] * 3), box([-2] * 4, [2] * 4))
"""


def run(folder, *parts, status=0, **options):
    (script := folder / "host.py").write_text("\n".join(map(textwrap.dedent, parts)))
    path = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    options |= {"env": os.environ | {"PYTHONPATH": path}, "cwd": folder, "timeout": 120}
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, **options)
    assert (done.returncode, done.stderr) == (status, "")
    return done.stdout


def test_no_setting_is_left_changed_and_no_process_or_thread_stays(tmp_path):
    before = """
        import gc, logging, multiprocessing, os, random, signal, sys, threading, warnings
        from concurrent.futures import ThreadPoolExecutor
        import matplotlib, numpy as np, psutil, threadpoolctl
        import scipy.sparse, scipy.spatial, scipy.special

        def settings():
            return {
                "gc": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
                "signals": [signal.getsignal(each) for each in sorted(signal.valid_signals())],
                "environment": dict(os.environ),
                "warnings": list(warnings.filters),
                "logging": (logging.root.level, list(logging.root.handlers)),
                "numpy": (np.geterr(), np.get_printoptions(), str(np.random.get_state())),
                "random": random.getstate(),
                "BLAS": {each["num_threads"] for each in threadpoolctl.threadpool_info()},
                "matplotlib": dict(dict.items(matplotlib.rcParams)),
                "start method": multiprocessing.get_start_method(allow_none=True),
                "python": (sys.getrecursionlimit(), list(sys.path), os.getcwd()),
                "others": (threading.active_count(), psutil.Process().children()),
            }

        before = settings()
        print("the script runs", file=open("runs", "a"), flush=True)
    """
    after = """
        from hz_engine.plotting.files import picture
        from hz_engine.search.workers.pool import Workers

        for name in hz.__all__:
            getattr(hz, name)
        H.support_interval([0, 0, 0, 0, 1], workers=2)
        with Workers(2) as workers:
            assert workers.executor.submit(abs, -1).result() == 1

        # The first thread would end before the second, if that could begin.
        begun = threading.Event(), threading.Event()
        def draw(k):
            k and begun[0].wait()
            with picture(f"{k}.svg"):
                begun[k].set()
                first.result() if k else begun[1].wait(0.2)

        with ThreadPoolExecutor(2) as threads:
            first = threads.submit(draw, 0)
            threads.submit(draw, 1).result()
        print([name for name, value in settings().items() if value != before[name]])
    """
    assert run(tmp_path, before, SEARCH, after) == "[]\n"
    assert (tmp_path / "runs").read_text() == "the script runs\n"


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc's allocator")
def test_a_search_keeps_freed_memory_only_while_it_runs(tmp_path):
    code = """
        import psutil
        from hz_engine.heap import Room

        def kept():
            start = psutil.Process().memory_info().rss
            arrays = [np.ones(1 << 20) for _ in range(3)]
            del arrays[:-1]
            return round((psutil.Process().memory_info().rss - start) / (8 << 20))

        H.support([0, 0, 0, 0, 1])
        if "room" in os.listdir():
            (room := Room()).keep(1.0)
        print(kept())
    """
    assert run(tmp_path, "import os", SEARCH, code) == "1\n"
    (tmp_path / "room").touch()
    assert run(tmp_path, "import os", SEARCH, code) == "3\n"


def test_a_worker_finds_what_the_script_defines(tmp_path):
    code = """
        import os
        from hz_engine.search.workers.pool import Workers

        class Place:
            def __init__(self):
                self.pid = os.getpid()

        if __name__ == "__main__":
            with Workers(2) as workers:
                place = workers.executor.submit(Place).result()
            print(type(place) is Place, place.pid != os.getpid())
    """
    assert run(tmp_path, code) == "True True\n"


@pytest.mark.skipif(sys.platform != "linux", reason="needs the signal for a parent's death")
def test_a_worker_that_holds_the_gil_ends_when_the_host_is_killed(tmp_path):
    # The worker inherits a pipe, whose end of file shows that it is gone.
    reader, writer = os.pipe()
    code = f"""
        import functools, os, subprocess, time
        from hz_engine.search.workers import local

        subprocess.Popen = functools.partial(subprocess.Popen, pass_fds=[{writer}])
        task = "import ctypes, os; os.mkdir('begun'); ctypes.PyDLL(None).sleep(100)"
        future = local.LocalExecutor(1).submit(exec, task)
        while not (os.path.exists("begun") or future.done()):
            time.sleep(0.05)
        os.kill(os.getpid(), 9)
    """
    run(tmp_path, code, status=-9, pass_fds=[writer])
    os.close(writer)
    with os.fdopen(reader, "rb") as pipe:
        assert (tmp_path / "begun").exists() and select.select([pipe], [], [], 60)[0]
