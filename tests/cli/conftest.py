import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from hz_engine.cli.program import run

# The controller is u = -x0 - 1.5 x1, which brings any state to rest in two steps.
LOOP = """horizon = 3
[plant]
A = [[1, 1], [0, 1]]
B = [0.5, 1]
[controller]
network = "net.npz"
[sets]
domain = { lower = [-20, -20], upper = [20, 20] }
initial = { lower = [1, 0], upper = [2, 1] }
"""


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


def save_network(path, *weights, biases=None):
    biases = biases or [np.zeros(len(W)) for W in weights]
    layers = {f"W{k}": np.array(W, float) for k, W in enumerate(weights)}
    layers |= {f"b{k}": b for k, b in enumerate(biases)}
    np.savez(path, act=["relu"] * (len(weights) - 1) + ["linear"], **layers)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working folder, with safe.toml and unsafe.toml, which fails at step 1."""
    monkeypatch.chdir(tmp_path)
    save_network("net.npz", [[1, 1.5], [-1, -1.5]], [[-1, 1]])
    Path("safe.toml").write_text(LOOP + "unsafe = { lower = [3, -1], upper = [4, 1] }\n")
    Path("unsafe.toml").write_text(LOOP + "unsafe = { lower = [0, -3], upper = [2, -2] }\n")
    return tmp_path


@pytest.fixture
def twins():
    """Write a loop with x⁺ = f(x) - f(x) = 0, which only a full search sees to be safe."""

    def write(name, dim, width):
        rng = np.random.default_rng(0)
        weights = [rng.normal(size=(width, n)) / n**0.5 for n in (dim, width, width)]
        last = rng.normal(size=(dim, width))
        doubled = [np.vstack([weights[0], 2 * weights[0]])]
        doubled += [np.kron(np.eye(2), W) for W in weights[1:]]
        biases = [np.kron([1, 2], rng.normal(size=width) / 4) for _ in weights]
        output = np.hstack([last, -last / 2])
        save_network(f"{name}.npz", *doubled, output, biases=[*biases, np.zeros(dim)])
        Path(f"{name}.toml").write_text(
            f'horizon = 1\nsteps = [1, 1]\nplant.network = "{name}.npz"\n[sets]\n'
            "initial = { lower = -1, upper = 1 }\ndomain = { lower = -1, upper = 1 }\n"
            f"unsafe = {{ H = {[-1] * dim}, h = -0.001 }}\n"
        )
        return f"{name}.toml"

    return write


@pytest.fixture
def hz(capfd):
    """Run a command line in this process."""

    def call(*arguments):
        status = run([str(each) for each in arguments])
        return Result(status, *capfd.readouterr())

    return call


@pytest.fixture
def hz_process():
    def call(*arguments, **settings):
        command = [sys.executable, "-m", "hz_engine", *arguments]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        done = subprocess.run(command, text=True, timeout=120, **streams | settings)
        return Result(done.returncode, done.stdout, done.stderr)

    return call
