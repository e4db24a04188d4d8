"""The machine code on disk, and in this process. Loading it takes LLVM, but no numba."""

import ctypes
import hashlib
import os
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np
import platformdirs

from hz_engine import files, tolerances
from hz_engine.errors import InputError
from hz_engine.program.nodes import affine, clip
from hz_engine.search.bounding import objectives

ENTRY_POINTS = "hz_descend", "hz_substitute"
CHECKSUM = hashlib.sha256().digest_size


class Routines:
    """Each takes the arguments of its source, with a lone record as an array. They free the GIL."""

    def __init__(self, code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        addresses = map(self._engine.get_function_address, ENTRY_POINTS)
        self._descend, self._substitute = map(ctypes.CFUNCTYPE(None, ctypes.c_void_p), addresses)

    def descend(self, *arguments: Any) -> None:
        _call(self._descend, arguments)

    def substitute(self, *arguments: Any) -> None:
        _call(self._substitute, arguments)


def _call(function: Callable[[int], None], arguments: tuple[Any, ...]) -> None:
    words = np.fromiter(described(arguments), np.intp)
    function(words.ctypes.data)


def described(arrays: tuple[Any, ...]) -> Iterator[int]:
    """Yield the address and the shape of each array in nested tuples."""
    for each in arrays:
        if isinstance(each, tuple):
            yield from described(each)
        else:
            assert each.flags.c_contiguous
            yield each.ctypes.data
            yield from each.shape


def target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*_processor(), opt=3, jit=True)


def _processor() -> tuple[str, str]:
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@cache
def _name() -> str:
    """Return a name for the processor and for the sources that the code is made from."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    sources += [Path(str(module.__file__)) for module in (tolerances, affine, clip, objectives)]
    machine = str((llvmlite.__version__, llvm.get_process_triple(), _processor())).encode()
    return hashlib.sha256(machine + b"".join(map(Path.read_bytes, sources))).hexdigest()[:20]


def path() -> Path:
    folder = os.environ.get("HZ_CACHE") or platformdirs.user_cache_dir("hz-engine", False)
    return Path(folder, f"search-{_name()}.o").absolute()


def stored() -> Routines | None:
    """Return the routines, if they are on disk and whole."""
    try:
        content = path().read_bytes()
    except OSError:
        return None
    checksum, code = content[:CHECKSUM], content[CHECKSUM:]
    return Routines(code) if hashlib.sha256(code).digest() == checksum else None


def built() -> Routines:
    """Return the routines, which are first compiled and stored if need be."""
    if (found := stored()) is not None:
        return found
    from hz_engine.search.compiled.building import object_code

    try:
        path().parent.mkdir(parents=True, exist_ok=True)
        path().unlink(missing_ok=True)
    except OSError as error:
        advice = "set HZ_CACHE to a folder that can be written"
        raise InputError(f"the machine code cannot be stored: {error}; {advice}") from error
    code = object_code()
    with files.atomic_path(path()) as temporary:
        temporary.write_bytes(hashlib.sha256(code).digest() + code)
    return Routines(code)
