"""The bounded sets that runs start in."""

import numpy as np

from hz_engine.errors import InputError
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.regions import Part, Shapes, bounded, checked
from hz_engine.numerics import polyhedron
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope


def bounded_domain(system: ClosedLoop, value: Shapes) -> HybridZonotope:
    members = checked(value, "domain", system.dim, len(system.parameters))
    if any(each.dim > system.dim for each in members):
        raise InputError("domain uses a parameter; expected a set of states alone")
    return bounded(members, "domain", system.dim)


def starts_of(system: ClosedLoop, value: Shapes) -> HybridZonotope:
    """Return an initial set. If it uses a parameter, it has a coordinate for each of those too."""
    members = checked(value, "initial", system.dim, len(system.parameters))
    if (dim := max(each.dim for each in members)) > system.dim:
        members = tuple(_with_parameters(system, each) for each in members)
    return bounded(members, "initial", dim)


def _with_parameters(system: ClosedLoop, member: Part) -> Part:
    lower, upper = np.transpose([*system.parameters.values()])
    free = np.full(system.dim, np.inf)
    allowed = polyhedron.box(np.append(-free, lower), np.append(free, upper))
    if isinstance(member, Polyhedron):
        return polyhedron.meet(polyhedron.padded(member, allowed.dim), allowed)
    if member.dim == system.dim:
        return member.cartesian_product(HybridZonotope.from_box(lower, upper))
    return member & allowed
