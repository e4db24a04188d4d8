"""Questions to the sets themselves.

`python -m benchmarks.questions NUMBER TOOL SECONDS [FOLDER]` answers one, and prints JSON. The tool
`alone` gets a copy of the set that has only its matrices, so that all work falls to the backend.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hz_engine as hz
from benchmarks.models import SQUARE, bare, he_network
from hz_engine import HybridZonotope, Problem

#: Asks a set within a time limit, and returns numbers that any right answer has too.
Ask = Callable[[HybridZonotope, float], Any]


class Question(NamedTuple):
    words: str
    #: The option that names the folder of its problem, and that problem.
    source: tuple[str, str] | None
    make: Callable[[Any], HybridZonotope]
    ask: Ask


def system(p: Problem, noise: float) -> hz.ClosedLoop:
    if not noise:
        return p.system
    return hz.ClosedLoop(p.system.plant, p.system.controller, process_noise=noise * SQUARE)


def backward(p: Problem, step: int, noise: float = 0.0) -> HybridZonotope:
    return hz.backward_sets(system(p, noise), p.unsafe, p.domain, step)[step]


def forward(p: Problem, step: int, noise: float = 0.0) -> HybridZonotope:
    return hz.forward_sets(system(p, noise), p.initial, step)[step]


def outputs(_: None, inputs: int, depth: int) -> HybridZonotope:
    """Return the outputs over a cube of a seeded network with He's weights, 20 neurons wide."""
    network = he_network([inputs, *[20] * depth, 1])
    return hz.graph(network, HybridZonotope.from_box([-1] * inputs, [1] * inputs))


def box(Z: HybridZonotope, limit: float) -> Any:
    return Z.bounding_box(time_limit=limit)


def area(Z: HybridZonotope, limit: float) -> Any:
    return Z.volume(time_limit=limit, limit=10**6)


def point(Z: HybridZonotope, limit: float) -> Any:
    assert Z.find_point(time_limit=limit) is not None
    return []


def distance(Z: HybridZonotope, limit: float) -> Any:
    return np.abs(Z.nearest_point([1.5, 1.5], time_limit=limit) - 1.5).max()


def highest(Z: HybridZonotope, limit: float) -> Any:
    return Z.support(np.eye(Z.dim)[-1], time_limit=limit)


def first_state(Z: HybridZonotope, limit: float, gap: float) -> Any:
    found = Z.support_interval(np.eye(Z.dim)[0], gap, time_limit=limit)
    if not found.upper - found.lower <= gap:
        raise hz.UndecidedError
    return []


def posed(question: Question, folder: str | None) -> tuple[HybridZonotope, Ask]:
    if question.source is None:
        return question.make(None), question.ask
    assert folder is not None
    p = hz.load_problem(Path(folder) / f"{question.source[1]}.toml")
    if question.ask is not first_state:
        return question.make(p), question.ask
    ends = hz.simulate(p.system, p.initial, p.horizon, runs=5000).states[:, -1, 0]
    return question.make(p), partial(first_state, gap=np.ptp(ends) / 20)


def _of(problem: str, words: str, make: Any, ask: Any, option: str = "problems") -> Question:
    return Question(f"{problem.removesuffix('-miss')}: {words}", (option, problem), make, ask)


def _blurred(p: Problem) -> HybridZonotope:
    return backward(p, 20) + 0.1 * SQUARE


def _paired(p: Problem) -> HybridZonotope:
    return backward(p, 20).cartesian_product(backward(p, 5))


QUESTIONS = [
    *(
        _of(problem, f"box of P{t}", partial(backward, step=t), box)
        for problem, t in [
            ("quadrotor", 1),
            ("quadrotor-avoid", 1),
            ("quadrotor-avoid", 2),
            ("quadrotor-avoid-128", 1),
            ("ground-robot-4d-miss", 3),
            ("ground-robot-4d-miss", 4),
        ]
    ),
    _of("quadrotor-avoid", "a point of P3", partial(backward, step=3), point),
    *(
        _of("double-integrator", f"{words}{t} with noise", partial(sets, step=t, noise=0.05), ask)
        for words, sets, ask in [("area of P", backward, area), ("box of R", forward, box)]
        for t in (5, 8)
    ),
    _of("pendulum", "box of P20 plus a square", _blurred, box),
    _of("pendulum", "area of P20 plus a square", _blurred, area),
    _of("pendulum", "a point of P20 × P5", _paired, point),
    _of("pendulum", "distance to P20, in the ∞-norm", partial(backward, step=20), distance),
    *(
        _of(name, f"greatest x₀ in R{t}, to 5%", partial(forward, step=t), first_state, "scale")
        for name, t in [("cart-pole-miss", 60), ("masses-8-miss", 20)]
    ),
    *(
        Question(
            f"network of {n} inputs and {depth} × 20 neurons: greatest output",
            None,
            partial(outputs, inputs=n, depth=depth),
            highest,
        )
        for n, depth in [(2, 100), (5, 10), (10, 4)]
    ),
]


def main(number: str, tool: str, seconds: str, folder: str | None = None) -> None:
    Z, ask = posed(QUESTIONS[int(number)], folder)
    Z, started = bare(Z) if tool == "alone" else Z, time.perf_counter()
    try:
        answer = np.ravel(ask(Z, float(seconds))).tolist()
    except (hz.UndecidedError, hz.LimitError):
        answer = None
    print(json.dumps({"answer": answer, "seconds": time.perf_counter() - started}))


if __name__ == "__main__":
    main(*sys.argv[1:])
