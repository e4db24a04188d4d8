"""What a set remembers of how it was made, so that queries can search it instead of its matrices.

A set is the union of its recipes. An operation that no recipe can express gives None, and
queries then fall back on the MILP. Chains are linked lists, shared between sets.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from hz_engine import polyhedron
from hz_engine.arrays import Floats
from hz_engine.blocks import Matrix
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.circuit import Circuit, Stage
from hz_engine.program.steps import Step
from hz_engine.tolerances import ROUNDING

# Past these sizes, keeping recipes would cost an operation more than its blocks do.
MAX_RECIPES = 1024
MAX_COPIED_STEPS = 64
MAX_MAP_ENTRIES = 1 << 20
MAX_INVERTED = 32
#: Inverting a map that is conditioned worse would move faces by more than rounding.
MAX_CONDITION = 1e3


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Link:
    """A step in front of a chain. `moves` says whether any step of it has a circuit."""

    step: Step
    rest: "Link | None"
    length: int
    moves: bool


def link(step: Step, rest: Link | None) -> Link:
    if rest is None:
        return Link(step, None, 1, bool(step.circuit.stages))
    return Link(step, rest, rest.length + 1, rest.moves or bool(step.circuit.stages))


def steps(chain: Link | None) -> Iterator[Step]:
    while chain is not None:
        yield chain.step
        chain = chain.rest


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Recipe:
    """The set {output(y) : x ∈ source, y = head(x), y survives tail}.

    `source` has finite bounds. `head` lists its latest step first and `tail` its earliest, so
    that a forward and a backward step each add one link. `output` is affine; None is the identity.
    """

    source: Polyhedron
    head: Link | None = None
    output: Stage | None = None
    tail: Link | None = None


Recipes: TypeAlias = tuple[Recipe, ...] | None


def polyhedra(recipes: Recipes) -> tuple[Polyhedron, ...] | None:
    """Return the set as a union of polyhedra, if its recipes are no more than that."""
    if recipes is None:
        return None
    recipes = tuple(map(_faced, recipes))
    if not all(_is_test(each) and _is_still(each) for each in recipes):
        return None
    return tuple(_conditions(each, each.source) for each in recipes)


def faced(recipes: Recipes) -> Recipes:
    """Return the same set, with each invertible image of a polyhedron as a polyhedron."""
    return None if recipes is None else tuple(map(_faced, recipes))


def mapped(recipes: Recipes, M: Matrix | None, v: Floats) -> Recipes:
    """Follow z ↦ M z + v, where None is the identity."""
    if recipes is None or (outer := _affine(M, v)) is None:
        return None
    return tuple(replace(each, output=_then(each.output, (outer,)).stages[0]) for each in recipes)


def united(operands: list[Recipes]) -> Recipes:
    known = [each for each in operands if each is not None]
    if len(known) < len(operands) or sum(map(len, known)) > MAX_RECIPES:
        return None
    return tuple(recipe for each in known for recipe in each)


def multiplied(first: Recipes, second: Recipes) -> Recipes:
    """Follow a Cartesian product."""
    left, right = polyhedra(first), polyhedra(second)
    if left is None or right is None or len(left) * len(right) > MAX_RECIPES:
        return None
    if any((a.h.size + b.h.size) * (a.dim + b.dim) > MAX_MAP_ENTRIES for a in left for b in right):
        return None
    return tuple(Recipe(polyhedron.times(a, b)) for a in left for b in right)


def cut(recipes: Recipes, by: Polyhedron) -> Recipes:
    """Follow an intersection with a polyhedron, which may be unbounded."""
    return restricted(recipes, (Recipe(by),))


def intersected(first: Recipes, second: Recipes, R: Matrix | None = None) -> Recipes:
    """Follow {z ∈ first : R z ∈ second}."""
    if R is not None:
        outer = _affine(R, np.zeros(R.shape[0]))
        return None if outer is None else restricted(first, second, Circuit((outer,)))
    result = restricted(first, second)
    return restricted(second, first) if result is None else result


def restricted(
    first: Recipes,
    second: Recipes,
    circuit: Circuit | None = None,
    noise: Polyhedron | None = None,
) -> Recipes:
    """Follow {z ∈ first : circuit(z, w) ∈ second for some w ∈ noise}."""
    if first is None or second is None or len(first) * len(second) > MAX_RECIPES:
        return None
    kept, tests = [], tuple(map(_faced, second))
    if first and not all(map(_is_test, tests)):
        return None
    for recipe in map(_faced, first):
        for test in tests:
            both = _restrict(recipe, test, circuit, noise)
            if both is None:
                return None
            if both.source is recipe.source or (both.source.lower <= both.source.upper).all():
                kept.append(both)
    return tuple(kept)


def advanced(recipes: Recipes, circuit: Circuit, noise: Polyhedron | None = None) -> Recipes:
    """Follow {circuit(z, w) : z in the set, w ∈ noise}."""
    if recipes is None or not all(_is_still(each) for each in recipes):
        return None
    result = []
    for recipe in recipes:
        head = recipe.head
        for step in steps(recipe.tail):
            head = link(step, head)
        if recipe.output is not None:
            head = link(Step(Circuit((recipe.output,))), head)
        result.append(Recipe(recipe.source, link(Step(circuit, noise), head)))
    return tuple(result)


def _restrict(
    recipe: Recipe, test: Recipe, circuit: Circuit | None, noise: Polyhedron | None
) -> Recipe | None:
    through = _then(recipe.output, ()) if circuit is None else circuit
    if circuit is not None and recipe.output is not None:
        if noise is not None:
            return None
        through = _then(recipe.output, circuit.stages)
    if _is_still(test) and noise is None and not any(stage.bends for stage in through.stages):
        condition = _conditions(test, test.source)
        for stage in reversed(through.stages):
            condition = polyhedron.preimage(condition, stage.W, stage.b)
        if recipe.head is None and not condition.h.size and not through.stages:
            return replace(recipe, source=polyhedron.meet(recipe.source, condition))
        return replace(recipe, tail=link(Step(require=condition), recipe.tail))
    if not _is_still(recipe):
        return None
    tail = link(Step(through, noise, test.source), test.tail)
    for step in steps(recipe.tail):
        tail = link(step, tail)
    return Recipe(recipe.source, recipe.head, recipe.output, tail)


def _faced(recipe: Recipe) -> Recipe:
    output = recipe.output
    if output is None or recipe.head is not None or not _is_still(recipe):
        return recipe
    W, b, inner = output.W, output.b, _conditions(recipe, recipe.source)
    if W.shape[0] != W.shape[1] or not 0 < b.size <= MAX_INVERTED or not np.isfinite(W).all():
        return recipe
    scales = W.diagonal()
    if np.count_nonzero(W) == np.count_nonzero(scales) == b.size:
        ends = np.where(scales > 0, [inner.lower, inner.upper], [inner.upper, inner.lower])
        lower, upper = ends * scales + b
        H = inner.H / scales
        return Recipe(Polyhedron(lower, upper, H, inner.h + H @ b))
    if not np.linalg.cond(W) < MAX_CONDITION:
        return recipe
    inverse = np.linalg.inv(W).astype(np.float64)
    centre = W @ (inner.lower / 2 + inner.upper / 2) + b
    reach = np.abs(W) @ (inner.upper / 2 - inner.lower / 2)
    reach = reach + ROUNDING * (np.abs(reach) + np.abs(centre))
    faces = polyhedron.preimage(inner, inverse, -inverse @ b)
    return Recipe(polyhedron.meet(polyhedron.box(centre - reach, centre + reach), faces))


def _is_test(recipe: Recipe) -> bool:
    """Say whether membership can be told by running the recipe on the point itself."""
    return recipe.head is None and recipe.output is None


def _is_still(recipe: Recipe) -> bool:
    """Say whether the tail is only a few conditions on the point."""
    tail = recipe.tail
    return tail is None or (not tail.moves and tail.length <= MAX_COPIED_STEPS)


def _conditions(recipe: Recipe, start: Polyhedron) -> Polyhedron:
    for step in steps(recipe.tail):
        if step.require is not None:
            start = polyhedron.meet(start, step.require)
    return start


def _affine(M: Matrix | None, v: Floats) -> Stage | None:
    if v.size * (v.size if M is None else M.shape[1]) > MAX_MAP_ENTRIES:
        return None
    if M is None:
        return Stage.affine(np.eye(v.size), v)
    return Stage.affine(M if isinstance(M, np.ndarray) else M.toarray(), v)


def _then(first: Stage | None, stages: tuple[Stage, ...]) -> Circuit:
    return Circuit.chain(stages if first is None else (first, *stages))
