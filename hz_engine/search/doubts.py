"""Why a very small box of starts could not be decided, in words that are true of its loop."""

from collections.abc import Iterator

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.graphs.expressions import Function
from hz_engine.numerics.arrays import Floats
from hz_engine.programs.query import Query
from hz_engine.programs.steps import hull
from hz_engine.reach.horizon import Flowpipe, given_noise
from hz_engine.reach.points import PointDomain

#: A simulated run is taken to grow without bound once it is so many times as large as its source.
GROWN = 1e6
#: The operators that a formula does not call by name.
_WORDS = {
    "divide": "a division",
    "reciprocal": "a division",
    "power": "a power",
    "call": "a network",
}


def touching(step: int) -> str:
    return (
        f"step {step} could not be ruled out, even for a very small part of the initial set:"
        " a trajectory may touch the edge of a set or a tie, but none was found that crosses it"
    )


def lost(query: Query, step: int, runs: Floats) -> str:
    """Name what may have ended these runs, or their bounds, by this step."""
    loop, causes = query.dynamics, []
    functions = [
        it for it in (loop.plant, loop.observation, query.measure) if isinstance(it, Function)
    ]
    if names := sorted({name for each in functions for name in _partial(each)}):
        causes.append(f"leave the domain of {' or '.join(names)}")
    if loop.dt is not None:
        causes.append("change too fast to be integrated over one period")
    elif _largest(query, step, runs) > GROWN * max(query.scale, 1.0):
        causes.append("grow past what float64 holds")
    if not causes:
        return (
            f"the bounds on step {step} are too wide to use, even for a very small part of the"
            " initial set, although simulated trajectories stay bounded"
        )
    return (
        f"by step {step} a trajectory may {', or '.join(causes)}; it could not be followed further"
    )


def _partial(function: Function) -> Iterator[str]:
    """Yield the operators that lack a value somewhere."""
    for operator, operands, _ in function.instructions:
        if operator and operator.is_partial([function.instructions[k].constant for k in operands]):
            yield _WORDS.get(operator.name, f"`{operator.name}`")


def _largest(query: Query, step: int, runs: Floats) -> float:
    """Return the largest size of a state up to this step, which is infinite after an overflow."""
    n, domain = hull(query.source).dim, PointDomain(query)
    noise = given_noise(query, runs[:, n:], runs[:, n:])
    pipe = Flowpipe(domain, domain.points(runs[:, :n]), range(step + 1), Deadline(), noise)
    return max(float(np.fmax.reduce(np.abs(pipe.sets.states), None, initial=0.0)) for _ in pipe)
