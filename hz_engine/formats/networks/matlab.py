"""MATLAB's .mat files."""

from pathlib import Path

from hz_engine.formats.matrices import matlab
from hz_engine.formats.networks.variables import network_of
from hz_engine.model.network import Network


def read(content: bytes, path: Path, variable: str | None = None) -> Network:
    return network_of(matlab.read(content), variable)
