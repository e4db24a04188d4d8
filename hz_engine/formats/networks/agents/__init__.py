"""Agents of Stable-Baselines3, read as their deterministic `predict`."""
