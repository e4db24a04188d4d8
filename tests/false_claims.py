"""Proofs of false claims. Each claim is broken by a run that is followed in exact arithmetic.

A random loop's extreme run is found with the prover. Just beyond it lies a true claim, with a
proof. Just short of it lie false twins, for which that proof and mutations of it are offered.
"""

import copy
import gzip
import json
import math
from contextlib import suppress
from fractions import Fraction
from itertools import count

import numpy as np

from hz_check.trusted.certificate import Stage
from hz_check.trusted.checking import check_files, read_claims
from hz_check.trusted.claim import RejectedError, UnreadableError
from hz_engine.certificates.stages import chain
from hz_engine.certificates.trees import EnteredError, StuckError, TreeSearch
from hz_engine.certificates.writing import certificate_bytes
from hz_engine.deadline import NEVER
from tests.models import random_layers, save_layers, save_problem

#: How far the run is inside the forbidden set. At 0 it touches, to the last bit.
DEPTHS = 1e-9, 0.0, 1e-9, 1e-12, 1e-9, 1e-6, 1e-2
#: How far the true claim is from the extreme run.
MISS = 1e-9
exact = np.vectorize(Fraction, otypes=[object])


def finished(attempt, work=1500):
    try:
        while work > 0:
            work -= next(attempt)
    except StopIteration as done:
        return done.value
    raise StuckError("it takes too long")


class Loop:
    def __init__(self, seed, folder):
        self.random = random = np.random.default_rng(seed)
        self.folder, n = folder, int(random.integers(1, 4))
        self.layers = random_layers(random, n, *random.integers(2, 6, random.integers(1, 3)), 1)
        self.A, self.B = random.normal(size=(n, n)) / n**0.5, random.normal(size=(n, 1))
        self.horizon, self.normal = int(random.choice([1, 1, 2, 2, 3])), random.normal(size=n)
        self.limit = random.choice([0.3, math.inf])
        self.noisy, self.kind = (
            random.random() < 0.3,
            random.choice(["unsafe", "slab", "safe", "goal"]),
        )
        save_layers(folder / "net.onnx", self.layers)

    def write(self, level):
        """The problem whether normal · x stays below the level at the last step."""
        a, T = self.normal, self.horizon
        sets = {
            "unsafe": {"unsafe": {"H": [-a], "h": [-level]}},
            "slab": {
                "unsafe": {"H": [-a, a], "h": [-level, level + 1], "lower": -1e3, "upper": 1e3}
            },
            "safe": {"safe": {"H": [a], "h": [level]}},
            "goal": {"goal": [{"H": [a], "h": [level]}, {"H": [a], "h": [level - 1]}]},
        }[self.kind]
        plant = {"A": self.A, "B": self.B}
        if self.noisy:
            plant["noise"] = {"lower": -0.05, "upper": 0.1}
        controller = {"network": "net.onnx", "saturation": self.limit}
        problem = {"horizon": T, "steps": [T, T], "plant": plant, "controller": controller}
        sets["initial"] = {"lower": -1, "upper": 1}
        return save_problem(self.folder / "problem.toml", problem | {"sets": sets})

    def claim(self, level):
        return read_claims([self.write(level)], None)[0]

    def value(self, point):
        """Follow a start and its noise in rationals, with none of the checker's code."""
        n = len(self.A)
        x, noise = exact(point[:n]), point[n:].reshape(-1, n)
        assert (abs(point[:n]) <= 1).all() and ((noise >= -0.05) & (noise <= 0.1)).all()
        for step in range(self.horizon):
            u = x
            for k, (W, b) in enumerate(self.layers):
                u = exact(W) @ (np.maximum(u, 0) if k else u) + exact(b)
            u = u if self.limit == math.inf else np.clip(u, *exact([-self.limit, self.limit]))
            x = exact(self.A) @ x + exact(self.B) @ u + (exact(noise[step]) if self.noisy else 0)
        return exact(self.normal) @ x

    def extreme(self):
        """Return the exact value of a run, and the proof that no run exceeds it by `MISS`."""
        best = self.value(np.zeros(len(self.A) * (1 + self.noisy * self.horizon)))
        while True:
            try:
                nodes = finished(TreeSearch(self.claim(float(best) + MISS), NEVER).run())
            except EnteredError as error:
                best = self.value(error.point)
            else:
                return best, [Stage(nodes)]


def mutated(top, random):
    """Return a certificate with a few nodes or numbers changed, most often still well formed."""
    top = copy.deepcopy(top)
    stages = top["proofs"][0]
    for _ in range(random.integers(1, 4)):
        stage = stages[random.integers(len(stages))]
        nodes, scale = stage["nodes"], random.choice([1e-9, 1e-3, 1, 1e150, 1e-320, 1e307])
        node = nodes[k := random.integers(len(nodes))]
        planes = [each[1] for each in nodes if each[0] == "split"]
        plane = planes[random.integers(len(planes))] if planes else None
        match random.integers(9):
            case 0 if plane:
                plane[random.integers(len(plane))] += float(scale * random.normal())
            case 1 if plane:
                factor = float(random.choice([-scale, 0]))
                plane[:] = [float(np.clip(x * factor, -1e308, 1e308)) for x in plane]
            case 2 if plane:
                nodes[k:k] = [["split", list(plane)], ["leaf", 0]]
            case 3:
                nodes[k:k] = [["focus", int(random.integers(4)), 0], ["leaf", 0]]
            case 4:
                normals = random.normal(size=(4, random.integers(1, 4))) * scale
                nodes.insert(k, ["restart", int(random.integers(1, 3)), normals.tolist()])
            case 5 if node[0] in ("leaf", "derive"):
                node[1] = int(random.integers(2))
            case 6 if "faces" in stage:
                stage["faces"][random.integers(len(stage["faces"]))][0] += float(scale)
            case 7 if len(stages) > 1:
                key = random.choice(["step", "steps", "into"])
                stage[key] = (
                    [int(random.integers(len(stages)))]
                    if key == "into"
                    else int(random.integers(4))
                )
            case _:
                nodes[k:k] = [["derive", 0]] * int(random.integers(1, 3))
    return top


def outcome(problem, top, folder):
    (folder / "proof").write_text(json.dumps(top))
    try:
        check_files([problem], folder / "proof")
    except (RejectedError, UnreadableError) as error:
        return "rejected" if isinstance(error, RejectedError) else "unreadable"
    return "accepted"


def trials(seed, folder, each):
    """Yield the depth and the outcome of so many false proofs, for a loop from this seed."""
    for attempt in count():
        with suppress(StuckError), np.errstate(all="ignore"):
            loop = Loop([seed, attempt], folder)
            value, stages = loop.extreme()
            break
    proofs = [stages]
    if loop.horizon > 1 and seed % 3 == 0:
        with suppress(StuckError), np.errstate(all="ignore"):
            proofs.append(finished(chain(loop.claim(float(value) + 0.3), NEVER, 1, 8, 0.01)))
    tops = [json.loads(gzip.decompress(certificate_bytes([proof]))) for proof in proofs]
    assert outcome(loop.write(float(value) + MISS), tops[0], folder) == "accepted"
    for k in range(each):
        depth, top = DEPTHS[k % len(DEPTHS)], tops[k % len(tops)]
        level = float(value) - depth
        # A safe set holds its edge, so the run must be strictly beyond it.
        while level > value or (level == value and loop.kind in ("safe", "goal")):
            level = math.nextafter(level, -math.inf)
        offered = top if k < len(DEPTHS) else mutated(top, loop.random)
        yield depth, outcome(loop.write(level), offered, folder)
