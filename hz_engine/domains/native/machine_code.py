"""The machine code on disk, and in this process.

It is stored as an object file, which takes LLVM to load, but no numba. Where the system has a
linker it is also stored as a shared library, which loads several times faster.
"""

import ctypes
import hashlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
import platformdirs

from hz_engine import files
from hz_engine.domains.backsubstitution import objectives
from hz_engine.domains.native import ownership
from hz_engine.graphs.ops import affine, clip
from hz_engine.numerics import tolerances

ENTRY_POINTS = "hz_descend", "hz_substitute", "hz_enclose"
#: Each file ends with a checksum of this size, which a loader ignores.
CHECKSUM = hashlib.sha256().digest_size
#: The command that makes a shared library of an object file.
LINKER = "cc", "-shared", "-o", "code.so", "code.o", "-lm"
#: Where Linux describes the processor, and the lines there that say what it can run.
PROCESSOR, TRAITS = "/proc/cpuinfo", (b"model name", b"flags", b"CPU part", b"Features")


class Routines:
    """Each takes the arguments of its source, with a lone record as an array. They free the GIL."""

    def __init__(self, owner: object, addresses: list[int]) -> None:
        self._owner = owner
        entries = map(ctypes.CFUNCTYPE(None, ctypes.c_void_p), addresses)
        self._descend, self._substitute, self._enclose = entries

    @classmethod
    def of_object(cls, code: bytes) -> "Routines":
        import llvmlite.binding as llvm

        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return cls(engine, [engine.get_function_address(name) for name in ENTRY_POINTS])

    @classmethod
    def of_library(cls, file: Path) -> "Routines":
        library = ctypes.CDLL(str(file))
        pointers = (ctypes.cast(library[name], ctypes.c_void_p) for name in ENTRY_POINTS)
        return cls(library, [each.value or 0 for each in pointers])

    def descend(self, *arguments: Any) -> None:
        _call(self._descend, arguments)

    def substitute(self, *arguments: Any) -> None:
        _call(self._substitute, arguments)

    def enclose(self, *arguments: Any) -> None:
        _call(self._enclose, arguments)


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


def target_machine(*, shared: bool = False) -> Any:
    """Return LLVM's description of this processor, for code that is loaded or is `shared`."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    kind = {"reloc": "pic", "codemodel": "small"} if shared else {"jit": True}
    return target.create_target_machine(*_processor(), opt=3, **kind)


def _processor() -> tuple[str, str]:
    import llvmlite.binding as llvm

    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@cache
def _traits() -> bytes:
    """Return what the system says of the processor, if anything. Asking LLVM would load that."""
    with suppress(OSError), Path(PROCESSOR).open("rb") as file:
        lines = file.read(1 << 13).partition(b"\n\n")[0].splitlines()
        if len(found := [line for line in lines if line.startswith(TRAITS)]) > 1:
            return b"".join(found)
    return b""


@cache
def _name() -> str:
    """Return a name for the processor and for the sources that the code is made from."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    sources += [Path(str(module.__file__)) for module in (tolerances, affine, clip, objectives)]
    machine = str((llvmlite.__version__, sys.platform, _traits() or _processor())).encode()
    return hashlib.sha256(machine + b"".join(map(Path.read_bytes, sources))).hexdigest()[:20]


def path(suffix: str = ".o") -> Path:
    """Return a file's place, with no link in its folder that could be turned after a check."""
    folder = os.environ.get("HZ_CACHE") or platformdirs.user_cache_dir("hz-engine", False)
    return Path(os.path.realpath(folder), f"search-{_name()}{suffix}")


def linked() -> Routines | None:
    """Return the routines, if they are on disk as a library that is whole and may be run."""
    with suppress(OSError):
        if _traits() and read(file := path(".so")) is not None:
            return Routines.of_library(file)
    return None


def stored() -> Routines | None:
    """Return the routines, if they are on disk in either form."""
    if (found := linked()) is not None:
        return found
    return None if (code := read(path())) is None else Routines.of_object(code)


def store(module: Any) -> None:
    """Write a compiled module in each form that can be made."""
    for suffix in (".so", ".o"):
        # It would otherwise keep its permissions, or be written through a link.
        if read(path(suffix)) is None:
            path(suffix).unlink(missing_ok=True)
    if _traits():
        with suppress(OSError, subprocess.SubprocessError):
            _write(path(".so"), _library(target_machine(shared=True).emit_object(module.clone())))
    _write(path(), target_machine().emit_object(module))


def _library(code: bytes) -> bytes:
    # The system's folder for temporary files may be open to others.
    with tempfile.TemporaryDirectory(prefix=".hz-", dir=path().parent) as folder:
        Path(folder, "code.o").write_bytes(code)
        how: dict[str, Any] = {"cwd": folder, "env": os.environ | {"TMPDIR": folder}}
        subprocess.run(LINKER, check=True, capture_output=True, timeout=60, **how)
        return Path(folder, "code.so").read_bytes()


def _write(file: Path, code: bytes) -> None:
    with files.atomic_file(file) as written:
        written.write(code + hashlib.sha256(code).digest())


def read(file: Path) -> bytes | None:
    """Return a file's code, if it is whole and no other user could have written it."""
    try:
        ownership.check_file(file)
        content = file.read_bytes()
    except OSError:
        return None
    code, checksum = content[:-CHECKSUM], content[-CHECKSUM:]
    return code if hashlib.sha256(code).digest() == checksum else None
