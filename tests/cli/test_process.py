"""The command as a real process."""

import os
import select
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and terminals")
KILL = getattr(signal, "SIGKILL", None)

LOUD = """
import ctypes, os
from hz_backends.highs import HighsBackend

class Loud(HighsBackend):
    name = "loud"

    def version(self):
        print("from Python")
        os.write(1, b"from a descriptor")
        ctypes.CDLL(None).puts(b"from C")
        ctypes.CDLL(None).fflush(None)
        return "1"
"""


def until(condition):
    give_up = time.monotonic() + 90
    while not (found := condition()):
        assert time.monotonic() < give_up
        time.sleep(0.05)
    return found


def test_help_loads_no_numerical_library(hz_process):
    result = hz_process("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.split("|")[-1].strip() for line in result.err.splitlines()}
    assert (result.status, result.out[:9]) == (0, "Usage: hz")
    assert "click" in loaded
    assert not loaded & {"numpy", "scipy", "tqdm", "multiprocessing"}


@posix
def test_a_loud_solver_does_not_spoil_the_json(hz_process, folder):
    Path("loud.py").write_text(LOUD)
    (info := Path("loud-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Name: loud\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[hz_engine.backends]\nloud = loud:Loud\n")
    result = hz_process("verify", "unsafe.toml", "--json", "--method=milp", "--backend=loud")
    assert (result.status, result.json["backend"]) == (1, "loud")
    assert all(words in result.err for words in ("from Python", "from a descriptor", "from C"))


@posix
@pytest.mark.parametrize(("arguments", "status"), [(["verify", "safe.toml"], 0), (["--help"], 2)])
def test_a_closed_pipe_does_not_read_as_unsafe(hz_process, arguments, status):
    reader, writer = os.pipe()
    os.close(reader)
    result = hz_process(*arguments, stdout=writer)
    os.close(writer)
    assert (result.status, result.err) == (status, "")


def test_vnnlib_times_out(hz_process, twins):
    twins("hard", 6, 40)
    declared = "".join(f"(declare-const {v}_{i} Real)" for v in "XY" for i in range(6))
    box = "".join(f"(assert (<= -1 X_{i} 1))" for i in range(6))
    Path("hard.vnnlib").write_text(f"{declared}{box}(assert (>= Y_0 0.001))")
    result = hz_process("vnnlib", "hard.npz", "hard.vnnlib", "--time-limit", "2")
    assert (result.status, result.out, result.err) == (3, "timeout\n", "")


@posix
@pytest.mark.parametrize(
    ("arguments", "child", "number"),
    [
        (["hard.toml", "hard.toml", "--workers=2"], "workers.worker", signal.SIGINT),
        (["hard.toml", "--method=milp", "--backend=cbc"], "cbc_worker", signal.SIGINT),
        (["hard.toml", "--workers=2"], "workers.worker", signal.SIGTERM),
        (["hard.toml", "hard.toml", "--workers=2"], "workers.worker", KILL),
        (["hard.toml"], "domains.native", signal.SIGINT),
        (["hard.toml"], "domains.native", KILL),
    ],
)
def test_a_signal_ends_every_process(twins, arguments, child, number, monkeypatch):
    twins("hard", 5, 40)
    if builds := child == "domains.native":
        monkeypatch.setenv("HZ_COMPILED", "auto")
        monkeypatch.setenv("HZ_CACHE", "cache")
    command = [sys.executable, "-m", "hz_engine", "verify", *arguments]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test run in the background would pass on its own ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, start_new_session=True, **streams)
    signal.signal(signal.SIGINT, before)

    def family():
        with suppress(psutil.Error):
            found = psutil.Process(process.pid).children(recursive=True)
            busy = (p for p in found if child in " ".join(p.cmdline()) and p.cpu_times().user > 0.1)
            return any(busy) and found
        return None

    def running(each):
        with suppress(psutil.Error):
            return each.status() != psutil.STATUS_ZOMBIE
        return False

    with process:
        try:
            children = until(family)
            # A terminal signals the whole group, and `kill` only the one process.
            (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
            output = process.communicate(timeout=60)
        finally:
            process.kill()
    expected = (-KILL, "", "") if number == KILL else (128 + number, "", "hz: interrupted\n")
    assert (process.returncode, *output) == expected
    until(lambda: not any(map(running, children)))
    if builds:
        assert not list(Path("cache").iterdir())


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("line", ["simulate --csv out/old.txt", "verify --export-mps out"])
def test_a_signal_leaves_no_part_of_an_output(line, number):
    # As on a system with no nameless files. The signal comes in the middle of a file.
    code = f"""if True:
        import os, signal, time
        from hz_engine.cli import main

        signal.signal(signal.SIGINT, signal.default_int_handler)
        vars(os).pop("O_TMPFILE", None)
        def fsync(_):
            if len(os.listdir("out")) >= {2 if "csv" in line else 4}:
                os.kill(os.getpid(), {int(number)})
                time.sleep(60)
        os.fsync = fsync
        main()
    """
    Path("out").mkdir()
    (old := Path("out/old.txt")).write_text("old")
    done = subprocess.run([sys.executable, "-c", code, *line.split(), "safe.toml"], timeout=120)
    assert done.returncode == 128 + number
    assert (list(Path("out").iterdir()), old.read_text()) == ([old], "old")


@posix
def test_a_terminal_shows_progress_and_a_pipe_does_not(hz_process, twins):
    import termios

    arguments = ("verify", twins("hard", 6, 40), "--json", "--time-limit", "3")
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    result = hz_process(*arguments, stderr=terminal)
    shown = os.read(screen, 4096) if select.select([screen], [], [], 0)[0] else b""
    os.close(screen)
    os.close(terminal)
    assert (result.status, result.json["verdict"]) == (3, "unknown")
    assert b"verifying, 00:0" in shown
    assert hz_process(*arguments).err == ""
