"""Loops of size 1, each with its own simulation and with its counterpart in the user's units."""

from dataclasses import dataclass

import numpy as np

import hz_engine as hz


@dataclass(frozen=True)
class Discrete:
    """z⁺ = A z + c + B relu(W z + b) + bend sin(z₀) + w."""

    A: np.ndarray
    c: np.ndarray
    B: np.ndarray
    W: np.ndarray
    b: np.ndarray
    bend: np.ndarray
    #: The shares of a period at which the simulation looks.
    instants = np.ones(1)

    @classmethod
    def drawn(cls, random, dim, *, curved):
        turn = np.linalg.qr(random.normal(size=(dim, dim)))[0]
        A = random.uniform(0.3, 1.1) * (0.6 * np.eye(dim) + 0.4 * turn)
        shapes = dim, (dim, 2), (2, dim), 2, dim
        c, B, W, b, bend = (0.3 * random.normal(size=each) for each in shapes)
        return cls(A, c, B, 3 * W, b, bend * curved)

    def after(self, z, w, share=1.0):
        pushes = np.maximum(z @ self.W.T + self.b, 0) @ self.B.T
        return z @ self.A.T + self.c + pushes + self.bend * np.sin(z[..., :1]) + w

    def loop(self, units, noise):
        s, o = units.scale, units.origin
        policy = hz.Network([self.W / s, np.eye(2)], [self.b - self.W @ (o / s), np.zeros(2)])
        A, B = s[:, None] * self.A / s, s[:, None] * self.B
        c = o + s * self.c - A @ o
        if not self.bend.any():
            return hz.ClosedLoop(hz.LinearPlant(A, B, c), policy, process_noise=noise)

        def following(x, u, w=0):
            return A @ x + B @ u + c + s * self.bend * np.sin((x[0] - o[0]) / s[0]) + w

        plant = hz.NonlinearPlant(s.size, 2, next=following, disturbances=s.size * bool(noise))
        return hz.ClosedLoop(plant, policy, process_noise=noise)


@dataclass(frozen=True)
class Flowing:
    """z′ = velocity + kick δ(z₀ − place) + w, where δ is a narrow triangle of area 1."""

    velocity: np.ndarray
    kick: np.ndarray
    place: float
    width: float
    instants = np.linspace(0, 1, 501)[1:]

    @classmethod
    def drawn(cls, random, dim):
        velocity, kick = 0.3 * random.normal(size=dim), 0.5 * random.normal(size=dim)
        velocity[0], kick[0] = 1, 0
        return cls(velocity, kick, random.uniform(0.6, 0.9), random.choice([0.2, 0.05, 0.01]))

    def after(self, z, w, share=1.0):
        def area(x):
            x = ((x - self.place) / self.width).clip(-1, 1)
            return x - x * np.abs(x) / 2

        speed = self.velocity + w
        end = z + speed * share
        return end + self.kick * (area(end[..., :1]) - area(z[..., :1])) / speed[..., :1]

    def loop(self, units, noise):
        s, o = units.scale, units.origin

        def rates(x, u, w=0):
            away = np.abs((x[0] - o[0]) / s[0] - self.place) / self.width
            return s * (self.velocity + self.kick * np.maximum(0, 1 - away) / self.width) + w

        plant = hz.NonlinearPlant(
            s.size, 1, derivative=rates, dt=1, disturbances=s.size * bool(noise)
        )
        return hz.ClosedLoop(plant, hz.Network([np.zeros((1, s.size))], [[0]]), process_noise=noise)
