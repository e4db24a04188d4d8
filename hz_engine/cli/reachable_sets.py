"""The reachable sets of a problem file and their pieces, as many as the time limit allows."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from hz_engine.cli.timeout import within
from hz_engine.deadline import Deadline
from hz_engine.errors import HZError

if TYPE_CHECKING:
    from hz_engine.analyses.reachable.outlines import Outline
    from hz_engine.analyses.reachable.recursion import ReachableSets
    from hz_engine.model.problem import Problem

#: Seconds for which sets are built even past the time limit; most take far less.
_LEAST = 0.3
#: Seconds past the time limit after which work that does not look at the clock is left behind.
_GRACE = 1.0


class Reach:
    """The "forward" or "backward" sets of a problem that has what they need."""

    def __init__(
        self,
        problem: "Problem",
        kind: str,
        deadline: Deadline,
        steps: int,
        encoding: str = "compact",
        max_binaries: int | None = None,
        tolerance: float | None = None,
    ) -> None:
        from hz_engine.analyses.reachable.recursion import backward_steps, forward_steps

        self.steps = steps
        self._deadline, self._least = deadline, Deadline.after(_LEAST)
        late = Deadline(max(deadline.end, self._least.end))
        self._growing: Iterator[ReachableSets]
        if kind == "forward":
            assert problem.initial is not None
            self._growing = forward_steps(
                problem.system,
                problem.initial,
                self.steps,
                encoding,
                late,
                max_binaries=max_binaries,
                tolerance=tolerance,
            )
        else:
            assert problem.unsafe is not None
            assert problem.domain is not None
            self._growing = backward_steps(
                problem.system,
                problem.unsafe,
                problem.domain,
                self.steps,
                encoding,
                late,
                max_binaries=max_binaries,
                tolerance=tolerance,
            )
        #: Those that have been built so far.
        self.sets = next(self._growing)

    @property
    def unbuilt(self) -> "ReachableSets | None":
        """The sets of all steps, if their bounds can be found before they are built."""
        from hz_engine.analyses.reachable.recursion import unbuilt

        return unbuilt(self.sets)

    def run(
        self,
        on_outline: Callable[["Outline"], None] | None = None,
        backend: str | None = None,
        limit: int | None = None,
    ) -> HZError | None:
        """Build the sets, and pass on the outlines in order. Return any error that stopped it."""
        from hz_engine.analyses.reachable.outlines import MAX_PIECES

        def work() -> None:
            if on_outline is None:
                return self._build(Deadline())
            done = 0
            while done < self.steps:
                # Half of the time is kept for pieces, so that a long horizon does not starve them.
                self._build(
                    Deadline.after(None if (left := self._deadline.remaining) is None else left / 2)
                )
                outlines = self.sets.outlines(
                    backend=backend, time_limit=self._deadline.remaining, limit=limit or MAX_PIECES
                )
                for outline in itertools.islice(outlines, done, None):
                    on_outline(outline)
                done = len(self.sets) - 1
            return None

        left = self._deadline.remaining
        try:
            within(None if left is None else left + _GRACE, work)
        except HZError as error:
            return error
        return None

    def _build(self, pause: Deadline) -> None:
        for sets in self._growing:
            self.sets = sets
            if pause.passed and self._least.passed:
                return


def build_briefly(sets: "ReachableSets", deadline: Deadline) -> None:
    """Build as many of the sets as the deadline and the limits on size allow."""
    from hz_engine.analyses.reachable.deferred import built

    with suppress(HZError):
        within(deadline.remaining, lambda: [built(Z, deadline) for Z in sets[1:]])
