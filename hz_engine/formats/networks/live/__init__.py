"""Models that are in memory. Each library is recognised by name, and imported only then."""

import importlib

from hz_engine.errors import InputError, located
from hz_engine.formats.networks.outputs import Outputs
from hz_engine.model.network import Network

AGENTS = "stable_baselines"
# In this order, since a Keras model or an agent's policy may be a torch module too.
_READERS = {
    "keras": "keras",
    "tf_keras": "keras",
    "stable_baselines3": AGENTS,
    "torch": "torch",
    "sklearn": "sklearn",
}


def library(definition: object) -> str:
    """Return the package that a class or a function comes from."""
    return str(getattr(definition, "__module__", "")).partition(".")[0]


def reader_of(model: object) -> str | None:
    libraries = {library(kind) for kind in type(model).__mro__}
    # The parts of a policy, such as its actor, are plain torch modules.
    if not hasattr(model, "policy_class") and not hasattr(model, "_build"):
        libraries.discard("stable_baselines3")
    return next((reader for key, reader in _READERS.items() if key in libraries), None)


def read(model: object, outputs: Outputs, input_shape: object, normalizer: object) -> Network:
    name = reader_of(model)
    with located(type(model).__name__):
        if name is None:
            raise InputError(
                "not a network; expected a path, a Network, a torch.nn.Module, a Keras model, "
                "a scikit-learn regressor or an agent of Stable-Baselines3"
            )
        if name != "torch" and input_shape is not None:
            raise InputError("input_shape is for a torch module; leave it out")
        options = {"torch": {"input_shape": input_shape}, AGENTS: {"normalizer": normalizer}}
        reader = importlib.import_module(f"{__name__}.{name}")
        network: Network = reader.read(model, outputs, **options.get(name, {}))
        return network
