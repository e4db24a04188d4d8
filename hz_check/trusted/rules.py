"""The rules of a proof. Each turns a batch of cells into others that keep every run into a target.

A *cell* is a polytope of starts and noise, with the targets that are still open for it and bounds
on its neurons. If a run of the cell enters an open target, it is within those bounds. A cell with
no open target is proved.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from hz_check.trusted.claim import (
    MOST_NUMBERS,
    Affine,
    Bools,
    Claim,
    Clip,
    Floats,
    Ints,
    RejectedError,
)
from hz_check.trusted.kernel import Enclosure, Forms, Substitution, packed, read_only

#: Once a state's error is this share of its size, the errors become variables.
ERROR_SHARE = 2.0**-37
#: The most steps in one stage.
MOST_STEPS = 100_000


class Guide(Protocol):
    """What makes the choices of one pass. Whatever it answers, the pass is sound."""

    def needed(self, enclosure: Enclosure) -> Bools:
        """Which facts to keep."""

    def boxed(self, enclosure: Enclosure) -> int:
        """How many of the base variables to bound anew."""

    def open(self, z: Forms, bounds: Floats, clip: Clip) -> Bools:
        """Which neurons are worth a lemma, or a variable."""

    def slopes(self, bounds: Floats, clip: Clip) -> Floats:
        """The slope of each neuron's band."""

    def substitution(self, enclosure: Enclosure, forms: Forms, used: Bools) -> Substitution:
        """How to relax these values."""

    def multipliers(self, enclosure: Enclosure, forms: Forms, used: Bools) -> Floats:
        """For each of these values of the base variables, the multiplier of each fact."""

    def aims(
        self, enclosure: Enclosure, slacks: Forms, owners: Ints, open_: Bools
    ) -> tuple[Ints, Floats, Bools]:
        """For some lemmas of each cell: its target, the weights of the faces, and if it is used."""

    def goes_on(self, state: Forms, open_: Bools) -> bool:
        """Whether to take another step, given the targets left open up to this one."""


@dataclass(frozen=True)
class Cells:
    """Step 0 of `claim` is where the cells start. Every array has an entry for each cell."""

    claim: Claim
    #: The box of the base variables: the start, and then the noise of each step.
    lower: Floats
    upper: Floats
    facts: Floats
    #: Lower and upper bounds on the input of each neuron of each step.
    bounds: Floats
    #: By step and target.
    open: Bools

    @classmethod
    def of(cls, claim: Claim) -> "Cells":
        """Return the one cell that holds all the runs."""
        start, steps = claim.start, np.arange(int(min(claim.last, MOST_STEPS)) + 1)
        if steps[-1] != claim.last or len(steps) * len(claim.targets) > MOST_NUMBERS:
            raise RejectedError("a stage has more steps than the checker holds")
        open_ = np.array([(each.first <= steps) & (steps <= each.last) for each in claim.targets])
        open_ = open_.reshape(-1, len(steps)).T[None] > 0
        return _started(claim, start.lower[None], start.upper[None], start.faces[None], open_)

    @property
    def arrays(self) -> tuple[Any, ...]:
        return self.lower, self.upper, self.facts, self.bounds, self.open

    @property
    def proved(self) -> Bools:
        return np.asarray(~self.open.any(axis=(1, 2)))

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, chosen: Ints | Bools | slice) -> "Cells":
        return Cells(self.claim, *(array[chosen] for array in self.arrays))


def joined(batches: Sequence[Cells]) -> Cells:
    """Return batches of one stage that start at the same step as one. A row of zeros is a fact."""
    most = max(cells.facts.shape[1] for cells in batches)
    pads = (np.zeros((len(c), most - c.facts.shape[1], c.facts.shape[2])) for c in batches)
    arrays = (_with_facts(cells, pad).arrays for cells, pad in zip(batches, pads, strict=True))
    return Cells(batches[0].claim, *map(np.concatenate, zip(*arrays, strict=True)))


def split(cells: Cells, planes: Floats) -> tuple[Cells, Cells]:
    """Return the parts in which each cell's plane is at most 0, and at least 0."""
    return _with_facts(cells, planes[:, None]), _with_facts(cells, -planes[:, None])


def focus(cells: Cells, steps: Ints, targets: Ints) -> tuple[Cells, Cells]:
    """Return the cells with only one target at one step each, and with all the others."""
    chosen = np.zeros_like(cells.open)
    chosen[np.arange(len(cells)), steps, targets] = True
    return replace(cells, open=cells.open & chosen), replace(cells, open=cells.open & ~chosen)


