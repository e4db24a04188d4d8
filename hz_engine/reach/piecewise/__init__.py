"""Smooth maps as piecewise-linear ones plus a bounded error, which hybrid zonotopes can hold."""
