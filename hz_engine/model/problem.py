"""A closed loop with the sets of a safety question."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from hz_engine.errors import InputError, located
from hz_engine.limits import HORIZON, REQUIREMENTS, check_limit
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.nonlinear_plant import NonlinearPlant
from hz_engine.model.regions import Shape, Shapes, shapes, simplest
from hz_engine.model.requirement import PROPERTIES as PROPERTIES
from hz_engine.model.requirement import Requirement
from hz_engine.model.starts import CurvedStarts, Initial, bounded_domain, hull_of, starts_of
from hz_engine.numerics import arrays
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.spelling import canonical

_UNION = (
    "{} is a list, so a state in any one of its sets is safe; to ask for all of them, give each a"
    " [[require]] of its own"
)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """Do all trajectories from `initial` avoid `unsafe`, stay in `safe`, and end in `goal`?

    `unsafe` and `safe` are checked at the steps `steps[0]` to `steps[1]`, by default 0 to
    `horizon`, and `goal` at `horizon`. `domain` is the state set of backward sets; it never
    restricts trajectories. Each set is a `HybridZonotope`, a `Polyhedron`, or a list that stands
    for a union; `domain` and `initial` are bounded. A bounded set is kept as one hybrid zonotope.
    The sets of the property may hold `SublevelSet`s too, and so may `initial` if their linear
    inequalities bound them; it is then kept as one `SublevelSet`.

    `reach` asks that each trajectory is in that set at some time up to the horizon. With
    `between_samples`, `unsafe`, `safe` and `reach` are about the time between the steps too; a
    plant given by its derivative always has it. `horizon` may be `math.inf`.

    `requirements` are further properties, each with a name, steps and a verdict of its own.
    """

    system: ClosedLoop
    #: An int, or `math.inf`; and so is the last of `steps`.
    horizon: int | Any
    domain: HybridZonotope | None
    initial: Initial | None
    unsafe: Shapes | None
    safe: Shapes | None
    goal: Shapes | None
    steps: tuple[int, int]
    reach: Shapes | None
    between_samples: bool
    requirements: tuple[Requirement, ...]
    #: What may not mean what its writer thinks.
    notes: tuple[str, ...]
    #: Where the runs flow, `unsafe` and `safe` count between the samples only on the way to the
    #: steps that are multiples of this; with 0, never.
    _lasting: int = 1

    def __init__(
        self,
        system: ClosedLoop,
        horizon: float,
        *,
        domain: Shapes | None = None,
        initial: Shapes | None = None,
        unsafe: Shapes | None = None,
        safe: Shapes | None = None,
        goal: Shapes | None = None,
        steps: tuple[int, float] | None = None,
        reach: Shapes | None = None,
        between_samples: bool | None = None,
        requirements: Sequence[Requirement] = (),
    ) -> None:
        arrays.check_type(system, ClosedLoop, "system")
        horizon = checked_horizon(horizon)
        if goal is not None and horizon == math.inf:
            raise InputError("`goal` is for the last step, and horizon = inf has none")
        # The outsides of its sets are kept, since one analysis may ask many questions.
        self._outsides: dict[object, Any]
        vars(self)["_outsides"] = {}
        vars(self)["between_samples"] = _between_samples(between_samples, system)
        vars(self).update(system=system, horizon=horizon, steps=_range(steps, horizon))
        vars(self).update(
            domain=None if domain is None else bounded_domain(system, domain),
            initial=None if initial is None else starts_of(system, initial),
        )
        parameters = len(system.parameters)
        vars(self)["_given"] = given = dict(
            zip(PROPERTIES, (unsafe, safe, goal, reach), strict=True)
        )
        for name, value in given.items():
            given[name] = value = (
                None if value is None else shapes(value, name, system.dim, parameters)
            )
            vars(self)[name] = None if value is None else simplest(value, name, system.dim)
        vars(self)["requirements"] = _checked(requirements, system, horizon)
        unions = {"`safe`": safe} | {f"`safe` of `{it.name}`": it.safe for it in requirements}
        listed = (name for name, it in unions.items() if isinstance(it, list | tuple) and it[1:])
        vars(self)["notes"] = tuple(map(_UNION.format, listed))

    @property
    def target(self) -> Shapes | None:
        """The target of backward sets: another name for `unsafe`."""
        return self.unsafe

    def _members(self, name: str) -> tuple[Shape, ...]:
        """Return the members of a property's set as given, with each inequality at its scale."""
        members: tuple[Shape, ...] = vars(self)["_given"][name] or ()
        return members

    def _lasts_until(self, step: int) -> bool:
        """Say whether `unsafe` and `safe` count on the way to a step at which they do."""
        return step > self.steps[0] and self._lasting > 0 and not step % self._lasting

    @property
    def _starts(self) -> HybridZonotope:
        """The user's initial set, also where `initial` is a part of it, without any curves."""
        return hull_of(vars(self).get("_whole") or vars(self)["initial"])

    @property
    def _curved(self) -> CurvedStarts | None:
        """`initial`, if it has nonlinear inequalities."""
        return self.initial if isinstance(self.initial, CurvedStarts) else None

    def __repr__(self) -> str:
        names = ("domain", "initial", *PROPERTIES)
        given = ", ".join(name for name in names if getattr(self, name) is not None)
        more = f", requirements={[it.name for it in self.requirements]}" * bool(self.requirements)
        return f"Problem(states={self.system.dim}, horizon={self.horizon}, sets=[{given}]{more})"


