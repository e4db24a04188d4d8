"""The .zip file of an agent: its settings in `data`, and its policy's weights in `policy.pth`.

The file names its classes and holds none of their code, so only Stable-Baselines3's own are read.
"""

import base64
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from hz_engine.errors import InputError, located
from hz_engine.formats.archives import unzip
from hz_engine.formats.networks.agents import pickles, spaces
from hz_engine.formats.networks.agents.normalizers import Normalizer, check_none_was_used
from hz_engine.formats.networks.agents.pickles import Name
from hz_engine.formats.networks.graph import affine, kinks
from hz_engine.formats.networks.graph.builder import NetworkBuilder
from hz_engine.formats.networks.graph.signals import Value, as_signal, joined
from hz_engine.graphs.ops.activation import Activation
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import matrix, vector


class _Policy(NamedTuple):
    #: A pattern for the names of the layers that give the action, with a group for each module.
    layers: str
    #: One for the weights that have no part in it.
    others: str
    activation: str


_ACTOR_CRITIC = _Policy(
    r"(mlp_extractor\.shared_net)|(mlp_extractor\.policy_net)|(action_net)",
    r"log_std|(mlp_extractor\.)?value_net\..*",
    "Tanh",
)
_CRITICS = r"(critic|critic_target|actor_target)\..*"
_SAC = _Policy(r"(actor\.latent_pi)|(actor\.mu)", rf"actor\.log_std.*|{_CRITICS}", "ReLU")
_TD3 = _Policy(r"(actor\.mu)", _CRITICS, "ReLU")
_DQN = _Policy(r"(q_net\.q_net)", r"q_net_target\..*", "ReLU")
_POLICIES = {
    f"stable_baselines3.{module}.policies.{name}": policy
    for module, names, policy in (
        ("common", ("ActorCriticPolicy", "MultiInputActorCriticPolicy"), _ACTOR_CRITIC),
        ("sac", ("SACPolicy", "MultiInputPolicy"), _SAC),
        ("td3", ("TD3Policy", "MultiInputPolicy"), _TD3),
        ("dqn", ("DQNPolicy", "MultiInputPolicy"), _DQN),
    )
    for name in names
}
#: torch's modules, as they are when made without arguments.
_ACTIVATIONS = {
    **{
        name: Activation.named(name.lower())
        for name in (
            *("ReLU", "ReLU6", "Hardtanh", "Tanh", "Sigmoid", "ELU", "SELU", "GELU", "SiLU"),
            *("Mish", "Softplus", "Softsign", "Identity"),
        )
    },
    "Hardswish": Activation.named("hard_swish"),
    "CELU": Activation.elu(),
    "LeakyReLU": Activation.leaky_relu(0.01),
}
_EXTRACTORS = [
    Name(f"stable_baselines3.common.torch_layers.{kind}Extractor")
    for kind in ("Flatten", "Combined")
]
#: The options of a policy that are read, and those that cannot change its deterministic action.
_OPTIONS = {
    *("activation_fn", "features_extractor_class", "squash_output", "use_sde", "clip_mean"),
    *("net_arch", "ortho_init", "log_std_init", "full_std", "use_expln", "n_critics"),
    *("optimizer_class", "optimizer_kwargs", "share_features_extractor", "normalize_images"),
    "features_extractor_kwargs",
}
_LIVE = "load the agent yourself, and pass it to load_network"


