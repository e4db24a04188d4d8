"""NumPy's .npz archives."""

from pathlib import Path

from hz_engine.formats.matrices import npy
from hz_engine.formats.networks import candidates, state_dict
from hz_engine.formats.networks.variables import network_of
from hz_engine.model.network import Network


def read(content: bytes, path: Path, variable: str | None = None) -> Network:
    variables = npy.read_archive(content)
    if state_dict.has_layers(variables) and not candidates.find(variables):
        return state_dict.network_of(variables, variable)
    return network_of(variables, variable)
