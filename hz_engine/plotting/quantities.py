"""What a problem's property is about: the states that get a panel, and their forbidden values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Final, NamedTuple

import numpy as np

from hz_engine.analyses import labels
from hz_engine.deadline import Deadline
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.model.approximation.inside import outer_members
from hz_engine.model.problem import PROPERTIES, Problem
from hz_engine.model.regions import Shape
from hz_engine.model.requirement import placed, used
from hz_engine.model.sublevel_set import SublevelSet, excesses
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.plotting.inequalities import limits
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
        own = self.row != 0  # Another state may be NaN.
        with np.errstate(all="ignore"):
            return np.asarray(states[..., own] @ self.row[own])


def joined(quantities: Sequence[Quantity]) -> Function:
    """Return the function that has an output for each quantity."""
    functions = [
        each.function or Function.from_affine(np.array([each.row]), np.zeros(1))
        for each in quantities
    ]
    builder = Builder(functions[0].n_inputs, limit=None)
    return builder.function([builder.call(each, builder.inputs)[0] for each in functions])


def only_reach(problem: Problem) -> bool:
    """Say whether nothing is asked of a run once it has been in the `reach` set."""
    asked = [name for name in PROPERTIES if problem._members(name)]
    return asked == ["reach"] and not problem.requirements


def over_states(members: Sequence[Shape], dim: int) -> list[Shape] | None:
    """Return the members as sets of states, or None if one depends on an input or a parameter."""
    found: list[Shape] = []
    for each in members:
        if each.dim == dim:
            found.append(each)
        elif isinstance(each, HybridZonotope) or used(each)[dim:].any():
            return None
        else:
            found.append(placed(each, np.arange(each.dim), dim))
    return found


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
            if (own_members := over_states(each._members, problem.system.dim)) is not None:
                when = each._steps if each.goal is None else (each._steps[1],) * 2
                label, members = f"{each.name}: {each._kind} set", _members(own_members, deadline)
                self._sets.append(_Set(each._kind, label, when, list(members)))
        #: The limits that each member puts on nonlinear quantities. Those written alike are one.
        self._curves: dict[SublevelSet, list[tuple[Quantity, float, float]]] = {}
        known: dict[object, Quantity] = {}
        for _, label, _, held in self._sets:
            for curved in (it for it, _ in held if isinstance(it, SublevelSet)):
                found, self._curves[curved] = list(limits(curved, problem.system)), []
                for k, (text, function, low, high) in enumerate(found):
                    name = text or f"g(x){f'[{k}]' * (len(found) > 1)} of the {label}"
                    own = known.setdefault(text or (curved, k), Quantity(name, None, function))
                    self._curves[curved].append((own, low, high))

    @property
    def ends(self) -> list[Function]:
        """For each set at which a run ends, g such that it is g ≤ 0."""
        members = next(it.members for it in self._sets if it.kind == "reach")
        return [excesses(it) for it, exact in members if exact and only_reach(self._problem)]

    def ended(self, runs: Floats) -> Floats:
        """Return the runs (run, step, state) with NaN after each one's end."""
        inside = np.zeros(runs.shape[:2], np.bool_)
        for g in self.ends:
            inside |= (g(runs) <= 0).all(axis=2)
        return np.where((inside.cumsum(axis=1) > inside)[..., None], np.nan, runs)

    def implied(self, quantity: Quantity, bounds: Floats) -> Floats:
        """Return bounds (side, step) without the values that a verdict of `safe` rules out."""
        (lower, upper), steps = bounds.copy(), np.arange(bounds.shape[1])
        for kind, _, (first, last), members in self._sets:
            spans = [self._span(quantity, *each) for each in members]
            excluded = sorted(it[:2] for it in spans if it[2])
            if kind != "unsafe":
                excluded = list(_gaps(spans)) if spans and kind != "reach" else []
            due = (first <= steps) & (steps <= last) & (lower <= upper)
            for low, high in excluded:
                lower[due & ((low < lower) | (low == -np.inf)) & (lower < high)] = high
            for low, high in reversed(excluded):
                upper[due & ((upper < high) | (high == np.inf)) & (low < upper)] = low
        return np.array([lower, upper])

    def is_shown(self, bounds: Mapping[Quantity, Floats]) -> bool:
        """Say whether these bounds, once `implied`, leave no doubt that runs keep to the sets."""
        for kind, _, (first, last), members in self._sets:
            if kind in ("safe", "goal") and (members[1:] or not all(it for _, it in members)):
                return False
            for member in members if kind == "unsafe" else ():
                apart: Any = False
                for quantity, (lower, upper) in bounds.items():
                    low, high, _ = self._span(quantity, *member)
                    steps = np.arange(lower.size)
                    idle = (steps < first) | (steps > last)
                    below, above = (
                        (upper <= low) & (low > -np.inf),
                        (lower >= high) & (high < np.inf),
                    )
                    apart = apart | idle | below | above
                if not np.all(apart):
                    return False
        return True

    def states(self, dims: Sequence[int]) -> list[Quantity]:
        names = labels.state_labels(self._problem.system)
        return [Quantity(names[i], np.eye(1, len(names), i)[0]) for i in dims]

    def quantities(self, runs: Floats, *, combined: bool = True) -> tuple[list[Quantity], int]:
        """Return what the property limits, and how many states that leaves out for lack of room.

        The states that the `runs` bring nearest to a limit are kept. If `combined`, an
        inequality between several states gets a quantity of its own.
        """
        n, names = self._problem.system.dim, labels.state_names(self._problem.system)
        limited, others = np.zeros(n, np.bool_), dict[object, Quantity]()
        for _, _, _, members in self._sets:
            for member, _ in members:
                straight = member._straight if isinstance(member, SublevelSet) else member
                if isinstance(member, SublevelSet):
                    limited[list(member._function.used_inputs)] = True
                    others |= {own: own for own, _, _ in self._curves[member]}
                if straight is None:
                    continue
                for row in map(_normalised, polyhedron.faces(straight)[0]):
                    limited |= row != 0
                    if np.count_nonzero(row) > 1:
                        others[tuple(row.round(9) + 0.0)] = Quantity(_sum(row, names), row)
        more = list(others.values()) if combined and len(others) <= _MAX_COMBINED else []
        dims = np.flatnonzero(limited).tolist() or list(range(n))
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
            if quantity.row is not None and member._straight is not None:
                return self._span(quantity, member._straight, False)
            own = [it for it in self._curves[member] if it[0] is quantity]
            low = max((it[1] for it in own), default=-np.inf)
            high = min((it[2] for it in own), default=np.inf)
            return low, high, len(own) == member._function.n_outputs and low <= high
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
