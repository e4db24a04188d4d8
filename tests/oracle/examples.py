"""One example for each seed: a drawn set, pair or problem, and one question about it."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

import hz_engine as hz
from hz_engine.testing import ties
from tests.oracle import judge


@dataclass(frozen=True)
class Example:
    question: str
    #: What was drawn. Its repr is Python that makes it again.
    drawn: object
    ask: Callable[[], object]

    def doubt(self):
        """Return why the engine is undecided, or None if it is right. Raise `Fault` if wrong."""
        try:
            self.ask()
        except hz.UndecidedError as error:
            return str(error)
        return None


def example(seed):
    random = Random(seed)
    dim, share = random.choice([1, 2, 2, 2, 3]), random.random()
    if share < 0.03:
        Z, R = ties.tied_reduction(random, dim)
        return Example("reduction", (Z, R), lambda: judge.reduction(judge.Subject(Z), R))
    if share < 0.5:
        Z, query = ties.tied_set(random, dim), random.choice(judge.QUERIES)
        return Example(query.__name__, Z, lambda: query(judge.Subject(Z), random))
    if share < 0.56:
        pair = ties.tied_pair(random, dim)[:: random.choice([1, 1, -1])]
        return Example("containment", pair, lambda: judge.containment(*map(judge.Subject, pair)))
    # The methods that go to a solver alone cost several times as much.
    (method,) = random.choices(judge.METHODS, [15, 2, 1, 2])
    problem = ties.tied_problem(random, dim)
    return Example(f"verdict by {method}", problem, lambda: judge.verdict(problem, method))
