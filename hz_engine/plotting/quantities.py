"""What a problem's property is about: the states that get a panel, and their forbidden values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Final, NamedTuple

import numpy as np

from hz_engine.analyses import labels
from hz_engine.deadline import Deadline
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.model.approximation.inside import outer_members
from hz_engine.model.problem import PROPERTIES, Problem
from hz_engine.model.regions import Shape
from hz_engine.model.sublevel_set import SublevelSet
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import supports

#: The most panels that are chosen, and the most of them that are not for single states.
MAX_PANELS: Final = 12
_MAX_COMBINED: Final = 4
#: Seconds for the boxes around all the sets that have no known faces.
_BOX_SECONDS: Final = 1.0


class BandKind(Enum):
    #: These values are unsafe, whatever the other states are.
    FORBIDDEN = auto()
    #: The unsafe set lies within these values.
    SHADOW = auto()
    #: Beyond the safe set.
    OUTSIDE = auto()
    GOAL = auto()
    REACH = auto()


class TimedBand(NamedTuple):
    """Values of a quantity, during the steps from `first` to `last`."""

    kind: BandKind
    low: float
    high: float
    first: float
    last: float


@dataclass(frozen=True, eq=False)
class Quantity:
    """The function `row` · x of the state, or else the first output of `function`."""

    label: str
    row: Floats | None
    function: Function | None = None

    def __call__(self, states: Floats) -> Floats:
        if self.function is not None:
            return self.function(states)[..., 0]
        assert self.row is not None
        used = self.row != 0  # Another state may be NaN.
        with np.errstate(all="ignore"):
            return np.asarray(states[..., used] @ self.row[used])


def joined(quantities: Sequence[Quantity]) -> Function:
    """Return the function that has an output for each quantity."""
    functions = [
        each.function or Function.from_affine(np.array([each.row]), np.zeros(1))
        for each in quantities
    ]
    builder = Builder(functions[0].n_inputs, limit=None)
    return builder.function([builder.call(each, builder.inputs)[0] for each in functions])


class _Set(NamedTuple):
    kind: str
    label: str
    steps: tuple[float, float]
    #: Each with whether it is the member itself, and not a box around it.
    members: list[tuple[Polyhedron | SublevelSet, bool]]


class Property:
    """The sets that a problem asks about, as polyhedra that hold them or as inequalities."""

    def __init__(self, problem: Problem) -> None:
        self._problem, deadline = problem, Deadline.after(_BOX_SECONDS)
        during = {"goal": (problem.horizon,) * 2, "reach": (0, problem.horizon)}
        self._sets = [
            _Set(
                kind,
                f"{kind} set",
                during.get(kind, problem.steps),
                list(_members(problem._members(kind), deadline)),
            )
            for kind in PROPERTIES
        ]
        for each in problem.requirements:
            if all(member.dim == problem.system.dim for member in each._members):
                when = each._steps if each.goal is None else (each._steps[1],) * 2
                label, members = f"{each.name}: {each._kind} set", _members(each._members, deadline)
                self._sets.append(_Set(each._kind, label, when, list(members)))
        self._curves: list[tuple[Quantity, SublevelSet]] = []

    def states(self, dims: Sequence[int]) -> list[Quantity]:
        names = labels.state_labels(self._problem.system)
        return [Quantity(names[i], np.eye(1, len(names), i)[0]) for i in dims]

    def quantities(self, runs: Floats, *, combined: bool = True) -> tuple[list[Quantity], int]:
        """Return what the property limits, and how many states that leaves out for lack of room.

        The states that the `runs` bring nearest to a limit are kept. If `combined`, an
        inequality between several states gets a quantity of its own.
        """
        n, names = self._problem.system.dim, labels.state_names(self._problem.system)
        used, others = np.zeros(n, np.bool_), dict[object, Quantity]()
        for _, label, _, members in self._sets:
            for member, _ in members:
                if isinstance(member, SublevelSet):
                    used[list(member._function.used_inputs)] = True
                    for k in range(count := member._function.n_outputs):
                        which = f", inequality {k + 1}" * (count > 1)
                        own = Quantity(
                            f"{label}{which} (inside where ≤ 0)",
                            None,
                            member._function.take([k]),
                        )
                        others[id(member), k] = own
                        self._curves.append((own, member))
                    continue
                for row in map(_normalised, polyhedron.faces(member)[0]):
                    used |= row != 0
                    if np.count_nonzero(row) > 1:
                        others[tuple(row.round(9) + 0.0)] = Quantity(_sum(row, names), row)
        more = list(others.values()) if combined and len(others) <= _MAX_COMBINED else []
        dims = np.flatnonzero(used).tolist() or list(range(n))
        each = zip(dims, self.states(dims), strict=True)
        dims = [i for i, quantity in each if not self._is_idle(quantity, runs)] or dims
        if len(dims) > (room := MAX_PANELS - len(more)):
            each = zip(dims, self.states(dims), strict=True)
            distances = {i: self._distance(quantity, runs) for i, quantity in each}
            kept = sorted(sorted(dims, key=distances.__getitem__)[:room])
            return self.states(kept) + more, len(dims) - room
        return self.states(dims) + more, 0

    def bands(self, quantity: Quantity) -> list[TimedBand]:
        found = []
        for name, _, when, members in self._sets:
            spans = [self._span(quantity, member, exact) for member, exact in members]
            if name == "unsafe":
                found += [
                    TimedBand(BandKind.FORBIDDEN if alone else BandKind.SHADOW, low, high, *when)
                    for low, high, alone in spans
                    if alone or np.isfinite([low, high]).any()
                ]
            elif name == "safe" and spans:
                found += [TimedBand(BandKind.OUTSIDE, *each, *when) for each in _gaps(spans)]
            elif all(np.isfinite(each[:2]).any() for each in spans):
                found += [
                    TimedBand(BandKind[name.upper()], low, high, *when) for low, high, _ in spans
                ]
        return found

    def _span(
        self, quantity: Quantity, member: Polyhedron | SublevelSet, exact: bool
    ) -> tuple[float, float, bool]:
        """Return limits on the quantity in the set, and whether they alone make the set."""
        if isinstance(member, SublevelSet):
            own = any(q is quantity and each is member for q, each in self._curves)
            return -np.inf, 0.0 if own else np.inf, own and member._function.n_outputs == 1
        if (row := quantity.row) is None:
            return -np.inf, np.inf, False
        H, h = polyhedron.faces(member)
        factors = H @ row / (row @ row)
        parallel = (np.abs(H - np.outer(factors, row)) <= 1e-9 * np.abs(H)).all(axis=1)
        above, below = parallel & (factors > 0), parallel & (factors < 0)
        low = (h[below] / factors[below]).max(initial=-np.inf)
        high = (h[above] / factors[above]).min(initial=np.inf)
        return low, high, exact and bool((above | below).all()) and low <= high

    def _is_idle(self, quantity: Quantity, runs: Floats) -> bool:
        """Say whether the runs stay deep inside the unsafe set's range, so that others decide."""
        values, bands = quantity(runs), self.bands(quantity)
        inside = (
            band.kind is BandKind.SHADOW and ((band.low < values) & (values < band.high)).all()
            for band in bands
        )
        return bool(bands) and all(inside) and self._distance(quantity, runs) > 0.25

    def _distance(self, quantity: Quantity, runs: Floats) -> float:
        """Return how near the runs come to a limit, as a share of their range."""
        values = quantity(runs).ravel()
        values = values[np.isfinite(values)]
        edges = [e for band in self.bands(quantity) for e in band[1:3] if np.isfinite(e)]
        if not edges or not values.size:
            return np.inf
        return float(min(np.abs(values - e).min() for e in edges) / (np.ptp(values) or 1e-100))


