"""Random descriptions that aim at ties, since random floats never touch and are never flat.

Each set is drawn with landmarks: points at or near its corners, computed in float64. Later faces
and kinks are put through them, so that they touch the set exactly or miss it by a rounding error.
"""

import math
from collections.abc import Sequence
from itertools import product
from random import Random
from typing import Any, Final, NamedTuple, TypeVar

import numpy as np

from hz_engine.numerics.arrays import Floats
from hz_engine.testing.descriptions import Described, Description

_Value = TypeVar("_Value")

# In every list of choices the plainest comes first, since Hypothesis shrinks toward it.
_NUMBERS: Final = (0.0, 1.0, -1.0, 0.1, 0.5, -0.1, 0.2, 0.3, -0.3, 0.7, -0.5, -0.9, 1.1, 2.0)
_WIDTHS: Final = (1.0, 0.0, 0.1, 0.2, 0.5, 0.7, 2.0, 0.0, 1.0, 0.3, 1e-9)
_OFFSETS: Final = (*[0.0] * 9, 5.0, 1000.1, -1e6)
_NUDGES: Final = (*[0.0] * 8, 0.1, -0.1, 0.3, -0.3, 1e-9, -1e-9, 1e-4, -1e-4)
#: Activations as [lower, upper, slope]: ReLU, leaky ReLU, hard tanh and the absolute value.
_KINKS: Final = (*[[0.0, None, 0.0]] * 5, [0.0, None, 0.1], [-1.0, 1.0, 0.0], [0.0, None, -1.0])
_SATURATIONS: Final = ([None, None], [0.0, 1.0], [-1.0, 1.0], [-0.1, 0.3], [None, 0.0])
_ENCODINGS: Final = ("compact", "compact", "paper")


class _Drawn(NamedTuple):
    description: Description
    landmarks: Floats


def tied_set(random: Random, dim: int) -> Described:
    """Draw a set, made by up to two operations."""
    ties = _Ties(random)
    return Described(ties.set(dim, ties.pick([0, 1, 1, 1, 1, 2])).description)


def tied_pair(random: Random, dim: int) -> tuple[Described, Described]:
    """Draw two sets that often share corners, or of which one holds the other."""
    ties = _Ties(random)
    first = ties.set(dim, ties.pick([0, 1]))
    return Described(first.description), Described(ties.beside(first.landmarks).description)


def tied_reduction(random: Random, dim: int) -> tuple[Described, Described]:
    """Draw a set, and what `simplified`, `outer`, `inner` or a budget of binaries makes of it."""
    Z, reduced = _Ties(random).reduction(dim)
    return Described(Z), Described(reduced)


def tied_problem(random: Random, dim: int) -> Described:
    """Draw a loop of up to three steps, whose trajectories graze an unsafe, safe or goal set."""
    return Described(_Ties(random).problem(dim))


