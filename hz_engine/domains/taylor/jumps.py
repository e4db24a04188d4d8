"""Jumps on Taylor models: which of them matter to a formula's outputs, and what is undefined.

A jump is *open* for a set that may be on both sides of it. Its value is then anywhere between its
levels, and a choice that depends on it is anywhere between its two sides.
"""

from collections.abc import Sequence

import numpy as np

from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.graphs.graph import Action
from hz_engine.graphs.ops.jumps import SELECT, Staircase
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.blocks import Matrix


def selected(given: Sequence[TaylorModels], share: float) -> TaylorModels:
    """Return the chosen side, or the mean of both with half their difference as its error."""
    condition, yes, no = given
    true, false = _decided(condition)
    apart = np.add.reduce(np.abs(yes.terms - no.terms))
    remainder = np.maximum(yes.remainder, no.remainder) + apart / 2 + share * (yes.size + no.size)
    terms = np.where(true, yes.terms, np.where(false, no.terms, yes.terms / 2 + no.terms / 2))
    for sure, side in ((true, yes), (false, no)):
        remainder = np.where(sure, side.remainder + share * side.size, remainder)
    return TaylorModels(terms, remainder, yes.parameters)


class Dependence:
    """Follows one evaluation of a formula, and notes what each value depends on for each set.

    `levels` is (jump, set), with the level that a set is known to have, or NaN. A value that is
    undefined is replaced by 0, so that it spoils only those values that depend on it.
    """

    def __init__(self, levels: Floats, inputs: int) -> None:
        self._levels, self._share = levels, 0.0
        #: For each atom, each open jump that it depends on, and last whether it is undefined.
        self._marks = np.zeros((1 + inputs, len(levels) + 1, levels.shape[1]), np.float32)
        self._leaves = 1 + inputs
        self._read = np.zeros(0, np.bool_)
        #: The operands of the jumps so far, with the axes (jump, set).
        self.guards: list[TaylorModels] = []

    @property
    def open(self) -> Bools:
        """The open jumps that the last sums depend on, as (jump, set)."""
        return np.asarray(self._read[:, :-1].any(axis=0))

    @property
    def undefined(self) -> Bools:
        return np.asarray(self._read[:, -1].any(axis=0))

    def begin(self, atoms: int, share: float) -> None:
        """Go on to a graph with so many atoms, of the inputs so far."""
        known = self._marks[: self._leaves]
        self._marks = np.pad(known, [(0, atoms - self._leaves), (0, 0), (0, 0)])
        self._share = share

    def appended(self, outputs: TaylorModels) -> TaylorModels:
        """Take a network's outputs as further inputs. The last sums were its arguments."""
        marks = self._read.any(axis=0) | np.zeros((outputs.remainder.shape[1], 1, 1), np.bool_)
        marks[:, -1] |= ~np.isfinite(outputs.radius.T)
        self._marks = np.concatenate([self._marks[: self._leaves], marks])
        self._leaves, undefined = len(self._marks), marks[:, -1].T
        terms, remainder = (
            np.where(undefined, 0.0, it) for it in (outputs.terms, outputs.remainder)
        )
        return TaylorModels(terms, remainder, outputs.parameters)

    def read(self, columns: Ints, magnitudes: Matrix) -> None:
        """Go on to the next sums, which are over these atoms."""
        marks = self._marks[columns]
        found = (magnitudes != 0).astype(np.float32).dot(marks.reshape(columns.size, -1))
        self._read = found.reshape(len(found), *marks.shape[1:]) > 0

    def revised(
        self,
        action: Action,
        given: Sequence[TaylorModels],
        made: TaylorModels,
        rows: slice,
        atom: int,
    ) -> TaylorModels:
        """Take in what an action made of these rows of the sums, as the atoms from `atom` on."""
        (terms, remainder), size = (made.terms, made.remainder), len(made.remainder)
        each = self._read[rows].reshape(-1, size, *self._read.shape[1:])
        marks = self._chosen(given, each) if action == SELECT else np.asarray(each.any(axis=0))
        if isinstance(action, Staircase):
            jumps = sum(len(guard.remainder) for guard in self.guards) + np.arange(size)
            self.guards.append(given[0])
            (first, last), level = action.range(*given[0].box()), self._levels[jumps]
            known = ~np.isnan(level)
            # A level that is certain depends on nothing else.
            marks[:, :-1] &= ((first < last) & ~known | marks[:, -1])[:, None]
            marks[np.arange(size), jumps] = (first < last) & ~known & ~marks[:, -1]
            terms = np.where(known, 0.0, terms)
            terms[0] = np.where(known, level, terms[0])
            remainder = np.where(known, self._share * np.abs(level), remainder)
        marks[:, -1] |= ~np.isfinite(remainder + np.add.reduce(np.abs(terms)))
        self._marks[atom : atom + size] = marks
        terms, remainder = (np.where(marks[:, -1], 0.0, it) for it in (terms, remainder))
        return TaylorModels(terms, remainder, made.parameters)

    def _chosen(self, given: Sequence[TaylorModels], marks: Bools) -> Bools:
        condition, yes, no = given
        true, false = _decided(condition)
        # Sides that are the same but for rounding leave nothing to decide.
        apart = np.add.reduce(np.abs(yes.terms - no.terms))
        matters = (apart > self._share * yes.size) | marks[1:].any(axis=(0, 2))
        found = marks[0] & (matters & ~true & ~false)[:, None]
        found[:, -1] = marks[0, :, -1]
        found[:, :-1] |= marks[0, :, :-1] & marks[0, :, -1:]
        return np.asarray(found | marks[1] & ~false[:, None] | marks[2] & ~true[:, None])


def _decided(condition: TaylorModels) -> tuple[Bools, Bools]:
    least, most = condition.box()
    return least > 0.5, most < 0.5
