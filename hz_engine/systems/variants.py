"""A problem with some of its parts exchanged, for questions that are answered through others."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from hz_engine import polyhedron
from hz_engine.errors import InputError, LimitError
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.steps import Lifted
from hz_engine.search.query import Query
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.geometry.piece import Piece
from hz_engine.sets.geometry.pieces import all_pieces
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.operations import differences
from hz_engine.systems.problem import PROPERTIES, Problem
from hz_engine.systems.question import obstacle
from hz_engine.systems.regions import Shapes, by_faces, checked, parts


def varied(problem: Problem, **changes: Any) -> Problem:
    """Return a copy with these attributes, which are neither checked nor converted."""
    result = copy.copy(problem)
    given = {name: changes[name] for name in PROPERTIES if name in changes}
    members = {name: None if each is None else parts(each) for name, each in given.items()}
    vars(result).update(changes, _given=vars(problem)["_given"] | members)
    return result


def until(problem: Problem, horizon: int) -> Problem:
    """Return the problem with another horizon. Sets that held to the old one hold to the new."""
    first, last = problem.steps
    assert first <= horizon
    last = horizon if last == problem.horizon else min(last, horizon)
    return varied(problem, horizon=horizon, steps=(first, last))


def check_finite(problem: Problem, question: str) -> None:
    if problem.horizon == math.inf:
        raise InputError(f"the horizon is inf; {question} needs a number of steps")


def as_polyhedra(
    value: Shapes, name: str, dim: int, budget: Budget, *, outer: bool = False
) -> list[Polyhedron]:
    """Return a set as a union of polyhedra, finding the faces of members that have none yet.

    With `outer`, those faces are moved out by their possible error.
    """
    found = []
    for member in by_faces(checked(value, name, dim)):
        if not isinstance(member, HybridZonotope):
            found.append(member)
            continue
        try:
            found += (polyhedron_of(each, outer) for each in all_pieces(unwrap(member), budget))
        except LimitError as error:
            raise LimitError(
                f"this question needs the faces of `{name}`, which are too many to find; state it"
                " by bounds or inequalities"
            ) from error
    return found


def polyhedron_of(piece: Piece, outer: bool = False) -> Polyhedron:
    """Return a piece by its faces, whose normals have length 1."""
    H, h, slack = differences.piece_faces(piece)
    oblique = np.count_nonzero(H, axis=1) > 1
    h, blur = h + outer * slack, outer * piece.slack(np.eye(H.shape[1]))
    bounds = polyhedron.box(piece.vertices.min(axis=0) - blur, piece.vertices.max(axis=0) + blur)
    return polyhedron.meet(bounds, polyhedron.halfspaces(H[oblique], h[oblique]))


def faced_unsafe(problem: Problem, budget: Budget) -> Problem:
    """Return the problem with its unsafe set as polyhedra; of others, bounds see only boxes."""
    if problem.unsafe is None or obstacle(problem) is not None:
        return problem
    members = as_polyhedra(problem.unsafe, "unsafe", problem.system.dim, budget, outer=True)
    return varied(problem, unsafe=members or nothing(problem.system.dim))


def nothing(dim: int) -> Polyhedron:
    """Return the empty set, since a problem's union has at least one member."""
    return polyhedron.box(np.ones(dim), np.zeros(dim))


def faced_noise(query: Query, problem: Problem, budget: Budget) -> Query:
    """Return the problem's query with its noise as a polyhedron, so that runs can be simulated."""
    if not any(isinstance(step.noise, Lifted) for step in query.distinct_steps):
        return query
    noises = problem.system.process_noise, problem.system.sensor_noise
    each = [as_polyhedra(Z, "noise", Z.dim, budget) for Z in noises if Z is not None]
    if any(len(members) != 1 for members in each):
        raise InputError("the noise is a union; this question needs noise in one convex set")
    noise = polyhedron.times(*(members[0] for members in each))
    steps = {step: replace(step, noise=step.noise and noise) for step in query.distinct_steps}
    return replace(query, steps=tuple(steps[step] for step in query.steps))
