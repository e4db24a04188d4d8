"""Reading a problem file. Every key that is not named here is refused."""

import math
import re
import tomllib
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hz_check.guessing.points import likely_points
from hz_check.guessing.simplex import maximise
from hz_check.trusted.claim import (
    Affine,
    Bounded,
    Claim,
    Clip,
    Floats,
    Target,
    UnreadableError,
    append,
    box_faces,
    outside,
)
from hz_check.trusted.files import matrix, numbers, reading, table, text, vector, whole
from hz_check.trusted.kernel import Enclosure
from hz_check.trusted.network import Model

#: Given a network's file and the outputs that are chosen from it, it returns the model.
Models = Callable[[Path, Any], Model]

#: Keys of [plant] that only name things.
_NAMES = "states inputs units let"


class _Set(NamedTuple):
    """The points of `base`, or the `mixture` of each if there is one."""

    base: Bounded
    mixture: Floats | None


class _Step:
    """The operations of a step so far, and the sets of the noise that they take."""

    def __init__(self) -> None:
        self.operations: list[Affine | Clip] = []
        self._noises: list[_Set] = []
        self._users: list[list[tuple[Floats, int]]] = []

    def affine(self, terms: list[tuple[Floats, int]], bias: Floats) -> int:
        return append(self.operations, Affine(terms, bias))

    def noise(self, given: dict[str, Any], name: str, size: int) -> int:
        """Return a value that is in the table's noise set. A union counts as its bounding box."""
        members = [_bounded(each, name, size) for each in _members(given["noise"], name)]
        # An empty set of noise would contradict every target, also those of step 0.
        if not all(each.mixture is not None or _has_a_point(each.base) for each in members):
            raise UnreadableError(f"no point was found in {name}; certificates need one")
        if len(members) > 1:
            lower = [s.base.lower if s.mixture is None else s.mixture.min(axis=1) for s in members]
            upper = [s.base.upper if s.mixture is None else s.mixture.max(axis=1) for s in members]
            box = Bounded(np.min(lower, axis=0), np.max(upper, axis=0), np.empty((0, 1 + size)))
            members = [_Set(box, None)]
        self._noises.append(members[0])
        self._users.append([])
        return self.affine(self._users[-1], np.zeros(size))

    def all_noise(self) -> Bounded:
        """Set the noises side by side in value 1, and give each of their values its part."""
        bases = [each.base for each in self._noises]
        lower = np.concatenate([[], *(each.lower for each in bases)])
        upper = np.concatenate([[], *(each.upper for each in bases)])
        faces, first = [np.empty((0, 1 + len(lower)))], 0
        for (base, mixture), terms in zip(self._noises, self._users, strict=True):
            part = np.eye(len(base.lower), len(lower), first)
            terms.append((part if mixture is None else mixture @ part, 1))
            faces.append(np.hstack([base.faces[:, :1], base.faces[:, 1:] @ part]))
            first += len(part)
        return Bounded(lower, upper, np.vstack(faces))


def read_problem(path: Path, models: Models) -> list[Claim]:
    """Return a claim for each member of the initial set."""

    def network(given: dict[str, Any]) -> Model:
        if not isinstance(name := given["network"], str):
            raise UnreadableError("`network` is not the name of one file")
        file = path.parent / name
        file = file if file.exists() else path.parent / name.replace("\\", "/")
        return models(file, given.get("outputs"))

    with reading(path):
        source = text(path)
        # Reading a key takes time that grows with the square of its parts.
        if any(part.count(".") > 1000 for part in re.split(r"[,\n]", source)):
            raise UnreadableError("a key has too many parts")
        top = tomllib.loads(source)
        table(top, "the file", "horizon plant sets", "steps between_samples controller")
        if top.get("between_samples", False) is not False:
            raise UnreadableError("certificates do not cover `between_samples`")
        sets = table(top["sets"], "[sets]", "initial", "domain unsafe target safe goal")
        step = _Step()
        n = (_learned if "network" in top["plant"] else _linear)(top, step, network)
        noise, claims = step.all_noise(), []
        for member in _members(sets["initial"], "initial"):
            start, mixture = _bounded(member, "initial", n)
            within = None if mixture is not None else _faces(member, "initial", n)
            claims.append(Claim(step.operations, noise, start, _targets(top, n, within), mixture))
        return claims


def _learned(top: dict[str, Any], step: _Step, network: Callable[[Any], Model]) -> int:
    plant = table(top["plant"], "[plant]", "network", f"variable outputs noise {_NAMES}")
    if "controller" in top:
        raise UnreadableError("certificates do not cover a plant's `network` with a [controller]")
    model = network(plant)
    output, n = model.apply(step.operations, 0)
    if n != model.n_inputs:
        raise UnreadableError("the plant's network has more or fewer outputs than inputs")
    values = [output, step.noise(plant, "plant.noise", n)] if "noise" in plant else [output]
    step.affine([(np.ones(n), each) for each in values], np.zeros(n))
    return n


