"""Machine code is run only if no other user could have written it."""

import os
import shutil

import pytest

import hz_engine as hz
from hz_engine.domains.native import builder, machine_code
from hz_engine.domains.native.loading import Loader

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
NOBODY = 54321


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A private folder, two below the test's own, with whole code in it."""
    builder.built()
    (folder := tmp_path / "above" / "cache").mkdir(parents=True)
    for each in (folder, folder.parent):
        each.chmod(0o755)
    for file in filter(os.path.exists, map(machine_code.path, (".so", ".o"))):
        shutil.copy(file, folder)
    monkeypatch.setenv("HZ_CACHE", str(folder))
    assert machine_code.stored() is not None
    return folder


def places(cache, which):
    return {"files": list(cache.iterdir()), "folder": [cache], "above": [cache.parent]}[which]


@pytest.mark.parametrize(
    ("which", "mode", "trusted"),
    [
        ("files", 0o646, False),
        ("folder", 0o757, False),
        ("folder", 0o1777, False),
        ("above", 0o777, False),
        ("above", 0o1777, True),
        ("folder", 0o555, True),
    ],
)
def test_what_others_may_write_to_is_not_run(cache, which, mode, trusted):
    for each in places(cache, which):
        each.chmod(mode)
    assert (machine_code.stored() is not None) == trusted


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="only root gives files away")
@pytest.mark.parametrize("which", ["files", "folder", "above"])
@pytest.mark.parametrize(("owners", "mode"), [((NOBODY, -1), 0o755), ((-1, NOBODY), 0o775)])
def test_what_belongs_to_another_user_or_their_group_is_not_run(cache, which, owners, mode):
    for each in places(cache, which):
        os.chown(each, *owners)
        each.chmod(mode)
    assert machine_code.stored() is None


def test_a_link_to_a_folder_is_judged_by_where_it_leads(cache, tmp_path, monkeypatch):
    (link := tmp_path / "link").symlink_to(cache)
    monkeypatch.setenv("HZ_CACHE", str(link))
    assert machine_code.stored() is not None
    cache.parent.chmod(0o777)
    assert machine_code.stored() is None


def test_a_link_to_a_file_is_neither_run_nor_written_through(cache, tmp_path):
    import llvmlite.binding as llvm

    moved = {}
    for file in list(cache.iterdir()):
        target = file.rename(tmp_path / file.name)
        file.symlink_to(target)
        moved[target] = target.read_bytes()
    assert machine_code.stored() is None
    text = "".join(f"define void @{name}() {{ ret void }}\n" for name in machine_code.ENTRY_POINTS)
    machine_code.store(llvm.parse_assembly(text))
    assert not any(file.is_symlink() for file in cache.iterdir())
    assert moved == {target: target.read_bytes() for target in moved}


def test_an_open_folder_is_named_and_the_search_stays_in_numpy(cache, monkeypatch, caplog):
    cache.chmod(0o777)
    monkeypatch.setenv("HZ_COMPILED", "auto")
    (loader := Loader()).spend(10)
    assert loader.routines() is None and loader._builder is None
    assert f"other users may write to {cache}" in caplog.text
    with pytest.raises(hz.InputError, match=r"other users may write to .*set HZ_CACHE"):
        builder.built()
