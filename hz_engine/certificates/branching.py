"""What a pass of the kernel shows about the cells that it leaves open, and where to split them."""

from dataclasses import dataclass, field

import numpy as np

from hz_check.guessing.guide import Guesser, box
from hz_check.guessing.simplex import maximise
from hz_check.trusted.claim import Bools, Clip, Floats, Ints
from hz_check.trusted.kernel import Enclosure, Forms, Substitution
from hz_check.trusted.rules import Cells
from hz_engine.deadline import Deadline

#: The planes of so many of the costliest neurons are held against the cell.
CANDIDATES = 4
#: The higher this is, the more a neuron with a sharp kink is preferred to a costlier one.
POWER = 3


@dataclass
class _Lemmas:
    """The lemmas on the targets of one step."""

    step: int
    aims: Ints
    used: Bools
    #: By the position of some neurons, the weights of their deviations.
    pulls: dict[int, Floats] = field(default_factory=dict)
    gaps: Floats | None = None
    points: Floats = field(default_factory=lambda: np.empty(0))


class Observer(Guesser):
    """Guides a pass as the checker would, and keeps what it sees."""

    enclosure: Enclosure

    def __init__(self, effort: int, deadline: Deadline) -> None:
        super().__init__(effort)
        self._deadline = deadline
        self.states: list[Forms] = []
        self.lemmas: list[_Lemmas] = []
        #: About the milliseconds that the pass has taken, counted from the sizes of its arrays.
        self.work = 1.0

    def slopes(self, bounds: Floats, clip: Clip) -> Floats:
        self._deadline.check()
        return super().slopes(bounds, clip)

    def aims(
        self, enclosure: Enclosure, slacks: Forms, owners: Ints, open_: Bools
    ) -> tuple[Ints, Floats, Bools]:
        aims, weights, used = super().aims(enclosure, slacks, owners, open_)
        self.enclosure = enclosure
        self.lemmas.append(_Lemmas(len(self.states), aims, used))
        return aims, weights, used

    def substitution(self, enclosure: Enclosure, forms: Forms, used: Bools) -> Substitution:
        inner = super().substitution(enclosure, forms, used)
        sweep = len(enclosure.neurons) / 30 + used.size * enclosure.lower.shape[1] / 20_000
        self.work += (1 + sweep) * (1 + self._rounds[0])
        if not self.lemmas or self.lemmas[-1].gaps is not None:
            return inner

        def recorded(k: int, pulls: Floats) -> Floats:
            self.lemmas[-1].pulls[k] = pulls
            return inner(k, pulls)

        return recorded

    def multipliers(self, enclosure: Enclosure, forms: Forms, used: Bools) -> Floats:
        if not self.lemmas or self.lemmas[-1].gaps is not None:
            return super().multipliers(enclosure, forms, used)
        facts = enclosure.facts.coefficients
        multipliers, points = maximise(forms.coefficients[:, :, 1:], used, facts, *box(enclosure))
        self.lemmas[-1].gaps, self.lemmas[-1].points = enclosure.maximum(forms, multipliers), points
        return multipliers

    def goes_on(self, state: Forms, open_: Bools) -> bool:
        self.states.append(state)
        return super().goes_on(state, open_)


