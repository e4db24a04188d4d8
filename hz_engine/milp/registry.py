"""Finding backends by name, through the entry-point group."""

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Final

from hz_engine.errors import BackendError
from hz_engine.milp.contract import Backend, BackendLike

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

GROUP: Final = "hz_engine.backends"
#: Chosen with scripts/compare_backends.py.
DEFAULT: Final = "highs"


@dataclass(frozen=True)
class BackendInfo:
    """Whether a backend works here."""

    name: str
    available: bool
    version: str | None
    default: bool
    #: The command that installs it; empty if it is available or names none.
    install: str = ""
    #: Why it is not available.
    reason: str = ""


def find_backend(backend: BackendLike = None) -> Backend:
    """Return a backend that works here, or raise `BackendError`. Never another in its place."""
    if isinstance(backend, Backend):
        return backend
    name = DEFAULT if backend is None else backend
    if not isinstance(name, str):
        raise BackendError(f"backend is {name!r}; expected a name or an instance of Backend")
    if name not in _entry_points():
        _entry_points.cache_clear()  # It may have been installed since the last look.
    if name not in _entry_points():
        choices = ", ".join(_entry_points()) or "none, since hz-engine itself is not installed"
        raise BackendError(f"unknown backend {name!r}; the choices are {choices}")
    found, info = _probe(name)
    if found is None:
        advice = f"; in hz-engine's checkout, run: {info.install}" if info.install else ""
        raise BackendError(f"the backend {name} {info.reason}{advice}")
    return found


def available_backends() -> tuple[BackendInfo, ...]:
    """Try every registered backend, the default one first. This imports their solvers."""
    _entry_points.cache_clear()
    return tuple(_probe(name)[1] for name in _entry_points())


@cache
def _entry_points() -> dict[str, "EntryPoint"]:
    # Reading every distribution's metadata takes far longer than a small solve.
    from importlib.metadata import entry_points

    points = sorted(entry_points(group=GROUP), key=lambda p: (p.name != DEFAULT, p.name))
    return {point.name: point for point in points}


def _probe(name: str) -> tuple[Backend | None, BackendInfo]:
    install = ""
    try:
        backend = _entry_points()[name].load()()
        if not isinstance(backend, Backend):
            raise TypeError("its entry point is not a subclass of Backend")
        install = backend.install
        return backend, BackendInfo(name, True, backend.version(), name == DEFAULT)
    except ModuleNotFoundError as error:
        reason = f"is not installed ({error})"
    except Exception as error:  # One broken plug-in must not hide the others.
        reason = f"does not work here ({' '.join(str(error).split())})"
    return None, BackendInfo(name, False, None, name == DEFAULT, install, reason)
