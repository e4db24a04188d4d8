"""The kernel: affine forms that enclose a loop's values, and upper bounds on them by weak duality.

Everything is for a batch of cells, along the first axis. Variable 0 is the constant 1. Then come
the *base* variables, which are the start and the noise, and then one for each open neuron. Slopes
and multipliers are arguments: the results hold for any. docs/reference/certificates.md has the
argument for the rounding. What is too large for that argument becomes NaN, and NaN proves nothing.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from hz_check.trusted.claim import MOST_NUMBERS, Bools, Floats, Ints, RejectedError

#: Magnitudes are kept below `HUGE`, and `TINY` then covers every underflow.
TINY, HUGE = 1e-100, 1e100


def rounding(terms: int) -> float:
    """Twice the relative error of a sum of so many products and eight more, in any order."""
    return (terms + 8) * 2.0**-52


class Forms(NamedTuple):
    """Values, each of which is within its `error` of its `coefficients` times the variables."""

    #: By cell, value and variable. Variables that were made later have the coefficient 0.
    coefficients: Floats
    error: Floats
    #: The sum of the magnitudes of each value's terms, with its error.
    size: Floats

    def take(self, rows: Ints) -> "Forms":
        """Return other values for each cell."""
        cells = np.arange(len(rows))[:, None]
        return Forms(*(read_only(part[cells, rows]) for part in self))


class Neurons(NamedTuple):
    """The variables from `first` on. Each is the deviation clip(z) − slope · z of a neuron."""

    first: int
    inputs: Forms
    #: By corner, cell and neuron. The pair (z, deviation) is in the hull of these corners, but for
    #: an `error` in the deviation.
    corners: Floats
    deviations: Floats
    error: Floats


#: Given the position of some `Neurons` and the weights of their deviations in some values, it says
#: how much of their inputs to put in the place of those.
Substitution = Callable[[int, Floats], Floats]


class Enclosure:
    """The runs whose base variables are in a box, and make each of the `facts` at most 0."""

    def __init__(self, lower: Floats, upper: Floats, facts: Floats) -> None:
        self.n_cells = len(lower)
        self.lower = self.upper = self.magnitudes = np.ones((self.n_cells, 1))
        self._add_variables(lower, upper)
        self.n_base = self.width
        self.facts = self.exact(facts)
        self.neurons: list[Neurons] = []

    @property
    def width(self) -> int:
        return int(self.magnitudes.shape[1])

    def exact(self, coefficients: Floats) -> Forms:
        return self._forms(coefficients.copy(), np.zeros(coefficients.shape[:2]))

    def variables(self, first: int, count: int) -> Forms:
        """Return base variables as values. They are counted from 0, without the constant."""
        rows = np.eye(count, 1 + first + count, 1 + first)
        return self.exact(np.broadcast_to(rows, (self.n_cells, *rows.shape)))

    def affine(self, terms: Sequence[tuple[Floats, Forms]], bias: Floats | float = 0.0) -> Forms:
        """Return the bias plus each matrix times its values.

        A matrix is a diagonal if it has one axis, and is another for each cell if it has three.
        """
        share = rounding(sum(1 if W.ndim == 1 else W.shape[-1] for W, _ in terms))
        width = max(forms.coefficients.shape[2] for _, forms in terms)
        rows = terms[0][0].shape[-2:][0]
        total = _zeros(self.n_cells, rows, width)
        total[:, :, 0] = bias
        error = share * np.abs(total[:, :, 0]) + TINY
        for W, (coefficients, own_error, size) in terms:
            total[:, :, : coefficients.shape[2]] += _times(W, coefficients)
            error += _times(np.abs(W), (own_error + share * size)[:, :, None])[:, :, 0]
        return self._forms(total, error)

    def range(self, forms: Forms) -> tuple[Floats, Floats]:
        """Bound the values over the box of all variables."""
        width = forms.coefficients.shape[2]
        lower, upper = self.lower[:, :width], self.upper[:, :width]
        middle = _dot(forms.coefficients, (upper + lower) / 2)
        radius = _dot(np.abs(forms.coefficients), (upper - lower) / 2)
        radius += forms.error + rounding(width) * forms.size + TINY
        return middle - radius, middle + radius

    def maximum(self, forms: Forms, multipliers: Floats) -> Floats:
        """Bound the values from above: for facts g ≤ 0 and λ ≥ 0, f ≤ f − λ g."""
        terms = (np.ones(forms.size.shape[1]), forms), (-np.maximum(multipliers, 0), self.facts)
        return self.range(self.affine(terms))[1]

    def clip(
        self, z: Forms, bounds: Floats, limits: Sequence[Floats], slopes: Floats, kept: Bools
    ) -> Forms:
        """Return z clipped to the limits, given bounds on it, as slope · z plus a deviation.

        The deviation of a neuron that is `kept` becomes a variable. Any other's counts as error.
        """
        kinks = [np.clip(limit, *bounds) for limit in limits if np.isfinite(limit).any()]
        corners = np.array([bounds[0], *kinks, bounds[1]])
        clipped, linear = np.clip(corners, *limits), slopes * corners
        deviations = clipped - linear
        doubt = rounding(0) * (np.abs(clipped) + np.abs(linear)).max(axis=0) + TINY
        least, most = deviations.min(axis=0), deviations.max(axis=0)

        rows, used = packed(kept)
        cells, first = np.arange(len(rows))[:, None], self.width
        at = np.s_[..., cells, rows]
        coefficients = _zeros(self.n_cells, kept.shape[1], first + rows.shape[1])
        coefficients[:, :, : z.coefficients.shape[2]] = slopes[:, :, None] * z.coefficients
        coefficients[:, :, 0] += np.where(kept, 0, (most + least) / 2)
        coefficients[cells, rows, first + np.arange(rows.shape[1])] = used
        error = np.abs(slopes) * (z.error + rounding(0) * z.size) + doubt
        error += np.where(kept, 0, (most - least) / 2)
        self._add_neurons(z.take(rows), corners[at], deviations[at], doubt[at])
        return self._forms(coefficients, error)

    def without_error(self, forms: Forms) -> Forms:
        """Make each error a variable, which a stable loop then shrinks as it does any other."""
        (cells, count), first = forms.error.shape, self.width
        coefficients = _zeros(cells, count, first + count)
        coefficients[:, :, : forms.coefficients.shape[2]] = forms.coefficients
        coefficients[:, :, first:] = np.eye(count)
        zero, ends = np.zeros((cells, count)), np.array([-forms.error, forms.error])
        self._add_neurons(self.exact(zero[:, :, None]), np.array([zero, zero]), ends, zero)
        return self.exact(coefficients)

    def relax(self, forms: Forms, substitution: Substitution) -> Forms:
        """Return forms of the base variables alone, whose values are at least those given.

        For any t, p · deviation = t · z + (p · deviation − t · z), and the bracket is greatest at a
        corner. That removes the neurons' variables, from the last to the first.
        """
        width = self.width
        share = rounding(2 * width)
        total = _zeros(self.n_cells, forms.size.shape[1], width)
        total[:, :, : forms.coefficients.shape[2]] = forms.coefficients
        error = forms.error + share * forms.size + TINY
        for k, (first, z, corners, deviations, doubt) in reversed(list(enumerate(self.neurons))):
            own = slice(first, first + doubt.shape[1])
            p = read_only(total[:, :, own].copy())
            t = substitution(k, p)
            total[:, :, : z.coefficients.shape[2]] += t @ z.coefficients
            brackets = (
                p * d[:, None] - t * c[:, None] for c, d in zip(corners, deviations, strict=True)
            )
            total[:, :, 0] += reduce(np.maximum, brackets).sum(axis=2)
            error += _dot(np.abs(p), doubt + share * self.magnitudes[:, own])
            error += _dot(np.abs(t), z.error + share * (z.size + np.abs(corners).max(axis=0)))
        return self._forms(total[:, :, : self.n_base].copy(), error)

    def nonnegative(self, forms: Forms) -> Floats:
        """Return the facts which say that these values of the base variables are at least 0."""
        facts = -forms.coefficients
        facts[:, :, 0] -= forms.error + rounding(0) * forms.size
        return facts

    def _add_neurons(self, z: Forms, corners: Floats, deviations: Floats, doubt: Floats) -> None:
        if doubt.size:
            parts = map(read_only, (corners, deviations, doubt))
            self.neurons.append(Neurons(self.width, z, *parts))
            self._add_variables(deviations.min(axis=0) - doubt, deviations.max(axis=0) + doubt)

    def _add_variables(self, lower: Floats, upper: Floats) -> None:
        magnitudes = _capped(np.abs([lower, upper]).max(axis=0) + TINY)
        self.lower = read_only(np.hstack([self.lower, lower]))
        self.upper = read_only(np.hstack([self.upper, upper]))
        self.magnitudes = read_only(np.hstack([self.magnitudes, magnitudes]))
        if self.n_cells * self.width**2 > 8 * MOST_NUMBERS:
            raise RejectedError("a cell has more variables than the checker holds")

    def _forms(self, coefficients: Floats, error: Floats) -> Forms:
        size = (
            _dot(np.abs(coefficients), self.magnitudes[:, : coefficients.shape[2]]) + error + TINY
        )
        return Forms(read_only(coefficients), read_only(error), read_only(_capped(size)))


def packed(mask: Bools) -> tuple[Ints, Bools]:
    """Return as many different places for each cell, with its true ones first, and which are."""
    rows = np.argsort(~mask, axis=1, kind="stable")[:, : mask.sum(axis=1).max()]
    return rows, np.take_along_axis(mask, rows, axis=1)


def read_only(array: Floats) -> Floats:
    """Keep what only guesses from changing an array that it is shown."""
    array.flags.writeable = False
    return array


def _capped(sizes: Floats) -> Floats:
    return np.where(sizes < HUGE, sizes, np.nan)


def _zeros(cells: int, values: int, variables: int) -> Floats:
    if cells * values * variables > MOST_NUMBERS:
        raise RejectedError("a cell needs larger arrays than the checker holds")
    return np.zeros((cells, values, variables))


def _times(matrix: Floats, values: Floats) -> Floats:
    return matrix[:, None] * values if matrix.ndim == 1 else matrix @ values


def _dot(rows: Floats, vectors: Floats) -> Floats:
    return (rows @ vectors[:, :, None])[:, :, 0]
