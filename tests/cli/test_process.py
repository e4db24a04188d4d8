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
        (["hard.toml", "hard.toml", "--workers=2"], "spawn_main", signal.SIGINT),
        (["hard.toml", "--method=milp", "--backend=cbc"], "cbc_worker", signal.SIGINT),
        (["hard.toml", "--workers=2"], "spawn_main", signal.SIGTERM),
    ],
)
def test_a_signal_ends_every_process(twins, arguments, child, number):
    twins("hard", 5, 40)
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
    assert (process.returncode, *output) == (128 + number, "", "hz: interrupted\n")
    until(lambda: not any(map(running, children)))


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
