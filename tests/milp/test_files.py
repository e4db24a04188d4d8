import pytest

from hz_engine.errors import InputError
from hz_engine.files import atomic_path


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path):
    path = tmp_path / "set.json"
    path.write_text("old")
    with pytest.raises(InputError, match=r"set\.json.*full"), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise OSError("the disk is full")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_the_suffix_and_ordinary_permissions_are_kept(tmp_path):
    (ordinary := tmp_path / "ordinary").touch()
    with atomic_path(path := tmp_path / "plot.svg") as temporary:
        temporary.write_text(temporary.suffix)
    assert (path.read_text(), path.stat().st_mode) == (".svg", ordinary.stat().st_mode)
