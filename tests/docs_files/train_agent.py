"""Train the agent that docs/guides/agent.md starts from. Needs stable-baselines3."""

from pathlib import Path

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

if __name__ == "__main__":
    folder = Path(__file__).parent / "agent"
    env = VecNormalize(make_vec_env("CartPole-v1", n_envs=8, seed=0))
    options = {"n_steps": 64, "batch_size": 256, "learning_rate": 0.005}
    agent = PPO("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0, **options).learn(30_000)
    agent.save(folder / "agent.zip", exclude=["lr_schedule", "clip_range"])
    env.save(str(folder / "vecnormalize.pkl"))
