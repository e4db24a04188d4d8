"""A problem with some of its parts exchanged, for questions that are answered through others."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.model.problem import PROPERTIES, Problem, step_count
from hz_engine.model.regions import bounded, parts
from hz_engine.model.requirement import Requirement
from hz_engine.numerics import polyhedron
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope


def varied(problem: Problem, **changes: Any) -> Problem:
    """Return a copy with these attributes, which are neither checked nor converted."""
    result = copy.copy(problem)
    given = {name: changes[name] for name in PROPERTIES if name in changes}
    members = {name: None if each is None else parts(each) for name, each in given.items()}
    vars(result).update(changes, _given=vars(problem)["_given"] | members)
    return result


def narrowed(problem: Problem, part: Polyhedron | HybridZonotope) -> Problem:
    """Return the problem for a part of the initial set. That may stick out of it by its error."""
    initial = bounded(part, "initial", part.dim)
    own = initial if problem._curved is None else replace(problem._curved, hull=initial)
    return varied(problem, initial=own, _whole=problem._starts)


def until(problem: Problem, horizon: int) -> Problem:
    """Return the problem with another horizon. Sets that held to the old one hold to the new."""
    first, last = problem.steps
    assert first <= horizon
    last = horizon if last == problem.horizon else min(last, horizon)
    requirements = tuple(_until(it, problem.horizon, horizon) for it in problem.requirements)
    return varied(problem, horizon=horizon, steps=(first, last), requirements=requirements)


def _until(requirement: Requirement, old: float, new: int) -> Requirement:
    first, last = requirement._steps
    # Where a run must be by a given step, an earlier step would be another question.
    ends = requirement.goal is not None or requirement.reach is not None
    if first > new or (ends and new < last < old):
        raise InputError(
            f"requirement `{requirement.name}` is about steps {first} to {last}, and cannot end at"
            f" step {new}"
        )
    return requirement._with((first, new if last == old else min(last, new)))


def unrounded(problem: Problem) -> Problem:
    """Return the problem of a plain loop with its controller in real numbers."""
    system, controller = copy.copy(problem.system), copy.copy(problem.system.controller)
    assert system._is_plain and controller is not None
    vars(controller).update(precision=None)
    vars(system).update(controller=controller)
    return varied(problem, system=system)


def check_finite(problem: Problem, question: str) -> None:
    if problem.horizon == math.inf:
        raise InputError(f"the horizon is inf; {question} needs a number of steps")


def check_endless(problem: Problem) -> None:
    if problem.steps[1] != math.inf:
        raise InputError(
            f"the horizon is inf, but `steps` ends at {problem.steps[1]}; make that the horizon"
        )
    step_count(problem.steps[0], "steps")


def nothing(dim: int) -> Polyhedron:
    """Return the empty set, since a problem's union has at least one member."""
    return polyhedron.box(np.ones(dim), np.zeros(dim))
