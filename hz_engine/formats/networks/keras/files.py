"""Bringing a model's config and its weights together, wherever each is kept."""

import io
import json
from pathlib import Path

import h5py

from hz_engine.errors import InputError, located
from hz_engine.formats.archives import unzip
from hz_engine.formats.networks.graph.builder import NetworkBuilder
from hz_engine.formats.networks.keras.config import read_config
from hz_engine.formats.networks.keras.layers import check_supported
from hz_engine.formats.networks.keras.model import Reader, place_of
from hz_engine.formats.networks.keras.weights import Weights, as_text
from hz_engine.formats.networks.outputs import Outputs
from hz_engine.formats.text import decode, read_text
from hz_engine.model.network import Network


def read(content: bytes, path: Path, outputs: Outputs = None) -> Network:
    config, version, builder = None, None, NetworkBuilder()
    # By content, since older versions wrote HDF5 under the suffix .keras too.
    if content.startswith(b"PK"):
        members = unzip(content)
        if missing := {"config.json", "model.weights.h5"} - set(members):
            raise InputError(f"the archive has no {min(missing)}")
        config, content = decode(members["config.json"]), members["model.weights.h5"]
        if "metadata.json" in members:
            version = json.loads(members["metadata.json"]).get("keras_version")
    with h5py.File(io.BytesIO(content), "r") as file:
        if config is None and "model_config" in file.attrs:
            config = as_text(file.attrs["model_config"])
        if config is None:
            beside = _config_beside(path)
            config = read_text(beside)
            builder.notes.append(f"The layers are those of {beside.name}.")
        if "keras_version" in file.attrs:
            version = as_text(file.attrs["keras_version"])
        model, major = read_config(config, version)
        try:
            arrays = dict(zip(model.leaves(), Weights(file).of(model.children), strict=True))
        except InputError:
            # A layer that we do not know may keep its weights in its own way, and is the cause.
            for leaf in model.leaves():
                with located(f"layer {place_of(leaf)}"):
                    check_supported(leaf)
            raise
    ends = Reader(builder, arrays, major).outputs(model, outputs)
    return builder.network([(name, y) for _, name, y in ends], chosen=outputs is not None)


def _config_beside(path: Path) -> Path:
    names = dict.fromkeys([f"{path.stem.removesuffix('.weights')}.json", "model.json"])
    for name in names:
        if path.with_name(name).is_file():
            return path.with_name(name)
    raise InputError(
        f"it has no model config; expected {' or '.join(names)} beside it, from model.to_json()"
    )
