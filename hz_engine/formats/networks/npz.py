"""NumPy's .npz archives."""

from pathlib import Path

from hz_engine.formats.matrices import npy
from hz_engine.formats.networks.variables import network_of
from hz_engine.model.network import Network


def read(content: bytes, path: Path, variable: str | None = None) -> Network:
    return network_of(npy.read_archive(content), variable)
