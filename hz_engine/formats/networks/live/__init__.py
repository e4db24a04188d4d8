"""Models that are in memory. Each library is recognised by name, and imported only then."""

import importlib

from hz_engine.errors import InputError, located
from hz_engine.formats.networks.outputs import Outputs
from hz_engine.model.network import Network

# In this order, since a Keras model may be a torch module too.
_READERS = {"keras": "keras", "tf_keras": "keras", "torch": "torch", "sklearn": "sklearn"}


def library(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def read(model: object, outputs: Outputs, input_shape: object) -> Network:
    libraries = {library(kind) for kind in type(model).__mro__}
    name = next((reader for key, reader in _READERS.items() if key in libraries), None)
    with located(type(model).__name__):
        if name is None:
            raise InputError(
                "not a network; expected a path, a Network, a torch.nn.Module, a Keras model "
                "or a scikit-learn regressor"
            )
        if name != "torch" and input_shape is not None:
            raise InputError("input_shape is for a torch module; leave it out")
        options = {"input_shape": input_shape} if name == "torch" else {}
        reader = importlib.import_module(f"{__name__}.{name}")
        network: Network = reader.read(model, outputs, **options)
        return network
