"""The sets that users give to systems and problems, in the forms that each method needs."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from hz_engine.errors import InputError, located
from hz_engine.graphs.passes.sublevel import sublevel_polyhedra
from hz_engine.model.sublevel_set import SublevelSet
from hz_engine.numerics import polyhedron
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope, wrap
from hz_engine.sets.operations import identities

Part: TypeAlias = HybridZonotope | Polyhedron
#: A set, or a list of sets that stands for their union.
SetLike: TypeAlias = Part | Sequence[Part]
Shape: TypeAlias = Part | SublevelSet
#: The set of a property, whose members may be given by nonlinear inequalities too.
Shapes: TypeAlias = Shape | Sequence[Shape]


def parts(value: SetLike) -> tuple[Part, ...]:
    """Return the members of a union."""
    return tuple(value) if isinstance(value, list | tuple) else (value,)  # type: ignore[return-value]


def checked(value: Shapes, name: str, dim: int, parameters: int = 0) -> tuple[Part, ...]:
    """Return the members of a union, none of which may be a `SublevelSet`."""
    members = shapes(value, name, dim, parameters)
    plain = tuple(each for each in members if not isinstance(each, SublevelSet))
    if len(plain) < len(members):
        raise InputError(
            f"{name} has a nonlinear inequality, which cannot be used here; give a box, linear"
            " inequalities, vertices or a saved set"
        )
    return plain


def shapes(value: Shapes, name: str, dim: int, parameters: int = 0) -> tuple[Shape, ...]:
    """Return the checked members of a union, with piecewise-linear inequalities as polyhedra.

    A member may have the `parameters` as further coordinates.
    """
    members: tuple[Any, ...] = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not members:
        raise InputError(f"{name} is an empty list; expected at least one set")
    for member in members:
        if not isinstance(member, HybridZonotope | Polyhedron | SublevelSet):
            found = type(member).__name__
            raise InputError(f"{name} holds a {found}; expected a HybridZonotope or a Polyhedron")
        if member.dim not in (dim, dim + parameters):
            raise InputError(f"{name} has {member.dim} dimensions; expected {dim}")
    return tuple(
        part
        for each in members
        for part in (isinstance(each, SublevelSet) and sublevel_polyhedra(each._function))
        or (each,)
    )


def bounded(value: Shapes, name: str, dim: int) -> HybridZonotope:
    """Return the set as one hybrid zonotope."""
    members = []
    for member in checked(value, name, dim):
        if isinstance(member, HybridZonotope):
            members.append(member)
            continue
        with located(name):
            members.append(HybridZonotope.from_polyhedron(member))
    return members[0] if len(members) == 1 else HybridZonotope.union_of(members)


def simplest(members: tuple[Shape, ...], name: str, dim: int) -> Shapes:
    """Return one hybrid zonotope if the set is bounded, and else its one member or all."""
    made = []
    for member in members:
        if (
            isinstance(member, SublevelSet)
            or member.dim > dim
            or isinstance(Z := if_bounded(member), Polyhedron)
        ):
            return members[0] if len(members) == 1 else members
        made.append(Z)
    return bounded(made, name, dim)


def if_bounded(member: Part) -> Part:
    """Return a bounded polyhedron as a hybrid zonotope, and any other set as it is."""
    if isinstance(member, Polyhedron) and not _plainly_unbounded(member):
        with suppress(InputError):
            return HybridZonotope.from_polyhedron(member)
    return member


def _plainly_unbounded(P: Polyhedron) -> bool:
    """Say whether it has too few faces to be bounded, which spares loading a solver."""
    open_sides = np.isinf([P.lower, P.upper])
    return bool(open_sides.any() and (not P.h.size or polyhedron.faces(P)[1].size <= P.dim))


def within(value: SetLike, box: Polyhedron) -> HybridZonotope:
    """Return a hybrid zonotope that is the same set inside a bounded box."""
    members = []
    for member in parts(value):
        if isinstance(member, HybridZonotope):
            members.append(member)
        elif ((both := polyhedron.meet(member, box)).lower <= both.upper).all():
            form = identities.box(both.lower, both.upper)
            if both.h.size:
                form = identities.cut(form, polyhedron.halfspaces(both.H, both.h))
            members.append(wrap(form))
    if len(members) == 1:
        return members[0]
    return HybridZonotope.union_of(members) if members else HybridZonotope.empty(box.dim)