class Diagnosis:
    """For each cell, about the first step that has an open target, and its worst one there."""

    def __init__(self, cells: Cells, observer: Observer) -> None:
        self.cells, self.enclosure = cells, (enclosure := observer.enclosure)
        self.steps = cells.open.any(axis=2).argmax(axis=1)
        self.targets = cells.open[np.arange(len(cells)), self.steps].argmax(axis=1)
        #: By how much the bound misses, and the base point at which it does.
        self.gaps, self.points = np.full(len(cells), np.nan), (cells.lower + cells.upper) / 2
        self._pulls = np.zeros(enclosure.lower.shape)
        for lemmas in observer.lemmas:
            own = np.flatnonzero((self.steps == lemmas.step) & ~cells.proved)
            if not own.size or lemmas.gaps is None or not lemmas.aims.size:
                continue
            aims = lemmas.aims[own]
            first = np.hstack([aims[:, :1] >= 0, aims[:, 1:] != aims[:, :-1]])
            open_ = first & lemmas.used[own] & cells.open[own[:, None], lemmas.step, aims]
            at = own, np.where(open_, lemmas.gaps[own], -np.inf).argmax(axis=1)
            self.targets[own] = np.where(open_.any(axis=1), lemmas.aims[at], self.targets[own])
            self.gaps[own], self.points[own] = lemmas.gaps[at], lemmas.points[at]
            about = (lemmas.used[own] & (aims == self.targets[own, None]))[:, :, None]
            for k, pulls in lemmas.pulls.items():
                start = enclosure.neurons[k].first
                self._pulls[own, start : start + pulls.shape[2]] = np.abs(pulls[own]).sum(
                    1, where=about
                )

    def planes(self) -> tuple[Floats, Bools]:
        """Return a plane near the kink of each cell's costliest neuron, and whether it has one.

        A deviation costs the bound its range times its weight, and a share of the cost of each
        later neuron whose range it widens. A neuron counts for less the more such deviations blur
        its kink, since no plane then settles it.
        """
        enclosure, cells = self.enclosure, self.cells
        base, every = enclosure.n_base, np.arange(len(cells))[:, None]
        if not enclosure.neurons:
            return np.zeros((len(cells), base)), np.zeros(len(cells), np.bool_)
        middle = np.nan_to_num((enclosure.upper + enclosure.lower) / 2)
        radius = np.nan_to_num((enclosure.upper - enclosure.lower) / 2)
        costs, merits, planes = np.nan_to_num((self._pulls + 1e-100) * radius), [], []
        for first, z, corners, deviations, _ in reversed(enclosure.neurons):
            rows, cost = z.coefficients, costs[:, first : first + corners.shape[2]]
            chord = (deviations[0] + deviations[-1]) / 2
            bend = np.abs(deviations - chord).argmax(axis=0)[None]
            kink = np.take_along_axis(corners, bend, axis=0)[0]
            later = np.s_[:, base : rows.shape[2], None]
            blurs = np.abs(rows[:, :, base:]) * radius[later].swapaxes(1, 2)
            half = (corners[-1] - corners[0]) / 2
            shares = np.nan_to_num(cost / half, posinf=0)[:, None]
            costs[:, base : rows.shape[2]] += np.nan_to_num(shares @ blurs)[:, 0]
            depth = np.minimum(kink - corners[0], corners[-1] - kink)
            sharp = np.maximum(1 - blurs.sum(axis=2) / depth, 0) ** POWER
            merits.append(np.where((depth > 0) & (cost > 0), np.nan_to_num(cost * sharp), 0))
            plane = np.zeros((*cost.shape, base))
            plane[:, :, : rows.shape[2]] = rows[:, :, :base]
            plane[:, :, 0] += (rows[:, :, base:] @ middle[later])[:, :, 0] - kink
            planes.append(plane)
        merit = np.hstack(merits)
        best = np.argsort(-merit, axis=1)[:, :CANDIDATES]
        merit, plane = merit[every, best], np.nan_to_num(np.hstack(planes)[every, best])
        # The cuts of this pass may have taken one side of a plane away.
        least, most = extent(cells, plane, merit > 0)
        merit = (
            merit
            * np.clip(np.nan_to_num(np.minimum(-least, most) / (most - least)), 0, None) ** 0.5
        )
        chosen = every[:, 0], merit.argmax(axis=1)
        return plane[chosen], merit[chosen] > 0


def extent(cells: Cells, forms: Floats, used: Bools) -> tuple[Floats, Floats]:
    """Return about the least and the greatest value of affine forms over each cell."""
    both = np.hstack([-forms, forms])
    points = maximise(
        both[:, :, 1:], np.hstack([used, used]), cells.facts, cells.lower, cells.upper
    )
    below, above = np.hsplit(both[:, :, 0] + (both[:, :, 1:] * points.points).sum(axis=2), 2)
    return -below, above