@np.errstate(all="ignore")
def derive(cells: Cells, guide: Guide) -> Cells:
    """Go through the steps once. Narrow the bounds, and close the targets that no run enters.

    Where one target is left, the half-spaces that a run into it must be in become facts.
    """
    cells = _narrowed(cells, guide)
    enclosure, open_ = Enclosure(cells.lower, cells.upper, cells.facts), cells.open
    faces = np.vstack([target.faces for target in cells.claim.targets])
    owners = np.repeat(np.arange(open_.shape[2]), [len(t.faces) for t in cells.claim.targets])
    every, cuts = np.arange(len(cells))[:, None], []
    for step, state in enumerate(_states(cells, enclosure, guide)):
        if open_[:, step].any():
            slacks = enclosure.affine([(-faces[:, 1:], state)], -faces[:, 0])
            which, face = (enclosure.range(slacks)[1] < 0).nonzero()
            open_[which, step, owners[face]] = False
        if open_[:, step].any():
            aims, weights, used = guide.aims(
                enclosure, slacks, owners.copy(), open_[:, step].copy()
            )
            weights = np.where(owners == aims[:, :, None], np.maximum(weights, 0), 0)
            relaxed, most = _lemmas(enclosure, enclosure.affine([(weights, slacks)]), used, guide)
            which, lemma = (most < 0).nonzero()
            open_[which, step, aims[which, lemma]] = False
            cuts.append((enclosure.nonnegative(relaxed), used & open_[every, step, aims]))
        if not open_[:, step + 1 :].any() or not guide.goes_on(state, open_[:, : step + 1].copy()):
            break
    alone = open_.sum(axis=(1, 2)) == 1
    for facts, about_open in cuts:
        cells = _with_facts(cells, _chosen(facts, about_open & alone[:, None]))
    return cells


@np.errstate(all="ignore")
def restart(cells: Cells, step: int, normals: Floats, guide: Guide) -> Cells:
    """Start again from the states of a later step, in a box with faces of these normals."""
    if not 0 < step < cells.open.shape[1] - 1 or cells.open[:, :step].any():
        raise RejectedError(
            "a restart is past an open target, or not between the first and last step"
        )
    cells, n = _narrowed(cells, guide), cells.claim.n_states
    enclosure = Enclosure(cells.lower, cells.upper, cells.facts)
    state = next(x for t, x in enumerate(_states(cells, enclosure, guide)) if t == step)
    axes = np.broadcast_to(np.vstack([-np.eye(n), np.eye(n)]), (len(cells), 2 * n, n))
    forms = enclosure.affine([(np.hstack([axes, normals]), state)])
    most = _lemmas(enclosure, forms, np.ones(forms.size.shape, np.bool_), guide)[1]
    faces = np.dstack([-most[:, 2 * n :], normals])
    claim = replace(cells.claim, mixture=None)
    return _started(claim, -most[:, :n], most[:, n : 2 * n], faces, cells.open[:, step:])


def _started(claim: Claim, lower: Floats, upper: Floats, faces: Floats, open_: Bools) -> Cells:
    """Return cells of these starts, with all the noise and nothing known of the neurons."""
    (count, n), steps, noise = lower.shape, open_.shape[1] - 1, claim.noise
    neurons = steps * sum(len(each.lower) for each in claim.operations if isinstance(each, Clip))
    rows, width = faces.shape[1] + steps * len(noise.faces), 1 + n + steps * len(noise.lower)
    if count * max((rows + 1) * width, 2 * neurons) > MOST_NUMBERS:
        raise RejectedError("a stage has more steps than the checker holds")
    facts = np.zeros((count, rows, width))
    facts[:, : faces.shape[1], : 1 + n] = faces
    if len(noise.faces):
        facts[:, faces.shape[1] :, 0] = np.tile(noise.faces[:, 0], steps)
        facts[:, faces.shape[1] :, 1 + n :] = np.kron(np.eye(steps), noise.faces[:, 1:])
    lower = np.hstack([lower, np.tile(noise.lower, (count, steps))])
    upper = np.hstack([upper, np.tile(noise.upper, (count, steps))])
    bounds = np.tile([[-np.inf], [np.inf]], (count, 1, neurons))
    return Cells(claim, lower, upper, facts, bounds, open_)


