"""Bringing a model's config and its weights together, wherever each is kept."""

import io
from pathlib import Path

import h5py

from hz_engine.errors import InputError
from hz_engine.formats.networks.archives import unzip
from hz_engine.formats.networks.keras.config import read_config
from hz_engine.formats.networks.keras.layers import check_supported, network_of
from hz_engine.formats.networks.keras.weights import Weights, as_text
from hz_engine.formats.text import decode, read_text
from hz_engine.networks.network import Network


def read(content: bytes, path: Path) -> Network:
    config, notes = None, []
    # By content, since older versions wrote HDF5 under the suffix .keras too.
    if content.startswith(b"PK"):
        members = unzip(content)
        if missing := {"config.json", "model.weights.h5"} - set(members):
            raise InputError(f"the archive has no {min(missing)}")
        config, content = decode(members["config.json"]), members["model.weights.h5"]
    with h5py.File(io.BytesIO(content), "r") as file:
        if config is None and "model_config" in file.attrs:
            config = as_text(file.attrs["model_config"])
        if config is None:
            beside = _config_beside(path)
            config, notes = read_text(beside), [f"The layers are those of {beside.name}."]
        layers = read_config(config)
        leaves = [leaf for layer in layers for leaf in layer.leaves()]
        check_supported(leaves)
        return network_of(leaves, Weights(file).of(layers), notes)


def _config_beside(path: Path) -> Path:
    names = dict.fromkeys([f"{path.stem.removesuffix('.weights')}.json", "model.json"])
    for name in names:
        if path.with_name(name).is_file():
            return path.with_name(name)
    raise InputError(
        f"it has no model config; expected {' or '.join(names)} beside it, from model.to_json()"
    )
