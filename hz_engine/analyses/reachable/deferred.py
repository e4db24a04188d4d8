"""A set whose matrices are built when they are first needed."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from hz_engine.deadline import NEVER, Deadline
from hz_engine.errors import InputError
from hz_engine.milp import BackendLike
from hz_engine.numerics import arrays
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import MEMBERSHIP
from hz_engine.sets import arguments
from hz_engine.sets.form import Form
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import answers

#: Says whether a point is within a tolerance of the set, or None if that takes the matrices. With
#: False for its last argument, it is about the true set, which this one holds.
Membership: TypeAlias = Callable[[Floats, float, Budget, bool], bool | None]


class DeferredSet(HybridZonotope):
    """It is the set that `build` returns. A query's time limit covers the building."""

    def __init__(
        self, dim: int, build: Callable[[Deadline], Form], membership: Membership | None = None
    ) -> None:
        vars(self).update(_dim=dim, _build=build, _membership=membership, _built=None)

    _dim: int
    _build: Callable[[Deadline], Form]
    _membership: Membership | None
    _built: Form | None

    @property
    def _form(self) -> Form:  # type: ignore[override]
        return built(self, NEVER)

    @property
    def dim(self) -> int:
        """The dimension of the space that the set lies in."""
        return self._dim

    def contains(
        self,
        point: ArrayLike,
        *,
        tolerance: float = MEMBERSHIP,
        backend: BackendLike = None,
        time_limit: float | None = None,
    ) -> bool:
        """Say whether the set has a point within `tolerance` of this one in every coordinate."""
        x, slack = arrays.vector(point, "point", self.dim), arguments.tolerance(tolerance)
        budget = Budget.checked(backend, time_limit)
        ask = self._membership or (lambda *_: None)
        if (known := ask(x, slack, budget, True)) is not None:
            return known
        try:
            form = built(self, budget.deadline)
        except InputError:
            # There is no outer set, so the true one is all that can be meant.
            if (known := ask(x, slack, budget, False)) is None:
                raise
            return known
        return answers.contains(form, x, slack, budget.backend, budget.deadline)

    def __repr__(self) -> str:
        if self._built is None:
            return f"<HybridZonotope: dim {self.dim}, matrices not built yet>"
        return super().__repr__()

    def _facts(self) -> dict[str, Any]:
        if self._built is None:
            return {"dimensions": self.dim, "matrices": "not built yet"}
        return super()._facts()


def built(Z: HybridZonotope, deadline: Deadline) -> Form:
    """Return any set's form. What was built by the deadline is kept for the next call."""
    if not isinstance(Z, DeferredSet):
        return unwrap(Z)
    if (form := Z._built) is None:
        form = vars(Z)["_built"] = vars(Z)["_build"](deadline)
    return form


def is_built(Z: HybridZonotope) -> bool:
    return not isinstance(Z, DeferredSet) or Z._built is not None


def _building_first(query: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(query)
    def method(self: DeferredSet, *given: Any, time_limit: float | None = None, **more: Any) -> Any:
        built(self, deadline := Deadline.after(time_limit))
        return query(self, *given, time_limit=deadline.remaining, **more)

    return method


for _name, _query in vars(HybridZonotope).items():
    _limited = inspect.isfunction(_query) and "time_limit" in (_query.__kwdefaults__ or ())
    if _limited and _name not in vars(DeferredSet):
        setattr(DeferredSet, _name, _building_first(_query))