class _Ties:
    def __init__(self, random: Random) -> None:
        self._random = random
        self._offset = self.pick(_OFFSETS)

    def pick(self, choices: Sequence[_Value]) -> _Value:
        return choices[self._random.randrange(len(choices))]

    def set(self, dim: int, depth: int) -> _Drawn:
        if not depth:
            return self._constructed(self._numbers(dim) + self._offset)
        kinds = ["cut", "intersection", "union", "map", "shift", "sum", "slice", "bare", "cut"]
        kinds += ["sharp"]
        kinds += ["product", "graph", "graph"] * (dim > 1) + ["project"] * (dim < 3)
        kinds += ["forward", "backward", "backward"] * (depth == 1)
        kind = self.pick(kinds)
        if kind in ("map", "project", "product", "graph"):
            return self._resized(kind, dim, depth)
        Z, marks = self.set(dim, depth - 1)
        if kind in ("forward", "backward"):
            return self._reached(kind, _Drawn(Z, marks))
        if kind == "cut":
            return _Drawn(("intersection", Z, self._polyhedron(marks)), marks)
        if kind in ("intersection", "union", "sharp"):
            W, more = self.beside(marks)
            return _Drawn(
                (kind, Z, W), marks if kind == "intersection" else np.vstack([marks, more])
            )
        if kind == "shift":
            v = self._numbers(dim) - self.pick([0.0, self._offset])
            return _Drawn((kind, Z, v.tolist()), marks + v)
        if kind == "sum":
            W, more = self._constructed(self._numbers(dim))
            return _Drawn((kind, Z, W), _sums(marks, more))
        if kind == "slice":
            axis, mark = self.pick(range(dim)), self._one(marks)
            return _Drawn((kind, Z, [axis], [float(mark[axis])]), mark[None])
        return _Drawn((kind, Z), marks)

    def beside(self, marks: Floats) -> _Drawn:
        """Draw a set that meets these points in a corner, a face, or all of them."""
        kind = self.pick(["around", "corner", "against", "hull", "corner"])
        lower, upper = marks.min(axis=0), marks.max(axis=0)
        if kind == "corner":
            return self._constructed(self._one(marks))
        if kind == "hull":
            points = np.array([self._one(marks) for _ in range(lower.size + 2)])
            return _Drawn(("vertices", points.tolist()), points)
        if kind == "against":
            axis = self.pick(range(lower.size))
            lower[axis] = upper[axis] + self.pick(_NUDGES)
            upper[axis] = lower[axis] + self.pick(_WIDTHS)
            return _box(lower, upper)
        room = self.pick([0.0, 0.0, 0.1, 1.0])
        return _box(lower - room, upper + room)

    def reduction(self, dim: int) -> tuple[Description, Description]:
        kind = self.pick(["simplified", "outer", "inner", "outer", *["budgeted"] * (dim > 1)])
        binaries = self.pick([0, 1, 2])
        if kind == "budgeted":
            Z = self._resized("graph", dim, 1).description
            return Z, (kind, *Z[1:], binaries)
        Z, marks = self.set(dim, self.pick([0, 1, 1]))
        if self.pick([True, False, True]):
            Z = ("union", Z, self.beside(marks).description)
        if kind == "outer":
            return Z, (kind, Z, binaries, self.pick([None, dim, 2 * dim, 9]))
        return Z, (kind, Z, binaries) if kind == "inner" else (kind, Z)

    def problem(self, dim: int) -> Description:
        initial, marks = self.set(dim, self.pick([0, 0, 0, 1]))
        horizon = self.pick([1, 1, 2, 2, 3][: 6 - dim])
        loop, visited = self._loop(marks, horizon)
        role = self.pick(["unsafe", "unsafe", "unsafe", "safe", "goal"])
        first = 0 if role == "goal" else self.pick([horizon, 0, 1])
        marks = visited[-1] if role == "goal" else np.vstack(visited[first:])
        sets = [self._region(marks) for _ in range(self.pick([1, 1, 1, 2]))]
        return ("problem", loop, first, horizon, initial, role, sets)

    def _numbers(self, *shape: int) -> Floats:
        return np.array([self.pick(_NUMBERS) for _ in range(math.prod(shape))]).reshape(shape)

    def _one(self, rows: Floats) -> Floats:
        row: Floats = rows[self.pick(range(len(rows)))]
        return row

    def _constructed(self, corner: Floats) -> _Drawn:
        """Draw a set by one constructor, with this point in it."""
        dim = corner.size
        kind = self.pick(["box", "vertices", "zonotope", "halfspaces", "box", "matrices"])
        if kind == "box":
            return _box(corner, corner + [self.pick(_WIDTHS) for _ in range(dim)])
        if kind == "vertices":
            edges = self._generators(dim, self.pick([dim, dim + 1, 1])).T
            points = np.vstack([corner, corner + edges])
            return _Drawn((kind, points.tolist()), points)
        if kind == "zonotope":
            G = self._generators(dim, self.pick([dim, 1, min(dim + 1, 3)]))
            return _Drawn((kind, G.tolist(), corner.tolist()), _signs(G.shape[1]) @ G.T + corner)
        return self._polytope(corner) if kind == "halfspaces" else self._matrices(corner)

    def _generators(self, dim: int, count: int) -> Floats:
        """Draw columns that often span less than the space, exactly or but for rounding."""
        G, flat = self._numbers(dim, count), self.pick(["no", "no", "level", "tilted"])
        if flat != "no" and dim > 1:
            G[-1] = 0.0 if flat == "level" else self._numbers(dim - 1) @ G[:-1]
        return G

    def _polytope(self, corner: Floats) -> _Drawn:
        dim = corner.size
        if dim == 2 and self.pick([False, True]):
            # Some of these normals have an entry of 6e-17 in place of 0.
            count = self.pick([4, 3, 6, 8])
            angles = np.arange(count) * 2 * np.pi / count
            H = np.column_stack([np.cos(angles), np.sin(angles)])
            return _Drawn(("halfspaces", H.tolist(), (H @ corner + 1).tolist()), corner + H)
        marks = np.vstack([corner, corner + np.diag([self.pick(_WIDTHS) for _ in range(dim)])])
        slant = [self.pick([1.0, 0.1, 0.3, 3.0]) for _ in range(dim)]
        H = np.vstack([-np.eye(dim), slant, self._numbers(self.pick([0, 1, 2]), dim)])
        return _Drawn(("halfspaces", H.tolist(), (marks @ H.T).max(axis=0).tolist()), marks)

    def _matrices(self, corner: Floats) -> _Drawn:
        continuous, binary = self.pick([2, 1, 3]), self.pick([1, 0, 2])
        G = self._generators(corner.size, continuous + binary)
        A = self._numbers(self.pick([1, 1, 2]), continuous + binary)
        factors = [self.pick([1.0, -1.0, 0.0, 0.1]) for _ in range(continuous)]
        factors += [self.pick([1.0, -1.0]) for _ in range(binary)]
        parts = *np.hsplit(G, [continuous]), corner - G @ factors, *np.hsplit(A, [continuous])
        listed = [part.tolist() if part.size else None for part in (*parts, A @ factors)]
        return _Drawn(("matrices", *listed), corner[None])

    def _polyhedron(self, marks: Floats) -> Description:
        """Draw half-spaces that hold all the points, touch them from outside, or go through one."""
        dim, H, h = marks.shape[1], [], []
        for _ in range(self.pick([1, 1, 2])):
            normal = self._one(np.eye(dim)) * self.pick([1.0, -1.0])
            if self.pick([False, True]):
                normal = self._numbers(dim)
            heights = marks @ normal
            height = float(self.pick([heights.max(), heights.min(), self._one(heights)]))
            H.append(normal.tolist())
            h.append(self.pick([height, round(height, 6)]) + self.pick(_NUDGES))
        return ("polyhedron", H, h)

    def _region(self, marks: Floats) -> Description:
        bounded = self.pick([False, True])
        return self.beside(marks).description if bounded else self._polyhedron(marks)

    def _resized(self, kind: str, dim: int, depth: int) -> _Drawn:
        sizes = {"map": [dim, 1, 2, 3], "project": range(dim + 1, 4)}.get(kind, range(1, dim))
        size = self.pick(sizes)
        Z, marks = self.set(size, depth - 1)
        if kind == "map":
            M = self._generators(dim, size)
            return _Drawn((kind, M.tolist(), Z), marks @ M.T)
        if kind == "project":
            first = self.pick(range(size))
            dims = [(first + k) % size for k in range(dim)]
            return _Drawn((kind, Z, dims), marks[:, dims])
        if kind == "product":
            W, more = self.set(dim - size, 0)
            return _Drawn((kind, Z, W), np.array([[*p, *q] for p, q in product(marks, more)]))
        network = self._network(marks, np.zeros(dim - size))
        outputs = Described(network).build()(marks)
        return _Drawn((kind, network, Z, self.pick(_ENCODINGS)), np.hstack([marks, outputs]))

    def _reached(self, kind: str, start: _Drawn) -> _Drawn:
        Z, marks = start
        steps = self.pick([1, 1, 2] if marks.shape[1] < 3 else [1])
        loop, visited = self._loop(marks, steps)
        encoding = self.pick(_ENCODINGS)
        if kind == "forward":
            return _Drawn((kind, loop, Z, steps, encoding), visited[-1])
        return _Drawn((kind, loop, self._region(visited[-1]), Z, steps, encoding), marks)

    def _network(self, marks: Floats, output: Floats) -> Description:
        """Draw a network with kinks at the points, and with a value near `output` at one."""
        weights, biases, kinks = [], [], []
        for width in self.pick([[1], [2], [2], [3], [], [2, 1]]):
            W, b = self._numbers(width, marks.shape[1]), np.zeros(width)
            for k in range(width):
                kind = self.pick(["kink", "kink", "near", "repeated", "dead"])
                b[k] = -W[k] @ self._one(marks) + (kind == "near") * self.pick(_NUMBERS)
                if kind == "repeated" and k:
                    factor = self.pick([1.0, -1.0, 0.1])
                    W[k], b[k] = factor * W[0], factor * b[0]
                elif kind == "dead":
                    b[k] = -(marks @ W[k]).max() - self.pick([0.0, 1.0])
            weights.append(W.tolist())
            biases.append(b.tolist())
            kinks.append(self.pick(_KINKS))
            layer = ("network", weights[-1:], biases[-1:], kinks[-1:])
            marks = Described(layer).build()(marks)
        W = self._numbers(output.size, marks.shape[1])
        b = output - W @ self._one(marks) + self.pick([0.0, 1.0]) * self._numbers(output.size)
        return ("network", [*weights, W.tolist()], [*biases, b.tolist()], [*kinks, [None, None, 0]])

    def _loop(self, marks: Floats, steps: int) -> tuple[Description, list[Floats]]:
        """Draw a loop, and return with it where it takes the points at each step, 0 included."""
        dim, centre = marks.shape[1], self._one(marks)
        noise = self.pick([None, None, None, None, "process", "sensor"])
        radius = self._one(np.eye(dim)) * self.pick([0.1, 0.5])
        box, ends = _box(-radius * self.pick([1.0, 0.0]), radius)
        parts: list[Any]
        if noise != "sensor" and self.pick([False, False, True]):
            parts = ["learned", self._network(marks, centre), box if noise else None]
        else:
            A = np.eye(dim) if self.pick([True, False]) else self._numbers(dim, dim)
            B = self._numbers(dim, 1)
            c = centre - A @ centre if self._offset else np.zeros(dim)
            if self.pick([False, True]):
                # The last state is the input itself, so it rests where the saturation does.
                A[-1], B[-1], c[-1] = 0.0, 1.0, 0.0
            parts = ["controlled", A.tolist(), B.tolist(), c.tolist()]
            parts += [self._network(marks, np.zeros(1)), self.pick(_SATURATIONS)]
            parts += [box if noise == name else None for name in ("process", "sensor")]
        loop, visited = Described(tuple(parts)).build(), [marks]
        for _ in range(steps):
            values = [{f"{noise}_noise": end} for end in ends] if noise else [{}]
            visited.append(np.vstack([loop.step(visited[-1], **each) for each in values]))
        return tuple(parts), visited


def _box(lower: Floats, upper: Floats) -> _Drawn:
    corners = product(*(sorted({*ends}) for ends in zip(lower, upper, strict=True)))
    return _Drawn(("box", lower.tolist(), upper.tolist()), np.array(list(corners)))


def _signs(count: int) -> Floats:
    return np.array(list(product([-1.0, 1.0], repeat=count)))


def _sums(first: Floats, second: Floats) -> Floats:
    sums: Floats = (first[:, None] + second).reshape(-1, first.shape[1])
    return sums
