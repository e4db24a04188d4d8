"""When the hazards of a query count."""

import math
from itertools import groupby
from typing import NamedTuple

from hz_engine.programs.query import Query


class StepWindow(NamedTuple):
    """The targets that a query has at `step` count at each step from `first` to `last`.

    With no `step`, every run that has not retired by then fails. `last` may be infinite. So may
    `first`, which then stands for some step that is late enough.
    """

    step: int | None
    first: float
    last: float = math.inf


def windows_of(query: Query) -> list[StepWindow]:
    """Return the windows of a query's own steps."""
    found = []
    each = zip(query.targets, query.between or query.targets, strict=True)
    for _, alike in groupby(enumerate(each), lambda it: (not it[0], *map(id, it[1]))):
        steps = [t for t, (targets, _) in alike if targets]
        found += [StepWindow(steps[0], steps[0], steps[-1])] if steps else []
    return found