def _narrowed(cells: Cells, guide: Guide) -> Cells:
    """Return a copy with a box that fits the facts, and with fewer facts."""
    cells = Cells(cells.claim, *(array.copy() for array in cells.arrays))
    enclosure = Enclosure(cells.lower, cells.upper, cells.facts)
    count = guide.boxed(enclosure)
    box = np.array([cells.lower[:, :count], cells.upper[:, :count]])
    _tighten(box, enclosure, enclosure.variables(0, count), box[0] < box[1], guide)
    cells.lower[:, :count], cells.upper[:, :count] = box
    cells.open[(box[0] > box[1]).any(axis=1)] = False
    return replace(cells, facts=_chosen(cells.facts, guide.needed(enclosure)))


def _states(cells: Cells, enclosure: Enclosure, guide: Guide) -> Iterator[Forms]:
    """Yield the state of each step, and narrow the cells' bounds on the way."""
    claim, n_noise, place = cells.claim, len(cells.claim.noise.lower), 0
    n_start = cells.lower.shape[1] - (cells.open.shape[1] - 1) * n_noise
    state = enclosure.variables(0, n_start)
    if claim.mixture is not None:
        state = enclosure.affine([(claim.mixture, state)])
    yield state
    for step in range(cells.open.shape[1] - 1):
        if (state.error > ERROR_SHARE * state.size.max(axis=1, keepdims=True)).any():
            state = enclosure.without_error(state)
        values = [state, enclosure.variables(n_start + step * n_noise, n_noise)]
        for operation in claim.operations:
            if isinstance(operation, Affine):
                terms = [(matrix, values[source]) for matrix, source in operation.terms]
                values.append(enclosure.affine(terms, operation.bias))
            else:
                bounds = cells.bounds[:, :, place : place + len(operation.lower)].swapaxes(0, 1)
                values.append(
                    _clipped(values[operation.source], bounds, operation, enclosure, guide)
                )
                cells.open[(bounds[0] > bounds[1]).any(axis=1)] = False
                place += len(operation.lower)
        state = values[-1]
        yield state


def _clipped(z: Forms, bounds: Floats, clip: Clip, enclosure: Enclosure, guide: Guide) -> Forms:
    least, most = enclosure.range(z)
    bounds[:] = np.fmax(bounds[0], least), np.fmin(bounds[1], most)
    shown = read_only(bounds.view())
    _tighten(bounds, enclosure, z, guide.open(z, shown, clip), guide)
    slopes, kept = guide.slopes(shown, clip), guide.open(z, shown, clip)
    return enclosure.clip(z, bounds, (clip.lower, clip.upper), slopes, kept)


def _tighten(bounds: Floats, enclosure: Enclosure, z: Forms, wanted: Bools, guide: Guide) -> None:
    """Narrow the bounds of the wanted values in place, with a lemma for each side."""
    rows, used = packed(wanted)
    if used.any() and (enclosure.neurons or enclosure.facts.size.size):
        both, signs = z.take(np.hstack([rows, rows])), np.repeat([-1.0, 1.0], rows.shape[1])
        forms = both._replace(coefficients=read_only(signs[:, None] * both.coefficients))
        below, above = np.hsplit(_lemmas(enclosure, forms, np.hstack([used, used]), guide)[1], 2)
        at = np.arange(len(rows))[:, None], rows
        bounds[0][at] = np.fmax(bounds[0][at], np.where(used, -below, np.nan))
        bounds[1][at] = np.fmin(bounds[1][at], np.where(used, above, np.nan))


def _lemmas(enclosure: Enclosure, forms: Forms, used: Bools, guide: Guide) -> tuple[Forms, Floats]:
    """Return forms of the base variables that are at least these values, and their maxima."""
    relaxed = enclosure.relax(forms, guide.substitution(enclosure, forms, used))
    return relaxed, enclosure.maximum(relaxed, guide.multipliers(enclosure, relaxed, used))


def _chosen(facts: Floats, mask: Bools) -> Floats:
    rows, used = packed(mask & np.isfinite(facts).all(axis=2))
    return np.where(used[:, :, None], facts[np.arange(len(rows))[:, None], rows], 0)


def _with_facts(cells: Cells, facts: Floats) -> Cells:
    return replace(cells, facts=np.hstack([cells.facts, facts]))
