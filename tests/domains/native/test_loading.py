"""No search waits for the compiler, and none needs it."""

import os
import shutil
import subprocess
import sys
import textwrap
import time

import pytest

import hz_engine as hz
from hz_engine.domains.native import builder, machine_code
from tests.loops import box, double_integrator

SEARCH = """
    import logging, sys
    import numpy as np
    import hz_engine as hz
    from hz_engine.domains.native.loading import LOADER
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


def test_the_code_is_built_beside_a_search_whatever_numba_is_told_and_then_used(tmp_path):
    code = """
        import os
        os.umask(0)
        LOADER.spend(10)
        search()
        assert LOADER._routines is None and LOADER._builder.poll() is None
    """
    settings = {"NUMBA_DISABLE_JIT": "1", "NUMBA_BOUNDSCHECK": "1", "NUMBA_CPU_NAME": "generic"}
    assert "being built" in run(code, tmp_path, **settings)
    builder.built()
    give_up = time.monotonic() + 300
    while list(tmp_path.glob("*.building")):
        assert time.monotonic() < give_up
        time.sleep(0.1)
    assert machine_code.read(tmp_path / machine_code.path().name) == machine_code.read(
        machine_code.path()
    )
    code = """
        import os
        os.environ["HZ_COMPILED"] = "never"
        first = search()
        os.environ["HZ_COMPILED"] = "auto"
        LOADER.spend(10)
        assert abs(search() - first) < 1e-8 and "numba" not in sys.modules
    """
    later = run(code, tmp_path)
    assert "goes on in machine code" in later and "being built" not in later

    for stored in tmp_path.iterdir():
        stored.write_bytes(stored.read_bytes()[:-100])
    assert "machine code" not in run("LOADER.spend(0.3); LOADER.routines()", tmp_path)


def test_a_library_is_loaded_early_and_without_llvm_and_the_object_file_does_as_well(tmp_path):
    builder.built()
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

    text = "".join(f"define void @{name}() {{ ret void }}\n" for name in machine_code.ENTRY_POINTS)
    monkeypatch.setattr(machine_code, "LINKER", linker)
    monkeypatch.setenv("HZ_CACHE", str(tmp_path))
    machine_code.store(llvm.parse_assembly(text))
    assert [each.suffix for each in tmp_path.iterdir()] == [".o"]
    assert machine_code.linked() is None and machine_code.stored() is not None


def test_a_search_goes_on_where_nothing_can_be_stored(tmp_path):
    (tmp_path / "file").touch()
    assert run("LOADER.spend(10); search()", tmp_path / "file").count("without machine code") == 1


def test_a_build_that_is_insisted_on_names_the_folder_that_it_cannot_write(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HZ_CACHE", str(tmp_path / "file"))
    with pytest.raises(hz.InputError, match=r"cannot be stored.*set HZ_CACHE"):
        builder.built()


def test_a_wrong_mode_is_named(monkeypatch):
    monkeypatch.setenv("HZ_COMPILED", "yes")
    initial, unsafe = box([-1, -1], [1, 1]), box([5, 5], [6, 6])
    with pytest.raises(hz.InputError, match="HZ_COMPILED is 'yes'; expected one of auto"):
        hz.verify(hz.Problem(double_integrator(), 3, initial=initial, unsafe=unsafe))
