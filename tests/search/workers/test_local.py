"""The pool of local processes."""

import operator
import os
import pickle
import sys
import time
from concurrent.futures import BrokenExecutor

import psutil
import pytest

from hz_engine.search.workers.pool import Workers


def test_a_worker_survives_errors_and_noise_and_a_dead_one_is_replaced():
    with Workers(2) as workers:
        submit = workers.executor.submit
        first = submit(os.getpid).result()
        with pytest.raises(ZeroDivisionError):
            submit(operator.truediv, 1, 0).result()
        with pytest.raises((AttributeError, pickle.PicklingError)):
            submit(lambda: 1).result()
        assert submit(os.write, 1, b"noise").result() == 5
        assert submit(bytes.upper, b"a" * 10**6).result() == b"A" * 10**6
        assert submit(os.getpid).result() == first != os.getpid()
        with pytest.raises(BrokenExecutor):
            submit(os._exit, 1).result()
        assert submit(os.getpid).result() != first


def test_leaving_the_block_ends_a_task_that_is_running():
    with Workers(2) as workers:
        pid = workers.executor.submit(os.getpid).result()
        futures = [workers.executor.submit(time.sleep, 600) for _ in range(2)]
    assert all(isinstance(each.exception(60), BrokenExecutor) for each in futures)
    assert not psutil.pid_exists(pid)


@pytest.mark.parametrize("executable", [None, "", "MATLAB", "python-host", "missing/python", "ice"])
def test_nothing_is_started_where_there_is_no_python(executable, tmp_path, monkeypatch, caplog):
    from hz_backends.cbc_process import Worker
    from hz_engine import BackendError, InputError
    from hz_engine.domains.native.loading import Loader

    if executable == "ice":
        monkeypatch.setattr(sys, "frozen", True, raising=False)
    else:
        if executable in ("MATLAB", "python-host"):
            (tmp_path / executable).touch(0o755)
        monkeypatch.setattr(sys, "executable", executable and str(tmp_path / executable))
    assert Workers(4).size == 0 and "sys.executable" in caplog.text
    with pytest.raises(BackendError, match=r"sys\.executable"):
        Worker()
    monkeypatch.setenv("HZ_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("HZ_COMPILED", "auto")
    (loader := Loader()).spend(10)
    assert loader.routines() is None and not (tmp_path / "cache").exists()
    monkeypatch.setenv("HZ_COMPILED", "always")
    with pytest.raises(InputError, match="run `hz compile`"):
        loader.routines()
