"""Write the agents in this folder, with the actions that their own `predict` gives.

Needs stable-baselines3 (2.9.2 made these), which the tests of the files do not.
"""

import json
import zipfile
from pathlib import Path

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, Dict, Discrete
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from torch import nn

HERE = Path(__file__).parent
POINTS = np.random.default_rng(0).normal([[0], [6]] * 8, 2, (16, 3)).round(2).astype(np.float32)
SEEN = Box(np.float32(4), np.float32(9), (3,))
PARTS = Dict([("speed", Box(4, 9, (2,))), ("angle", Box(4, 9, (1,)))])
FORCES = Box(np.float32([-1, 0.1]), np.float32([3, 0.7]))


class Task(gymnasium.Env):
    def __init__(self, actions=FORCES, observations=SEEN):
        self.action_space, self.observation_space = actions, observations

    def reset(self, *, seed=None, options=None):
        self.observation_space.seed(0)
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 1.0, False, False, {}


def normalised(task, **options):
    return VecNormalize(DummyVecEnv([lambda: task]), clip_obs=4, **options)


def trained(kind, env, policy="MlpPolicy", use_sde=False, **options):
    """Return a small agent that has taken a few steps, with weights that reach its limits."""
    settings = {"use_sde": True} if use_sde else {}
    if kind in (PPO, A2C):
        settings |= {"n_steps": 8} | ({"batch_size": 8, "n_epochs": 1} if kind is PPO else {})
    else:
        settings |= {"buffer_size": 16}
    options = {"net_arch": [5, 4]} | options
    agent = kind(policy, env, policy_kwargs=options, seed=0, device="cpu", **settings).learn(8)
    with torch.no_grad():
        for name, weight in agent.policy.named_parameters():
            weight.normal_(0, 0.1 if "bias" in name else 0.6)
    return agent


def actions(agent, points=POINTS):
    seen = points
    if isinstance(agent.observation_space, Dict):
        ends = np.cumsum([each.shape[0] for each in agent.observation_space.values()])
        seen = dict(zip(agent.observation_space, np.hsplit(points, ends[:-1]), strict=True))
    if (env := agent.get_vec_normalize_env()) is not None:
        seen = env.normalize_obs(seen)
    return agent.predict(seen, deterministic=True)[0]


AGENTS = {
    "ppo": lambda: trained(PPO, Task()),
    "ppo-normalised": lambda: trained(PPO, normalised(Task()), activation_fn=nn.ELU),
    "ppo-squashed": lambda: trained(PPO, Task(), use_sde=True, squash_output=True),
    "a2c-discrete": lambda: trained(A2C, Task(Discrete(3))),
    "sac": lambda: trained(SAC, Task()),
    "sac-sde": lambda: trained(SAC, Task(), use_sde=True, clip_mean=0.5),
    "td3-normalised": lambda: trained(
        TD3, normalised(Task(FORCES, PARTS), norm_obs_keys=["angle"]), "MultiInputPolicy"
    ),
    "dqn": lambda: trained(DQN, Task(Discrete(3)), activation_fn=nn.LeakyReLU),
}

if __name__ == "__main__":
    expected = {}
    for name, make in AGENTS.items():
        (agent := make()).save(path := HERE / f"{name}.zip")
        # Compressed, and without the optimisers and the description of the machine.
        with zipfile.ZipFile(path) as archive:
            kept = {each: archive.read(each) for each in ("data", "policy.pth")}
        data = json.loads(kept["data"])
        kept["data"] = json.dumps({key: data[key] for key in data if "schedule" not in key})
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, content in kept.items():
                archive.writestr(member, content)
        if (env := agent.get_vec_normalize_env()) is not None:
            env.save(HERE / f"{name}.pkl")
        expected[name] = actions(agent).tolist()
    (HERE / "expected.json").write_text(json.dumps({"points": POINTS.tolist()} | expected))
