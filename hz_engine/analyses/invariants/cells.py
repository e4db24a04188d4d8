"""An invariant of any shape in few dimensions: the cells of a graph that runs can get to.

It serves where no convex set does, as around a limit cycle with the unsafe set inside it.
"""

import math
from dataclasses import replace

from hz_engine.analyses.invariants.invariant import Chain, Forward, Onward, Tiled
from hz_engine.analyses.question import Question, check_complete
from hz_engine.deadline import Deadline
from hz_engine.model.approximation.sets import Approximation
from hz_engine.model.variants import until, varied
from hz_engine.reach.abstraction.following import MAX_STEPS
from hz_engine.reach.abstraction.graph import CellGraph
from hz_engine.reach.abstraction.windows import StepWindow, windows_of


class CellProof:
    """Each attempt goes on where the last one ended.

    The sets are unions of boxes if cells are followed for one step. Slow loops need `long` images.
    """

    def __init__(self, sets: Approximation, *, long: bool) -> None:
        self._sets, self._long = sets, long
        self._graph: CellGraph | None = None

    def __call__(self, effort: float, deadline: Deadline) -> Chain | None:
        """Refine the graph until its effort in all has come to this."""
        graph = self._graph = self._graph or self._made(deadline)
        while graph.busy and graph.effort < effort:
            deadline.check()
            graph.advance(deadline)
        if graph.proved < math.inf:
            return None
        problem = self._sets.problem
        *early, late = graph.visited(first := problem.steps[0], deadline)
        if graph.longest == 1:
            return Tiled(tuple(early)), Tiled((late,))
        initial = problem._curved or check_complete(problem)
        way_in = Forward(problem.system, initial, first and first + graph.longest - 1)
        return way_in, Onward(problem.system, Tiled((late,)), graph.longest)

    def _made(self, deadline: Deadline) -> CellGraph:
        # Two steps show what counts at the first step of the property, and what at each later one.
        problem = self._sets.problem
        skipped = max(problem.steps[0] - 1, 0)
        short = until(varied(problem, steps=(problem.steps[0] - skipped, math.inf)), 2)
        (query,) = Question.of(replace(self._sets, problem=short), staged=False).queries
        windows = [
            StepWindow(step, first + skipped, math.inf if last == 2 else last + skipped)
            for step, first, last in windows_of(query)
        ]
        steps = MAX_STEPS if self._long else 1
        return CellGraph(
            query, deadline, windows=windows or [StepWindow(1, 1)], max_steps=steps, wraps=False
        )
