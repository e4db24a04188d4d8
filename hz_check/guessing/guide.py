"""The choices of one pass."""

import numpy as np

from hz_check.guessing.simplex import maximise
from hz_check.guessing.slopes import Relaxer
from hz_check.trusted.claim import Bools, Clip, Floats, Ints
from hz_check.trusted.kernel import Enclosure, Forms, Substitution, packed

#: By a pass's effort, the gradient steps for a lemma on a neuron, and for one on a target.
ROUNDS = (0, 4), (2, 10), (6, 30), (16, 80)
#: The box is fitted to the facts if there are no more base variables than this.
MOST_BOXED = 16
#: A cell keeps this many facts, and two more for each base variable.
FACTS = 64
#: A kink that is no further inside a neuron's range than this share of it is left to the error.
SHALLOW = 1e-11


class Guesser:
    """A `Guide` that solves linear programs over the base variables, and descends on the slopes."""

    def __init__(self, effort: int) -> None:
        self._rounds = ROUNDS[min(effort, len(ROUNDS) - 1)]
        self._relaxer: Relaxer | None = None
        self._at_target = False
        #: The cells that this pass still works on.
        self._active: Bools = np.ones((1, 1), np.bool_)

    def needed(self, enclosure: Enclosure) -> Bools:
        facts = enclosure.facts
        least, most = enclosure.range(facts)
        needed = most > 1e-12 * facts.size + 1e-90
        if needed.sum(axis=1).max() > 2:
            bound = enclosure.maximum(facts, self.multipliers(enclosure, facts, needed))
            # With the other facts, it has room to spare. In an empty cell, all seem to.
            spare = needed & (bound < -1e-9 * (most - least))
            needed &= ~spare | (spare == needed).all(axis=1, keepdims=True)
        newer = needed[:, ::-1].cumsum(axis=1)[:, ::-1]
        return np.asarray(needed & (newer <= FACTS + 2 * enclosure.n_base))

    def boxed(self, enclosure: Enclosure) -> int:
        return enclosure.n_base - 1 if enclosure.n_base <= MOST_BOXED + 1 else 0

    def open(self, z: Forms, bounds: Floats, clip: Clip) -> Bools:
        least, most = bounds
        depths = [np.minimum(kink - least, most - kink) for kink in (clip.lower, clip.upper)]
        shallow = SHALLOW * (most - least) + 4 * z.error + 1e-13 * z.size
        return np.asarray((np.maximum(*depths) > shallow) & self._active)

    def slopes(self, bounds: Floats, clip: Clip) -> Floats:
        least, most = np.clip(bounds, clip.lower, clip.upper)
        inside = (clip.lower <= bounds[0]) & (bounds[1] <= clip.upper)
        return np.where(inside, 1, np.nan_to_num((most - least) / (bounds[1] - bounds[0])))

    def relaxer(self, enclosure: Enclosure) -> Relaxer:
        if self._relaxer is None or self._relaxer.enclosure is not enclosure:
            self._relaxer = Relaxer(enclosure)
        return self._relaxer

    def substitution(self, enclosure: Enclosure, forms: Forms, used: Bools) -> Substitution:
        rounds, self._at_target = self._rounds[self._at_target], False
        return self.relaxer(enclosure).substitution(forms, used, rounds)

    def multipliers(self, enclosure: Enclosure, forms: Forms, used: Bools) -> Floats:
        objectives = forms.coefficients[:, :, 1:]
        return maximise(objectives, used, enclosure.facts.coefficients, *box(enclosure)).multipliers

    def aims(
        self, enclosure: Enclosure, slacks: Forms, owners: Ints, open_: Bools
    ) -> tuple[Ints, Floats, Bools]:
        """A target of several faces gets a lemma on their best mixture, and on each in that."""
        open_ = open_ & self._active
        counts, unit = np.bincount(owners), np.eye(len(owners))
        faces, used = packed(open_[:, owners] & (counts[owners] == 1))
        lemmas = [(owners[faces], unit[faces], used)]
        for target in np.flatnonzero((counts > 1) & open_.any(axis=0)):
            weights = self._mixture(enclosure, slacks, owners == target, open_[:, target])
            faces, used = packed((weights > 0) & ((weights > 0).sum(axis=1, keepdims=True) > 1))
            used = np.hstack([open_[:, [target]], used & open_[:, [target]]])
            weights = np.hstack([weights[:, None], unit[faces] * weights[:, None]])
            lemmas.append((np.full(used.shape, target), weights, used))
        self._at_target = True
        aims, weights, used = (np.concatenate(each, axis=1) for each in zip(*lemmas, strict=True))
        return aims, weights, used

    def goes_on(self, state: Forms, open_: Bools) -> bool:
        """A pass leaves a cell at the first step that keeps an open target."""
        self._active = ~np.asarray(open_.any(axis=(1, 2)))[:, None]
        return bool(self._active.any())

    def _mixture(self, enclosure: Enclosure, slacks: Forms, own: Bools, used: Bools) -> Floats:
        """Weigh a target's faces by the duals of the greatest least slack, with cutting planes."""
        least, most = enclosure.range(slacks)
        faces, broken = packed(own & ~(least > 0) | (own & (own.cumsum() == 1)))
        scales = 1 / (most - least + 1e-9 * slacks.size + 1e-90).max(axis=1)
        latest = mixtures = np.eye(len(own))[faces] * scales[:, None, None]
        wanted, (lower, upper) = broken & used[:, None], box(enclosure)
        lower, upper = (
            np.column_stack([x, np.full(len(x), s)]) for x, s in ((lower, -4), (upper, 4))
        )
        facts = np.dstack([enclosure.facts.coefficients, np.zeros(enclosure.facts.size.shape)])
        objective = np.broadcast_to(np.eye(lower.shape[1])[-1], (len(used), 1, lower.shape[1]))
        for iteration in range(2 + self._rounds[0]):
            if iteration:
                mixtures, wanted = np.hstack([mixtures, latest]), used[:, None]
            forms = enclosure.affine([(latest, slacks)])
            lines = self.relaxer(enclosure).substitution(forms, wanted, self._rounds[0])
            cuts = np.dstack([-enclosure.relax(forms, lines).coefficients, np.ones(wanted.shape)])
            facts = np.hstack([facts, np.where(wanted[:, :, None], cuts, 0)])
            duals = maximise(objective, used[:, None], facts, lower, upper).multipliers
            duals = duals[:, :, -mixtures.shape[1] :] + 0
            duals[:, :, 0] += duals.sum(axis=2) == 0
            latest = (duals / duals.sum(axis=2, keepdims=True)) @ mixtures
            if not enclosure.neurons:
                break
        return np.asarray(latest[:, 0])


def box(enclosure: Enclosure) -> tuple[Floats, Floats]:
    """Return the corners of the base variables, without the constant."""
    return enclosure.lower[:, 1 : enclosure.n_base], enclosure.upper[:, 1 : enclosure.n_base]