def _members(
    members: Sequence[Shape], deadline: Deadline
) -> Iterator[tuple[Polyhedron | SublevelSet, bool]]:
    """Yield each member of a set, or a box around it, and whether it is the member itself."""
    for given in members:
        for member in [given] if isinstance(given, SublevelSet) else outer_members(given):
            if isinstance(member, HybridZonotope):
                known = supports.Supports(supports.axes(member.dim))
                supports.narrow(known, unwrap(member), 0.0, Budget(None, deadline), fair=True)
                if not np.isneginf(known.upper).any():
                    yield polyhedron.box(*known.box()), False
            else:
                yield member, True


def _normalised(row: Floats) -> Floats:
    """Scale a face's normal so that its first entry is 1."""
    return row / row[row != 0][0] if row.any() else row


def _sum(row: Floats, names: Sequence[str]) -> str:
    terms = [
        f"{'−' if row[i] < 0 else '+'} {f'{abs(row[i]):.4g}·' * bool(abs(row[i]) != 1)}{names[i]}"
        for i in np.flatnonzero(row).tolist()
    ]
    return " ".join(terms[:5]).removeprefix("+ ") + " + …" * (len(terms) > 5)


def _gaps(spans: Sequence[tuple[float, float, bool]]) -> Iterator[tuple[float, float]]:
    """Yield the intervals that none of the spans covers."""
    reached = -np.inf
    for low, high, _ in sorted([*spans, (np.inf, np.inf, False)]):
        if low > reached:
            yield reached, low
        reached = max(reached, high)