def _linear(top: dict[str, Any], step: _Step, network: Callable[[Any], Model]) -> int:
    plant = table(top["plant"], "[plant]", "A B", f"c E dt noise {_NAMES}")
    n = len(np.atleast_2d(numbers(plant["A"], "A")))
    A, B = matrix(plant["A"], "A", n, n), matrix(plant["B"], "B", n, None)
    c = vector(plant.get("c", 0), "c", n)
    E = matrix(plant["E"], "E", n, None) if "E" in plant else np.eye(n)
    if "dt" in plant:
        A, (B, c, held) = _sampled(A, [B, c[:, None], E], vector(plant["dt"], "dt", 1)[0])
        c, E = c[:, 0], held if "E" in plant else E
    terms = [(E, step.noise(plant, "plant.noise", E.shape[1]))] if "noise" in plant else []
    keys = "variable outputs saturation C d scale shift noise"
    controller = table(top.get("controller", {}), "[controller]", "network", keys)
    u = _controller(controller, step, network(controller), *B.shape)
    step.affine([(A, 0), (B, u), *terms], c)
    return n


def _controller(given: dict[str, Any], step: _Step, model: Model, n: int, m: int) -> int:
    """Return the value sat(scale · network(C x + d + v) + shift)."""
    p, seen = model.n_inputs, 0
    if "C" not in given and p != n:
        raise UnreadableError(f"the network has {p} inputs, and the plant {n} states")
    if given.keys() & {"C", "d", "noise"}:
        terms = [(matrix(given["C"], "C", p, n) if "C" in given else np.ones(n), 0)]
        terms += (
            [(np.ones(p), step.noise(given, "controller.noise", p))] if "noise" in given else []
        )
        seen = step.affine(terms, vector(given.get("d", 0), "d", p))
    u, size = model.apply(step.operations, seen)
    if size != m:
        raise UnreadableError(f"the network has {size} outputs, and the plant {m} inputs")
    if given.keys() & {"scale", "shift"}:
        scale = vector(given.get("scale", 1), "scale", m)
        u = step.affine([(scale, u)], vector(given.get("shift", 0), "shift", m))
    if "saturation" not in given:
        return u
    if not isinstance(limits := given["saturation"], dict):
        pair = numbers(limits, "saturation", infinite=True)
        if pair.ndim and (pair.shape != (2,) or (m == 2 and pair[0] >= 0)):
            raise UnreadableError("the meaning of `saturation` is not clear")
        lower, upper = pair.tolist() if pair.ndim else (-limits, limits)
        limits = {"lower": lower, "upper": upper}
    table(limits, "saturation", "", "lower upper")
    return append(step.operations, Clip(u, *_box(limits, "saturation", m)))


def _sampled(A: Floats, inputs: list[Floats], dt: float) -> tuple[Floats, list[Floats]]:
    """Return exp(A dt), and the integral of exp(A t) up to dt times each of the inputs.

    The series is summed in integers of 1,400 binary places, for dt / 2¹⁶, and is then squared. That
    is within 1e-250, so the one error that counts is the last rounding to float64.
    """
    top, n, one = np.hstack([A, *inputs]), len(A), 1 << 1400
    if not 0 < dt * np.abs(A).sum(axis=1).max() + dt <= 100 or n > 40 or np.abs(top).max() > 1e30:
        raise UnreadableError("`dt` needs to be positive, ‖A‖ dt + dt ≤ 100, and at most 40 states")
    term = np.array([[int(Fraction(x) * Fraction(dt) * one) >> 16 for x in row] for row in top])
    small, total = (term := term.astype(object))[:, :n], term
    for k in range(2, 120):
        term = (small @ term >> 1400) // k
        total = total + term
    # `total` is the top of exp(M) − I, where M has zeros below `top`.
    for _ in range(16):
        total = 2 * total + (total[:, :n] @ total >> 1400)
    total[range(n), range(n)] += one
    ends = np.cumsum([n] + [each.shape[1] for each in inputs])
    flow, *held = np.hsplit((total / one).astype(np.float64), ends[:-1])
    return flow, held


