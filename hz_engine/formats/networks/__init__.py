"""Reading networks. Whatever a reader does not fully understand, it refuses by name."""

import importlib
import logging
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hz_engine import limits
from hz_engine.errors import InputError, located
from hz_engine.formats.archives import parsing, payload, without_gz
from hz_engine.formats.networks import live
from hz_engine.formats.networks.outputs import Outputs, checked, positions
from hz_engine.formats.text import read_bytes
from hz_engine.model.network import Network

__all__ = ["load_network"]

# Each is imported when its format is met, since onnx, h5py and scipy.io are slow to start.
_READERS = {
    ".onnx": "onnx.model",
    ".h5": "keras.files",
    ".hdf5": "keras.files",
    ".keras": "keras.files",
    ".nnet": "nnet",
    ".mat": "matlab",
    ".npz": "npz",
    ".safetensors": "safetensors",
    ".zip": "agents.saved",
}
#: The formats that hold named variables, and so may hold several networks.
_WORKSPACES = (".mat", ".npz", ".safetensors")
#: The formats that may have several outputs.
_GRAPHS = (".onnx", ".h5", ".hdf5", ".keras")
_TORCH = (
    "a PyTorch file is a pickle, which can run code, so it is never opened; export the model with "
    "torch.onnx.export(model.eval(), (torch.zeros(1, n_inputs),), 'model.onnx', dynamo=False), "
    "or pass the live module to load_network"
)
_PICKLE = (
    "a pickle can run code, so it is never opened; export the model to ONNX, "
    "or load it yourself and pass the live model to load_network"
)
_ADVICE = {
    **dict.fromkeys((".pt", ".pth", ".pt2", ".ckpt"), _TORCH),
    **dict.fromkeys((".pkl", ".pickle", ".joblib"), _PICKLE),
    ".json": "a Keras config holds no weights; name the .h5 file beside it",
}


def load_network(
    source: object,
    *,
    variable: str | None = None,
    outputs: Outputs = None,
    input_shape: int | Sequence[int] | Sequence[Sequence[int]] | None = None,
    normalizer: object = None,
) -> Network:
    """Return the network in a file, or in a live model or agent.

    A file's suffix gives its format: .onnx, .h5, .keras, .nnet, .mat, .npz, .safetensors or .zip,
    each with or without .gz. Where a .mat, .npz or .safetensors file holds several networks,
    `variable` names the struct, the module or the weights of one. A live model is one of PyTorch,
    Keras or scikit-learn, and a `Network` is returned as it is. What was assumed, left out or
    folded into the weights is in the result's `notes`, and is logged at level INFO. No code in a
    file is ever run.

    An agent of Stable-Baselines3, live or as its .zip, is read as its deterministic `predict`.
    `normalizer` is the `VecNormalize` before it, or the path of a saved one, or False for none.

    A model's inputs are joined in their order, and so are its outputs. `outputs` picks some
    instead, by name or by position from 0. It is needed where one that may be the action is random
    or cannot be read.
    `input_shape` is for a torch module that does not tell it: the shape of one sample, or a list
    with one for each argument.

    Raises `InputError` for a file that is missing or damaged, or that holds anything not
    understood, and `LimitError` for one past the limits on size.
    """
    if variable is not None:
        _check_variable(source, variable)
    outputs = checked(outputs)
    if input_shape is not None and isinstance(source, str | os.PathLike | Network):
        raise InputError("input_shape is for a torch module; leave it out")
    if normalizer is not None and not _is_agent(source):
        raise InputError("normalizer is for an agent of Stable-Baselines3; leave it out")
    if isinstance(source, Network):
        positions(["output"], outputs)
        return source
    # Overflow while folding needs no warning: Network refuses numbers that are not finite.
    with np.errstate(all="ignore"):
        if isinstance(source, str | os.PathLike):
            name, network = str(source), _read_file(Path(source), variable, outputs, normalizer)
        else:
            name = type(source).__name__
            network = live.read(source, outputs, input_shape, normalizer)
    for note in network.notes:
        logging.getLogger(__name__).info("%s: %s", name, note)
    return network


def _is_agent(source: object) -> bool:
    if isinstance(source, str | os.PathLike):
        return without_gz(Path(source)).suffix.lower() == ".zip"
    return live.reader_of(source) == live.AGENTS


def _check_variable(source: object, variable: object) -> None:
    if not isinstance(variable, str):
        raise InputError(f"variable is {variable!r}; expected a name")
    is_file = isinstance(source, str | os.PathLike)
    name = str(source) if is_file else type(source).__name__
    if not is_file or without_gz(Path(name)).suffix.lower() not in _WORKSPACES:
        raise InputError(
            f"{name}: variable={variable!r} chooses a network in a .mat or .npz file, or in "
            "safetensors; leave it out"
        )


def _read_file(path: Path, variable: str | None, outputs: Outputs, normalizer: object) -> Network:
    suffix = without_gz(path).suffix.lower()
    if suffix in _ADVICE:
        raise InputError(f"{path}: {_ADVICE[suffix]}")
    content = read_bytes(path, limits.FILE_BYTES)
    with located(path):
        if suffix not in _READERS:
            raise InputError(f"unknown network format; expected one of {', '.join(_READERS)}")
        content = payload(content, limits.FILE_BYTES, "network")
        reader = importlib.import_module(f"{__name__}.{_READERS[suffix]}")
        choice: dict[str, object] = {} if variable is None else {"variable": variable}
        if normalizer is not None:
            choice["normalizer"] = normalizer
        if suffix in _GRAPHS:
            choice["outputs"] = outputs
        else:
            positions(["output"], outputs)
        with parsing(f"{suffix} network"):
            network: Network = reader.read(content, without_gz(path), **choice)
    return network
