"""Agents of Stable-Baselines3. Their modules are read as any of torch's, whatever their class."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3.common import vec_env
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy

from hz_engine.errors import InputError
from hz_engine.formats.networks.agents import normalizers, spaces
from hz_engine.formats.networks.agents.normalizers import Normalizer
from hz_engine.formats.networks.graph.builder import NetworkBuilder
from hz_engine.formats.networks.live import library
from hz_engine.formats.networks.live import torch as modules
from hz_engine.formats.networks.live.comparison import check_against
from hz_engine.formats.networks.outputs import Outputs, positions
from hz_engine.model.network import Network
from hz_engine.numerics.arrays import Floats

#: The methods through which `predict` goes. With others in their place, it is something else.
_METHODS = (
    *("predict", "_predict", "forward", "obs_to_tensor", "extract_features", "unscale_action"),
    *("get_distribution", "_get_action_dist_from_latent", "get_action_dist_params"),
    *("proba_distribution", "actions_from_params", "get_actions", "mode"),
)
#: These leave an observation as it is.
_IDLE = (vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)


def read(agent: Any, outputs: Outputs, normalizer: Any) -> Network:
    positions(["action"], outputs)
    policy = agent.policy if isinstance(agent, BaseAlgorithm) else agent
    extractor, layers, squashed = _parts(agent, policy)
    seen, builder = spaces.observations(policy.observation_space), NetworkBuilder()
    space = spaces.actions(policy.action_space)
    if normalizer is None:
        normalizer = _own_normalizer(agent, builder, seen)
    statistics = Normalizer.of(normalizer)

    class Mean(torch.nn.Module):  # type: ignore[misc, unused-ignore]
        def __init__(self) -> None:
            super().__init__()
            self.policy = policy

        def forward(self, *parts: Any) -> Any:
            x = extractor(parts[0] if None in seen else dict(zip(seen, parts, strict=True)))
            for layer in layers:
                x = layer(x)
            return x

    def own_output(parts: list[Floats]) -> list[Any]:
        given = dict(zip(seen, parts, strict=True))
        for key, (mean, deviation) in statistics.statistics.items():
            given[key] = ((given[key] - mean) / deviation).clip(-statistics.limit, statistics.limit)
        return [np.asarray(agent.predict(given.get(None, given), deterministic=True)[0])]

    with _evaluating(policy), modules.reading(model := Mean()):
        y = modules.applied(model, statistics.inputs(builder, seen), builder)
        network = spaces.network_of(builder, y, space, squashed=squashed)
        check_against(network, builder.shapes, own_output, picks=isinstance(space, int))
    return network


def _parts(agent: Any, policy: Any) -> tuple[Any, list[Any], bool]:
    """Return the features extractor, what follows it, and whether a tanh comes last."""
    actor: Any
    if isinstance(policy, ActorCriticPolicy):
        actor, extractor, squashed = policy, policy.pi_features_extractor, policy.squash_output
        layers = [policy.mlp_extractor.forward_actor, policy.action_net]
    elif isinstance(policy, SACPolicy):
        actor, extractor, squashed = policy.actor, policy.actor.features_extractor, True
        layers = [actor.latent_pi, actor.mu]
    elif isinstance(policy, TD3Policy) and type(policy.actor.mu[-1]) is torch.nn.Tanh:
        actor, extractor, squashed = policy.actor, policy.actor.features_extractor, True
        layers = list(actor.mu)[:-1]
    elif isinstance(policy, DQNPolicy):
        actor, extractor, squashed = policy.q_net, policy.q_net.features_extractor, False
        layers = [actor.q_net]
    else:
        raise InputError(
            f"found a {type(policy).__name__}; expected an agent of PPO, A2C, SAC, TD3, DDPG or "
            "DQN, or its policy"
        )
    for owner in (agent, policy, actor, getattr(actor, "action_dist", None)):
        for name in _METHODS:
            method = getattr(owner, name, None)
            if method is not None and library(method) != "stable_baselines3":
                raise InputError(
                    f"{type(owner).__name__} has a `{name}` of its own; write what it does as a "
                    "torch module, and pass that"
                )
    if actor._forward_hooks or actor._forward_pre_hooks:
        raise InputError("a forward hook on its actor may change the action; remove the hook")
    return extractor, layers, bool(squashed)


def _own_normalizer(
    agent: Any, builder: NetworkBuilder, seen: dict[str | None, spaces.BoxSpace]
) -> Any:
    """Return the `VecNormalize` of the agent's environment, or False if it has none."""
    if not isinstance(agent, BaseAlgorithm):
        builder.notes.append(
            "A policy does not show whether it was trained behind a VecNormalize. If it was, "
            "give that as `normalizer`."
        )
        return False
    wrappers, env = [], agent.env
    while isinstance(env, vec_env.VecEnvWrapper):
        wrappers += [] if type(env) in _IDLE else [env]
        env = env.venv
    for each in getattr(env, "envs", ()):
        while each is not each.unwrapped:
            if type(each).__name__ == "NormalizeObservation":
                raise InputError(
                    "its environment has Gymnasium's NormalizeObservation, which is not read; "
                    "give the statistics as the controller's C and d, with normalizer = false"
                )
            each = each.env
    found = [each for each in wrappers if isinstance(each, vec_env.VecNormalize)]
    if found and found != wrappers[:1]:
        raise InputError(
            f"a {type(wrappers[0]).__name__} stands between it and a VecNormalize; give the "
            "observation as the agent gets it, with normalizer = false"
        )
    if not found:
        last, on_policy = (agent._last_obs, agent._last_original_obs), hasattr(agent, "gae_lambda")
        normalizers.check_none_was_used(builder, *last, seen, on_policy=on_policy)
    return found[0] if found else False


@contextmanager
def _evaluating(policy: Any) -> Iterator[None]:
    """Put the policy in the mode that `predict` does, and then back."""
    modes = {module: module.training for module in policy.modules()}
    try:
        policy.eval()
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
