import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hz_engine as hz


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_a_mutated_file_is_read_or_refused():
    command = [sys.executable, "-m", "tests.formats.fuzz", "0", "1600"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    read, refused, _ = map(int, re.findall(r"\d+", done.stdout))
    # The mutations must be mild enough to get deep into the readers.
    assert min(read, refused) > 160


@pytest.mark.parametrize(
    "unsafe",
    ["{ vertices = [[0, 0], [-1e308, 1e308]] }", "{ lower = 0, upper = [1e308, 1e308] }"],
)
def test_a_set_at_the_end_of_the_floats_is_refused_or_kept_whole(tmp_path, unsafe):
    np.savez(tmp_path / "still.npz", W0=np.eye(2), b0=np.zeros(2))
    head = "horizon = 1\nplant.network = 'still.npz'\nsets.initial = { lower = 0, upper = 1 }\n"
    (tmp_path / "loop.toml").write_text(f"{head}sets.unsafe = {unsafe}")
    try:
        problem = hz.load_problem(tmp_path / "loop.toml")
    except hz.InputError as error:
        assert "vertices" in unsafe, error
    else:
        assert hz.verify(problem).verdict == "unsafe"
