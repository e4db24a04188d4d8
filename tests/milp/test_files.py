import os
import signal
import subprocess
import sys

import pytest

from hz_engine.errors import InputError
from hz_engine.files import atomic_file


@pytest.fixture(params=["as it is", "no nameless files", "no links"])
def system(request, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    if request.param == "no nameless files":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    elif request.param == "no links":
        monkeypatch.setattr(os, "link", refuse)


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, system):
    path = tmp_path / "set.json"
    path.write_text("old")
    with pytest.raises(InputError, match=r"set\.json.*full"), atomic_file(path) as file:
        file.write(b"half")
        raise OSError("the disk is full")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_a_new_file_has_ordinary_permissions_and_an_old_one_keeps_its_own(tmp_path, system):
    (ordinary := tmp_path / "ordinary").touch()
    with atomic_file(path := tmp_path / "plot.svg") as file:
        file.write(b"first")
    assert (path.read_text(), path.stat().st_mode) == ("first", ordinary.stat().st_mode)
    ordinary.chmod(0o600)
    mode = ordinary.stat().st_mode
    with atomic_file(ordinary) as file:
        file.write(b"second")
    assert (ordinary.read_text(), ordinary.stat().st_mode) == ("second", mode)
    assert set(tmp_path.iterdir()) == {ordinary, path}


def test_a_killed_process_leaves_nothing(tmp_path):
    try:
        os.close(os.open(tmp_path, os.O_TMPFILE | os.O_RDWR))
    except (AttributeError, OSError):
        pytest.skip("this system has no nameless files")
    (path := tmp_path / "runs.csv").write_text("old")
    code = """if True:
        import os, signal, sys
        from hz_engine.files import atomic_file

        with atomic_file(sys.argv[1]) as file:
            file.write(bytes(100_000))
            os.kill(os.getpid(), signal.SIGKILL)
    """
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -signal.SIGKILL
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
