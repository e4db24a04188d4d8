import numpy as np
import pytest

import hz_engine as hz

sb3 = pytest.importorskip("stable_baselines3", reason="Stable-Baselines3 is not installed")

import gymnasium  # noqa: E402
import torch  # noqa: E402
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor  # noqa: E402
from stable_baselines3.common.vec_env import VecFrameStack  # noqa: E402

from hz_engine.formats.networks.agents.saved import _ACTIVATIONS  # noqa: E402
from tests.formats.networks.saved_agents import make  # noqa: E402


def check(net, agent):
    read, expected = net(make.POINTS), make.actions(agent)
    np.testing.assert_allclose(read if expected.ndim > 1 else read.argmax(1), expected, atol=2e-5)


@pytest.mark.parametrize("name", make.AGENTS)
def test_an_agent_is_its_deterministic_predict_live_and_saved(name, tmp_path):
    agent = make.AGENTS[name]()
    agent.policy.train()
    net = hz.load_network(agent)
    assert all(module.training for module in agent.policy.modules())
    check(net, agent)
    agent.save(tmp_path / "agent.zip")
    check(hz.load_network(tmp_path / "agent.zip", normalizer=agent.get_vec_normalize_env()), agent)


def test_each_activation_is_torchs():
    z = torch.linspace(-8, 8, 81, dtype=torch.float64)
    for name, activation in _ACTIVATIONS.items():
        np.testing.assert_allclose(activation(z.numpy()), getattr(torch.nn, name)()(z), atol=1e-12)


class Features(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 6)
        self.dropout = torch.nn.Dropout()

    def forward(self, x):
        return self.dropout(torch.cat([x.abs(), x / 2], 1))


def test_an_extractor_of_ones_own_is_read_live_and_refused_in_a_file(tmp_path):
    agent = make.trained(sb3.SAC, make.Task(), features_extractor_class=Features)
    check(hz.load_network(agent.policy), agent)
    agent.save(tmp_path / "agent.zip")
    with pytest.raises(hz.InputError, match="features extractor"):
        hz.load_network(tmp_path / "agent.zip")


def test_an_agent_that_was_loaded_without_its_normaliser_is_refused(tmp_path):
    make.AGENTS["ppo-normalised"]().save(tmp_path / "agent.zip")
    with pytest.raises(hz.InputError, match="trained behind a VecNormalize"):
        hz.load_network(sb3.PPO.load(tmp_path / "agent.zip", device="cpu"))


def test_a_shield_far_from_the_test_points_is_refused():
    class Shielded(sb3.PPO):
        def predict(self, observation, **options):
            action, state = super().predict(observation, **options)
            return action * (observation.max() < 1e6), state

    with pytest.raises(hz.InputError, match="`predict` of its own"):
        hz.load_network(Shielded("MlpPolicy", make.Task(), device="cpu"))


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: VecFrameStack(make.normalised(make.Task()), 2), "VecFrameStack stands between"),
        (lambda: gymnasium.wrappers.NormalizeObservation(make.Task()), "NormalizeObservation"),
        (lambda: make.Task(gymnasium.spaces.MultiDiscrete([2, 2])), "is a MultiDiscrete"),
    ],
)
def test_other_environments_are_refused(env, message):
    with pytest.raises(hz.InputError, match=message):
        hz.load_network(sb3.PPO("MlpPolicy", env(), device="cpu"))
