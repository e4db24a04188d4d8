"""No search waits for the compiler, and none needs it."""

import os
import shutil
import subprocess
import sys
import textwrap

import pytest

import hz_engine as hz
from hz_engine.search.compiled import machine_code
from tests.loops import box, double_integrator

SEARCH = """
    import logging, sys
    import numpy as np
    import hz_engine as hz
    from hz_engine.search.compiled.loading import LOADER
    from tests.loops import box, random_network

    logging.basicConfig(level=logging.INFO, stream=sys.stdout)
    H = hz.graph(random_network(np.random.default_rng(0), 4, 1, [16] * 3), box([-2] * 4, [2] * 4))
    def search():
        return H.support([0, 0, 0, 0, 1])
"""


def run(code, folder, **variables):
    own = {"HZ_COMPILED": "auto", "HZ_CACHE": str(folder)}
    words = [sys.executable, "-c", textwrap.dedent(SEARCH) + textwrap.dedent(code)]
    done = subprocess.run(words, env=os.environ | own | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_short_search_loads_nothing(tmp_path):
    run("H.find_point(); assert 'llvmlite' not in sys.modules", tmp_path)


def test_the_code_is_built_beside_a_search_and_then_used(tmp_path):
    code = """
        LOADER.spend(10)
        first = search()
        assert LOADER._routines is None
        LOADER._builder.wait()
        LOADER.spend(1)
        assert abs(search() - first) < 1e-8
    """
    assert run(code, tmp_path).count("goes on in machine code") == 1
    assert not list(tmp_path.glob("*.building"))
    later = run("LOADER.spend(10); search(); assert 'numba' not in sys.modules", tmp_path)
    assert "goes on in machine code" in later and "being built" not in later

    for stored in tmp_path.iterdir():
        stored.write_bytes(stored.read_bytes()[:-100])
    assert "machine code" not in run("LOADER.spend(0.3); LOADER.routines()", tmp_path)


def test_a_library_is_loaded_early_and_without_llvm_and_the_object_file_does_as_well(tmp_path):
    machine_code.built()
    if not machine_code.path(".so").exists():
        pytest.skip("this system has no linker")
    for suffix in (".so", ".o"):
        shutil.copy(machine_code.path(suffix), tmp_path)
    code = """
        LOADER.spend(0.02)
        early = LOADER.routines() is not None
        LOADER.spend(1)
        print(early, search(), LOADER.routines() is not None, "llvmlite.binding" in sys.modules)
    """
    early, value, *rest = run(code, tmp_path).split()[-4:]
    assert (early, rest) == ("True", ["True", "False"])
    (library,) = tmp_path.glob("*.so")
    library.write_bytes(b"damaged" + library.read_bytes()[7:])
    assert run(code, tmp_path).split()[-4:] == ["False", value, "True", "True"]


@pytest.mark.parametrize("linker", [("false",), ("no-such-linker",)])
def test_the_code_is_stored_without_a_linker_that_works(tmp_path, monkeypatch, linker):
    import llvmlite.binding as llvm

    from hz_engine.search.compiled import building

    text = "".join(f"define void @{name}() {{ ret void }}\n" for name in machine_code.ENTRY_POINTS)
    monkeypatch.setattr(building, "compiled_module", lambda: llvm.parse_assembly(text))
    monkeypatch.setattr(machine_code, "LINKER", linker)
    monkeypatch.setenv("HZ_CACHE", str(tmp_path))
    machine_code.built()
    assert [each.suffix for each in tmp_path.iterdir()] == [".o"]
    assert machine_code.linked() is None and machine_code.stored() is not None


def test_a_search_goes_on_where_nothing_can_be_stored(tmp_path):
    (tmp_path / "file").touch()
    assert run("LOADER.spend(10); search()", tmp_path / "file").count("without machine code") == 1


def test_a_build_that_is_insisted_on_names_the_folder_that_it_cannot_write(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HZ_CACHE", str(tmp_path / "file"))
    with pytest.raises(hz.InputError, match=r"cannot be stored.*set HZ_CACHE"):
        machine_code.built()


def test_a_wrong_mode_is_named(monkeypatch):
    monkeypatch.setenv("HZ_COMPILED", "yes")
    initial, unsafe = box([-1, -1], [1, 1]), box([5, 5], [6, 6])
    with pytest.raises(hz.InputError, match="HZ_COMPILED is 'yes'; expected one of auto"):
        hz.verify(hz.Problem(double_integrator(), 3, initial=initial, unsafe=unsafe))
