"""How far a long search has come."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Progress:
    """The search is at `step` of `steps`, and has looked at `nodes` subproblems."""

    step: int
    steps: int
    nodes: int


Listener: TypeAlias = Callable[[Progress], object]
