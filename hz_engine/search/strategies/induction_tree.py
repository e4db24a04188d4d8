"""Deciding all steps by one, where the initial set or the safe set is an invariant."""

from collections.abc import Callable, Iterator

from hz_engine.deadline import Deadline
from hz_engine.errors import BackendError
from hz_engine.programs.query import Query
from hz_engine.search import tuning
from hz_engine.search.incumbent import Incumbent
from hz_engine.search.schedule import Search
from hz_engine.search.strategies.tree import Sweeping


class InductionTree(Sweeping):
    complete = True

    def __init__(
        self, query: Query, best: Incumbent, planned: Callable[[Query, Incumbent, Deadline], Search]
    ) -> None:
        super().__init__(query, best)
        self._planned, self._deadline = planned, Deadline()
        self._search: Search | None = None

    @staticmethod
    def accepts(query: Query) -> bool:
        alike = len(set(query.steps[1:])) == 1 and query.last >= tuning.INDUCTION_MIN_STEPS
        return alike and not query.staged and query.gap is None and not query.unreached

    def round(self, deadline: Deadline) -> None:
        self._deadline = deadline
        try:
            self._go_on()
        except BackendError:
            self._work = None

    def close(self) -> None:
        if self._search is not None:
            self._search.close()

    def _sweeps(self) -> Iterator[None]:
        from hz_engine.search.basins.given import inductions

        for _, queries in inductions(self.query, self._deadline):
            while queries:
                best = Incumbent.of(query := queries.pop())
                search = self._search = self._planned(query, best, self._deadline)
                nodes, effort = self.nodes, self.effort
                while search.busy and best.doubt is None:
                    search.round(self._deadline)
                    self.nodes, self.effort = nodes + search.nodes, effort + search.effort
                    yield
                search.close()
                self._search = None
                if best.witness is not None or best.doubt is not None:
                    break
                if search.rest is not None:
                    queries.append(search.rest)
            else:
                self._proved = len(self.query.steps)
                return
