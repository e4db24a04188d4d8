"""A closed loop with the sets of a safety question."""

from dataclasses import dataclass

from hz_engine import arrays
from hz_engine.errors import InputError
from hz_engine.limits import HORIZON, check_limit
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.systems.loop import ClosedLoop
from hz_engine.systems.regions import SetLike, bounded, simplest


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """Do all trajectories from `initial` avoid `unsafe`, stay in `safe`, and end in `goal`?

    `unsafe` and `safe` are checked at the steps `steps[0]` to `steps[1]`, by default 0 to
    `horizon`, and `goal` at `horizon`. `domain` is the state set of backward sets; it never
    restricts trajectories. Each set is a `HybridZonotope`, a `Polyhedron`, or a list that stands
    for a union; `domain` and `initial` are bounded. A bounded set is kept as one hybrid zonotope.
    """

    system: ClosedLoop
    horizon: int
    domain: HybridZonotope | None
    initial: HybridZonotope | None
    unsafe: SetLike | None
    safe: SetLike | None
    goal: SetLike | None
    steps: tuple[int, int]

    def __init__(
        self,
        system: ClosedLoop,
        horizon: int,
        *,
        domain: SetLike | None = None,
        initial: SetLike | None = None,
        unsafe: SetLike | None = None,
        safe: SetLike | None = None,
        goal: SetLike | None = None,
        steps: tuple[int, int] | None = None,
    ) -> None:
        arrays.check_type(system, ClosedLoop, "system")
        horizon = step_count(horizon, "horizon")
        vars(self).update(system=system, horizon=horizon, steps=_range(steps, horizon))
        for name, value in {"domain": domain, "initial": initial}.items():
            vars(self)[name] = None if value is None else bounded(value, name, system.dim)
        for name, value in {"unsafe": unsafe, "safe": safe, "goal": goal}.items():
            vars(self)[name] = None if value is None else simplest(value, name, system.dim)

    @property
    def target(self) -> SetLike | None:
        """The target of backward sets: another name for `unsafe`."""
        return self.unsafe

    def __repr__(self) -> str:
        names = ("domain", "initial", "unsafe", "safe", "goal")
        given = ", ".join(name for name in names if getattr(self, name) is not None)
        return f"Problem(states={self.system.dim}, horizon={self.horizon}, sets=[{given}])"


def step_count(value: int, name: str) -> int:
    count = arrays.whole(value, name)
    check_limit(count, HORIZON, f"steps in `{name}`")
    return count


def _range(steps: tuple[int, int] | None, horizon: int) -> tuple[int, int]:
    try:
        first, last = (0, horizon) if steps is None else steps
    except (TypeError, ValueError):
        raise InputError(f"steps is {steps!r}; expected a first and a last step") from None
    first, last = arrays.whole(first, "the first of steps"), arrays.whole(last, "the last of steps")
    if not first <= last <= horizon:
        raise InputError(f"steps is [{first}, {last}]; expected first ≤ last ≤ horizon ({horizon})")
    return first, last
