"""A property that has a name, steps and a verdict of its own."""

import math
import unicodedata
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Builder
from hz_engine.model.approximation import pieces
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.regions import Shape, Shapes, shapes
from hz_engine.model.sublevel_set import SublevelSet
from hz_engine.numerics.arrays import Ints
from hz_engine.numerics.polyhedron import Polyhedron, faces
from hz_engine.sets.hybrid_zonotope import HybridZonotope

#: The sets that state a property.
PROPERTIES = ("unsafe", "safe", "goal", "reach")
#: The most characters of a name.
MAX_NAME = 60


@dataclass(frozen=True, eq=False, repr=False)
class Requirement:
    """One of `unsafe`, `safe`, `goal` and `reach`, as in `Problem`, during its own `steps`.

    Those are a first and a last step, by default 0 and the horizon. `reach` must be met within
    them, and `goal` at the last. A set from `ClosedLoop.where(..., inputs=True)` is also about the
    inputs that the plant gets at each step.
    """

    name: str
    _: KW_ONLY
    unsafe: Shapes | None = None
    safe: Shapes | None = None
    goal: Shapes | None = None
    reach: Shapes | None = None
    #: The last is an int, or `math.inf`.
    steps: tuple[int, Any] | None = None

    def __post_init__(self) -> None:
        name = self.name
        if not isinstance(name, str) or not name.strip() or "Cc" in map(unicodedata.category, name):
            raise InputError(f"name is {repr(name)[:MAX_NAME]}; expected a line of text")
        if len(name) > MAX_NAME:
            raise InputError(f"name has {len(name)} characters; the limit is {MAX_NAME}")
        given = [f"`{kind}`" for kind in PROPERTIES if getattr(self, kind) is not None]
        if not given:
            raise InputError("a requirement needs one of `unsafe`, `safe`, `goal` and `reach`")
        if len(given) > 1:
            raise InputError(f"it has {' and '.join(given)}; give each a requirement of its own")

    def __repr__(self) -> str:
        return f"Requirement({self.name!r}, {self._kind}, steps={self.steps})"

    @property
    def _kind(self) -> str:
        return next(kind for kind in PROPERTIES if getattr(self, kind) is not None)

    @property
    def _members(self) -> tuple[Shape, ...]:
        """Those of its set, once a problem has checked them."""
        members: tuple[Shape, ...] = getattr(self, self._kind)
        return members

    @property
    def _steps(self) -> tuple[int, Any]:
        """Its steps in the problem that has checked it. In another, the default may be others."""
        steps: tuple[int, Any] = vars(self)["_during"]
        return steps

    def _with(self, steps: tuple[int, Any], **sets: Shapes | None) -> "Requirement":
        made = replace(self, **sets)  # type: ignore[arg-type]
        vars(made)["_during"] = steps
        return made

    def _uses_inputs(self, system: ClosedLoop) -> bool:
        return self._members[0].dim > system.dim + len(system.parameters)

    def _is_late(self) -> bool:
        """Whether it must reach its set, and not at once."""
        return self.reach is not None and self._steps[0] > 0

    def _checked(self, system: ClosedLoop, steps: tuple[int, Any]) -> "Requirement":
        """Return it with its steps and members. If one uses an input, all have a coordinate."""
        kind, (n, m, p) = self._kind, (system.dim, system.n_inputs, len(system.parameters))
        given = getattr(self, kind)
        listed = tuple(given) if isinstance(given, list | tuple) else (given,)
        members: list[Shape] = []
        for each in listed or [listed]:
            wide = m and getattr(each, "dim", None) == n + m + p
            members += shapes(each, kind, n + m + p) if wide else shapes(each, kind, n, p)
        wide = [each for each in members if each.dim > n + p]
        own = np.r_[:n, n + m : n + m + p]
        if any(used(each)[n : n + m].any() for each in faced(wide, kind)):
            members = [
                each if each.dim > n + p else placed(each, own[: each.dim], n + m + p)
                for each in faced(members, kind)
            ]
        elif wide:
            places = np.r_[:n, [-1] * m, n : n + p].astype(np.intp)
            members = [each for each in members if each.dim <= n + p]
            for each in faced(wide, kind):
                members.append(placed(each, places, n + p * used(each)[n:].any()))
        made = self._with(steps, **{kind: tuple(members)})
        made._check_timing(system)
        return made

    def _check_timing(self, system: ClosedLoop) -> None:
        if self._is_late():
            faced(self._members, "reach")
        if self._steps[1] < math.inf:
            return
        if self.goal is not None:
            raise InputError("`goal` is for the last step, and there is none; give `steps`")
        if self._is_late() or (self.reach is not None and self._uses_inputs(system)):
            raise InputError(
                "with no last step, `reach` counts from step 0 and is about the state alone;"
                " give `steps` with an end"
            )


def faced(members: tuple[Shape, ...] | list[Shape], kind: str) -> list[Polyhedron | SublevelSet]:
    """Return the members by their inequalities. An empty one stays, as an empty box."""
    found: list[Polyhedron | SublevelSet] = []
    for member in members:
        if not isinstance(member, HybridZonotope):
            found.append(member)
            continue
        ones = np.ones(member.dim)
        for part in [*pieces.split(member)] or [Polyhedron(ones, -ones, ones[None], ones[:1])]:
            if isinstance(part, HybridZonotope):
                raise InputError(
                    f"{kind} has a set with no given faces; where a requirement uses an input, or"
                    " is to be reached from a later step than 0, give its set by inequalities"
                )
            found.append(part)
    return found


def used(member: Polyhedron | SublevelSet) -> Any:
    """Say for each coordinate whether the set depends on it."""
    if isinstance(member, Polyhedron):
        return faces(member)[0].any(axis=0)
    return np.isin(np.arange(member.dim), [*member._function.used_inputs])


def placed(member: Polyhedron | SublevelSet, places: Ints, dim: int) -> Polyhedron | SublevelSet:
    """Return the set in a space in which each coordinate that it uses has one of these places."""
    (kept,) = used(member).nonzero()
    if isinstance(member, SublevelSet):
        builder, arguments = Builder(dim, limit=None), np.zeros(member.dim, np.intp)
        arguments[kept] = places[kept]
        g = builder.function(builder.call(member._function, arguments.tolist()))
        return SublevelSet(g, _written=member._written)
    lower, upper, H = np.full(dim, -np.inf), np.full(dim, np.inf), np.zeros((member.h.size, dim))
    at = places[kept]
    lower[at], upper[at], H[:, at] = member.lower[kept], member.upper[kept], member.H[:, kept]
    return Polyhedron(lower, upper, H, member.h)