def _checked(
    requirements: Sequence[Requirement], system: ClosedLoop, horizon: float
) -> tuple[Requirement, ...]:
    if not isinstance(requirements, list | tuple):
        raise InputError(f"requirements is a {type(requirements).__name__}; expected a list")
    check_limit(len(requirements), REQUIREMENTS, "requirements")
    found: dict[str, Requirement] = {}
    for k, each in enumerate(requirements):
        arrays.check_type(each, Requirement, f"requirements[{k}]")
        if (name := canonical(each.name.strip())) in found:
            raise InputError(f"two requirements have the name `{each.name}`; give each its own")
        with located(f"requirement `{each.name}`"):
            found[name] = each._checked(system, _range(each.steps, horizon))
    return tuple(found.values())


def checked_horizon(value: Any) -> int | Any:
    return math.inf if _is_endless(value) else step_count(value, "horizon")


def _is_endless(value: object) -> bool:
    return isinstance(value, float) and value == math.inf


def _between_samples(asked: bool | None, system: ClosedLoop) -> bool:
    always = isinstance(system.plant, NonlinearPlant) and system.dt is not None
    if asked is None:
        return always
    arrays.check_type(asked, bool, "between_samples")
    if asked and system.dt is None:
        raise InputError("between_samples needs a plant in continuous time, with its `dt`")
    if always and not asked:
        raise InputError(
            "between_samples is false, but a plant given by `derivative` is always checked between"
            " the samples; leave it out"
        )
    return asked


def step_count(value: int, name: str) -> int:
    if _is_endless(value):
        raise InputError("the horizon is inf, and this needs an end; give a number of steps")
    count = arrays.whole(value, name)
    check_limit(count, HORIZON, f"steps in `{name}`")
    return count


def _range(steps: tuple[int, float] | None, horizon: float) -> tuple[int, float]:
    try:
        first, last = (0, horizon) if steps is None else steps
    except (TypeError, ValueError):
        raise InputError(f"steps is {steps!r}; expected a first and a last step") from None
    first = arrays.whole(first, "the first of steps")
    last = last if _is_endless(last) else arrays.whole(last, "the last of steps")
    if not first <= last <= horizon:
        raise InputError(f"steps is [{first}, {last}]; expected first ≤ last ≤ horizon ({horizon})")
    return first, last