def read(content: bytes, path: Path, normalizer: Any = None) -> Network:
    members = unzip(content)
    if not {"data", "policy.pth"} <= members.keys():
        raise InputError(
            "it lacks `data` or `policy.pth`; expected an agent that Stable-Baselines3 saved"
        )
    data = json.loads(members["data"])

    def setting(key: str) -> Any:
        with located(key):
            if key not in data:
                raise InputError(f"it was left out when the agent was saved; {_LIVE}")
            if isinstance(value := data[key], dict) and ":serialized:" in value:
                return pickles.parse(base64.b64decode(value[":serialized:"]))
            return value

    if (policy := _POLICIES.get(kind := _shown(setting("policy_class")))) is None:
        raise InputError(
            f"its policy is {kind}; expected the MlpPolicy or MultiInputPolicy of PPO, A2C, SAC, "
            f"TD3, DDPG or DQN; {_LIVE}"
        )
    options = _checked(pickles.mapping(setting("policy_kwargs")))
    seen = spaces.observations(setting("observation_space"))
    space, builder = spaces.actions(setting("action_space")), NetworkBuilder()
    if normalizer is None:
        last = setting("_last_obs"), setting("_last_original_obs")
        check_none_was_used(builder, *last, seen, on_policy=policy is _ACTOR_CRITIC)
    x = joined(Normalizer.of(False if normalizer is None else normalizer).inputs(builder, seen))
    activation = _activation(options, policy)
    y = _applied(policy, pickles.tensors(members["policy.pth"]), activation, x)

    squashed = policy is not _ACTOR_CRITIC
    if policy is _SAC and options.get("use_sde"):
        if (limit := float(pickles.array(options.get("clip_mean", 2.0)))) > 0:
            y = kinks.clipped(y, -limit, limit)
    elif options.get("squash_output"):
        if not setting("use_sde"):
            raise InputError(f"it has squash_output without use_sde; {_LIVE}")
        squashed = True
    return spaces.network_of(builder, y, space, squashed=squashed)


def _shown(value: Any) -> str:
    return value.text[:100] if isinstance(value, Name) else "one whose code is in the file"


def _checked(options: dict[Any, Any]) -> dict[Any, Any]:
    for key, value in options.items():
        if key not in _OPTIONS and value is not None:
            raise InputError(f"policy_kwargs has {str(key)[:60]!r}, which is not read; {_LIVE}")
    if (extractor := options.get("features_extractor_class", _EXTRACTORS[0])) not in _EXTRACTORS:
        raise InputError(
            f"its features extractor is {_shown(extractor)}; expected the default one; {_LIVE}"
        )
    return options


def _activation(options: dict[Any, Any], policy: _Policy) -> Activation:
    if "activation_fn" not in options:
        return _ACTIVATIONS[policy.activation]
    name = _shown(options["activation_fn"])
    if name.startswith("torch.nn.modules.") and (kind := name.rpartition(".")[2]) in _ACTIVATIONS:
        return _ACTIVATIONS[kind]
    raise InputError(
        f"its activation is {name}; expected one of torch.nn's {', '.join(_ACTIVATIONS)}; {_LIVE}"
    )


def _applied(policy: _Policy, weights: dict[str, Any], activation: Activation, x: Value) -> Value:
    """Apply the layers, with the activation after each but the last."""
    pattern = re.compile(rf"(?P<layer>(?:{policy.layers})(?:\.(?P<index>\d+))?)\.(?:weight|bias)")
    places = {}
    for name in weights:
        if found := pattern.fullmatch(name):
            module = [group is None for group in found.groups()[1:-1]]
            places[found["layer"]] = module, int(found["index"] or 0)
        elif not re.fullmatch(policy.others, name):
            raise InputError(
                f"its policy has the weights {name[:80]!r}, of no known layer; {_LIVE}"
            )
    if not places:
        raise InputError("its policy has no weights for the action")
    for k, layer in enumerate(sorted(places, key=places.__getitem__)):
        with located(f"layer {layer}"):
            if places[layer][1] % 2 or not {f"{layer}.weight", f"{layer}.bias"} <= weights.keys():
                raise InputError(f"it is not one of the usual linear layers; {_LIVE}")
            W = matrix(pickles.tensor(weights[f"{layer}.weight"]), "its weight", columns=x.size)
            b = vector(pickles.tensor(weights[f"{layer}.bias"]), "its bias", len(W))
            x = as_signal(kinks.activated(x, activation) if k else x)
            x = affine.plus(x.mapped(W, b.shape), b)
    return x