def _targets(top: dict[str, Any], n: int, within: Floats | None) -> list[Target]:
    """`within` holds the states of step 0, which may so touch the edge of a safe set."""

    def end(value: Any) -> float:
        return math.inf if value == math.inf else whole(value, "the last step")

    def union(key: str) -> list[Floats]:
        return [_faces(each, key, n) for each in _members(sets[key], key)] if key in sets else []

    sets, horizon = top["sets"], end(top["horizon"])
    first, last = top.get("steps", (0, horizon))
    first, last = whole(first, "the first step"), end(last)
    if not first <= last <= horizon or ("goal" in sets and horizon == math.inf):
        raise UnreadableError("`steps` or `goal` is not within the horizon")
    if not sets.keys() & {"unsafe", "target", "safe", "goal"}:
        raise UnreadableError("[sets] needs `unsafe`, `safe` or `goal`")
    targets = [Target(faces, first, last) for faces in union("unsafe") + union("target")]
    for key, since, until in ("safe", first, last), ("goal", horizon, horizon):
        if key in sets and since == 0:
            targets += [Target(faces, 0, 0) for faces in outside(union(key), within)]
        if key in sets and until > 0:
            targets += [Target(faces, int(max(since, 1)), until) for faces in outside(union(key))]
    return targets


def _members(value: Any, name: str) -> list[Any]:
    if value == [] or value == {}:
        raise UnreadableError(f"{name} holds no set")
    return value if isinstance(value, list) else [value]


def _box(given: dict[str, Any], name: str, n: int) -> tuple[Floats, Floats]:
    lower = vector(given.get("lower", -math.inf), f"{name}.lower", n, infinite=True)
    upper = vector(given.get("upper", math.inf), f"{name}.upper", n, infinite=True)
    if (lower > upper).any() or (lower == np.inf).any() or (upper == -np.inf).any():
        raise UnreadableError(f"{name} has limits that are out of order")
    return lower, upper


def _slanted(given: Any, name: str, n: int) -> Floats:
    table(given, name, "", "lower upper H h")
    if not given or ("lower" in given) != ("upper" in given) or ("H" in given) != ("h" in given):
        raise UnreadableError(f"{name} needs both `lower` and `upper`, or both `H` and `h`")
    if "H" not in given:
        return np.empty((0, 1 + n))
    H = matrix(given["H"], f"{name}.H", None, n)
    return np.column_stack([-vector(given["h"], f"{name}.h", len(H)), H])


def _faces(given: Any, name: str, n: int) -> Floats:
    slanted = _slanted(given, name, n)
    faces = np.vstack([box_faces(*_box(given, name, n)), slanted])
    return faces if len(faces) else np.zeros((1, 1 + n))


def _bounded(given: Any, name: str, n: int) -> _Set:
    if isinstance(given, dict) and given.keys() == {"vertices"}:
        vertices = matrix(given["vertices"], f"{name}.vertices", None, n)
        ones = np.ones(len(vertices))
        return _Set(Bounded(0 * ones, ones, np.array([[-1, *ones], [1, *-ones]])), vertices.T)
    slanted, (lower, upper) = _slanted(given, name, n), _box(given, name, n)
    if not np.isfinite([lower, upper]).all():
        least, most = _extent(_faces(given, name, n), name)
        lower, upper = np.maximum(lower, least), np.minimum(upper, most)
    return _Set(Bounded(lower, upper, slanted), None)


def _has_a_point(given: Bounded) -> bool:
    """Try a few guesses in exact arithmetic."""
    faces = [list(map(Fraction, face)) for face in given.faces]
    return any(
        all(
            c + sum(a * Fraction(x) for a, x in zip(normal, point, strict=True)) <= 0
            for c, *normal in faces
        )
        for point in (each.clip(given.lower, given.upper) for each in likely_points(*given))
    )


@np.errstate(all="ignore")
def _extent(faces: Floats, name: str) -> tuple[Floats, Floats]:
    """Return a box around a polytope.

    If it had a point x whose largest entry is M ≥ R, then (1, x) / M would be within the faces
    taken as a cone, with its first entry at most 1 / R and another at ±1. Duality rules that out.
    """
    n = faces.shape[1] - 1
    cone, signs = np.insert(faces, 0, 0, axis=1)[None], np.vstack([-np.eye(n), np.eye(n)])
    for radius in 16.0 ** np.arange(13):
        lower, upper = np.array([[0] + [-1.0] * n]), np.array([[1 / radius] + [1.0] * n])
        enclosure, rows = Enclosure(lower, upper, cone), np.pad(signs, ((0, 0), (2, 0)))[None]
        guess = maximise(rows[:, :, 1:], np.ones((1, 2 * n), np.bool_), cone, lower, upper)
        if (enclosure.maximum(enclosure.exact(rows), guess.multipliers) < 1).all():
            return np.full(n, -radius), np.full(n, radius)
    raise UnreadableError(f"{name} is not shown to be bounded; give it `lower` and `upper`")
