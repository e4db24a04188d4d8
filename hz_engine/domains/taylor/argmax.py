"""The node that picks an action by the greatest of some scores, and looks up its input."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hz_engine.domains.taylor.formulas import Formulas
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.expressions import Function
from hz_engine.graphs.ops.affine import rounding
from hz_engine.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Rule:
    """Another input for `action` after `previous`, where no excess is positive. None is any."""

    previous: int | None
    action: int | None
    excesses: Function | None
    input: Floats

    @cached_property
    def formulas(self) -> Formulas | None:
        return None if self.excesses is None else Formulas.of(self.excesses)


class Choices(NamedTuple):
    """What some sets may do, with a row for each possibility."""

    sets: Ints
    actions: Ints
    inputs: Floats
    #: For each set and parameter, its share in the comparisons that could go either way.
    branching_scores: Floats


@dataclass(frozen=True, eq=False)
class Argmax:
    """The first of `rules` that applies gives the input, and otherwise the row of `inputs` does."""

    inputs: Floats
    rules: tuple[Rule, ...] = ()
    #: For `choices`, what comes this near to a tie or to a rule's edge counts both ways.
    slack: float = 0.0

    def __call__(self, scores: Floats, states: Floats, previous: Ints) -> tuple[Floats, Ints]:
        """Return the inputs and the actions. A tie goes to the first."""
        actions = scores.argmax(axis=1)
        inputs = self.inputs[actions]
        for rule in reversed(self.rules):
            applies = (
                np.ones(len(scores), np.bool_) if rule.action is None else actions == rule.action
            )
            if rule.previous is not None:
                applies &= previous == rule.previous
            if rule.excesses is not None and applies.any():
                excess = rule.excesses(states).max(axis=1)
                inputs[applies & np.isnan(excess)] = np.nan
                applies &= excess <= 0
            inputs[applies] = rule.input
        inputs[np.isnan(scores).any(axis=1)] = np.nan
        return inputs, actions

    def choices(self, scores: TaylorModels, states: TaylorModels, previous: int) -> Choices:
        """Return all that these sets may do. A tie counts both ways, and so does a rule's edge."""
        ranks = np.argsort(-scores.centre, axis=1, kind="stable")
        leads = _leads(scores, ranks[:, 0])
        possible = ~(leads.greatest() < -self.slack)
        # Where the leader does not beat an action, another one may.
        for rivals in ranks.T[1:-1]:
            if not (many := possible.sum(axis=1) > 2).any():
                break
            if (rows := np.flatnonzero(many & possible[np.arange(len(ranks)), rivals])).size:
                possible[rows] &= ~(_leads(scores[rows], rivals[rows]).greatest() < -self.slack)
        branching_scores, parts = _branching_scores(leads, possible), []
        lost = np.asarray(~np.isfinite(scores.radius).all(axis=1))
        for rule in self.rules:
            asked = possible & (rule.previous in (None, previous))
            if rule.action is not None:
                asked &= np.arange(len(self.inputs)) == rule.action
            if not asked.any():
                continue
            may, must = asked, asked
            if rule.formulas is not None:
                excesses = rule.formulas(states)
                lower, upper = excesses.box()
                lost |= asked.any(axis=1) & ~np.isfinite(upper).all(axis=1)
                may = asked & ~(lower > self.slack).any(axis=1, keepdims=True)
                must = asked & (upper < -self.slack).all(axis=1, keepdims=True)
                branching_scores += _branching_scores(
                    excesses, (may & ~must).any(axis=1, keepdims=True) & ~(upper < 0)
                )
            sets, actions = may.nonzero()
            parts.append((sets, actions, np.tile(rule.input, (sets.size, 1))))
            possible &= ~must
        sets, actions = possible.nonzero()
        parts.append((sets, actions, self.inputs[actions]))
        sets, actions, inputs = map(np.concatenate, zip(*parts, strict=True))
        inputs[lost[sets]] = np.nan
        return Choices(sets, actions, inputs, branching_scores)


def _leads(scores: TaylorModels, rivals: Ints) -> TaylorModels:
    """Return by how much each score is above that of each set's rival."""
    every = np.arange(rivals.size)
    remainder = scores.remainder + rounding(len(scores.terms)) * scores.size
    terms = scores.terms - scores.terms[:, every, rivals, None]
    return TaylorModels(terms, remainder + remainder[every, rivals, None], scores.parameters)


def _branching_scores(values: TaylorModels, open_: Bools) -> Floats:
    shares = np.abs(values.linear) / (values.radius + 1e-300)
    branching_scores: Floats = np.nan_to_num((shares * open_).sum(axis=2).T)
    return branching_scores
