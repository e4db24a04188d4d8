"""All the sets of one problem, as the search takes them."""

from dataclasses import dataclass, replace

import numpy as np

from hz_engine import polyhedron
from hz_engine.arrays import Floats
from hz_engine.errors import InputError, UndecidedError
from hz_engine.polyhedron import Polyhedron
from hz_engine.program.steps import Region, hull
from hz_engine.search.query import Witness
from hz_engine.sets.geometry.leaves import Budget
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from hz_engine.systems.approximation import inside, pieces, points
from hz_engine.systems.approximation.inside import Side
from hz_engine.systems.approximation.outside import Outside, outside
from hz_engine.systems.problem import PROPERTIES, Problem
from hz_engine.systems.regions import Part, SetLike, Shape
from hz_engine.systems.sublevel_set import SublevelSet
from hz_engine.systems.variants import nothing, varied
from hz_engine.tolerances import ALIKE


@dataclass(frozen=True, eq=False)
class Approximation:
    """The starts, the noise and the states that break the property, all erring to one `side`."""

    problem: Problem
    side: Side
    budget: Budget
    #: The sets whose faces are found. Others may be left to the solver, if they are outer ones.
    listed: tuple[str, ...] = ("initial", "noise", "unsafe")
    #: Whether faces are to measure depths, in the units of the user's inequalities.
    slacks: bool = False

    def plain(self, name: str) -> tuple[Part, ...]:
        """Return the members of a property's set that are not given by nonlinear inequalities."""
        return tuple(it for it in self.problem._members(name) if not isinstance(it, SublevelSet))

    def polyhedra(self, value: SetLike, name: str) -> list[Polyhedron]:
        return inside.polyhedra(value, self.side, name, self.budget)

    def regions(self, value: SetLike, name: str) -> list[Region]:
        if name in self.listed or self.side is Side.INNER:
            return list(self.polyhedra(value, name))
        return inside.outer_regions(value, name, self.budget)

    def outside(self, name: str) -> list[Polyhedron]:
        """Return the outside of the `plain` members of a set."""
        if (key := self._key(name)) not in (kept := self.problem._outsides):
            kept[key] = outside(key[0], self.side, name, key[1], self.budget, slacks=self.slacks)
        return list(kept[key].parts)

    @property
    def _outsides(self) -> dict[str, Outside]:
        """Those that have been found, by name."""
        kept = self.problem._outsides
        return {name: kept[key] for name in PROPERTIES[1:] if (key := self._key(name)) in kept}

    def _key(self, name: str) -> tuple[tuple[Part, ...], HybridZonotope, Side, bool]:
        return self.plain(name), self.problem._starts, self.side, self.slacks

    @property
    def seamless(self) -> bool:
        """Whether no point outside a set is only on the edges of the parts of its outside."""
        return not any(each.seams for each in self._outsides.values())

    def noise(self) -> Polyhedron | None:
        """Return the process noise and the sensor noise side by side."""
        found = []
        for Z in self._noises:
            each = self.polyhedra(Z, "noise")
            if not each and self.side is Side.INNER:
                if (point := points.moved_into(Z, Z.c, self.budget)) is None:
                    raise UndecidedError("no point was found that is surely in the noise set")
                each = [polyhedron.box(point, point)]
            if len(each) != 1:
                raise InputError(
                    "the noise is a union, and here each noise must be one convex set; give a box"
                    " or a polytope"
                )
            found += each
        return polyhedron.times(*found) if found else None

    def admitted(self, witness: Witness) -> Witness | None:
        """Move a run's start and noise into the user's own sets, which it may miss slightly."""
        if (start := points.moved_into(self.problem._starts, witness.start, self.budget)) is None:
            return None
        moved: dict[bytes, Floats] = {}
        for noise in witness.noises:
            if noise is not None and (key := noise.tobytes()) not in moved:
                halves = zip(self._noises, np.split(noise, [self._noises[0].dim]), strict=False)
                each = [points.moved_into(Z, half, self.budget) for Z, half in halves]
                if any(half is None for half in each):
                    return None
                moved[key] = np.concatenate([half for half in each if half is not None])
        noises = tuple(it if it is None else moved[it.tobytes()] for it in witness.noises)
        return replace(witness, start=start, noises=noises)

    def breaks(self, name: str, state: Floats, tolerance: float) -> bool:
        """Say whether a state is in the `plain` unsafe set, or else surely outside another set."""
        if name == "unsafe":
            return points.is_within(self.plain(name), state, tolerance, self.budget)
        return points.is_outside(self.plain(name), state, name, self.budget)

    def lenient(self) -> Problem:
        """Return the problem with polyhedra that only a run which truly fails can break."""
        changes: dict[str, list[Shape]] = {}
        for name in PROPERTIES:
            if members := self.problem._members(name):
                side = Side.INNER if name == "unsafe" else Side.OUTER
                changes[name] = [
                    *inside.polyhedra(self.plain(name), side, name, self.budget),
                    *(each for each in members if isinstance(each, SublevelSet)),
                ] or [nothing(self.problem.system.dim)]
        return varied(self.problem, **changes)

    @property
    def is_exact(self) -> bool:
        """Whether the two sides are the same, as far as their faces have been found."""
        return not any(self._errors().values()) and not self._hangs()

    @property
    def is_tight(self) -> bool:
        """Whether they differ too little to be worth telling apart."""
        return max(self._errors().values()) <= ALIKE * self._size() and not self._hangs()

    def doubt(self) -> str | None:
        """Say what about the sets may be in the way of an answer."""
        if self._hangs():
            return (
                "a piece of a set that states must be in is there only if parts meet that touch to"
                " within rounding; give the set by its faces or vertices"
            )
        if not self.is_tight:
            name, error = max(self._errors().items(), key=lambda each: each[1])
            return (
                f"the faces of `{name}` are known only to within {error:.2g}; give the set by its"
                " faces or vertices, and no larger than it need be"
            )
        for name, found in self._outsides.items():
            if found.has_slivers:
                return (
                    f"members of `{name}` miss each other by a rounding error, which leaves a wall"
                    " between them; let them overlap, or share their vertices"
                )
        return None

    @property
    def _noises(self) -> list[HybridZonotope]:
        system = self.problem.system
        return [Z for Z in (system.process_noise, system.sensor_noise) if Z is not None]

    def _hangs(self) -> bool:
        return any(pieces.hangs_on_rounding(self.plain(name)) for name in PROPERTIES[1:])

    def _errors(self) -> dict[str, float]:
        sets: dict[str, SetLike] = {name: self.plain(name) for name in PROPERTIES}
        sets |= {"initial": self.problem._starts, "noise": self._noises}
        return {name: inside.error(value, self.budget) for name, value in sets.items()}

    def _size(self) -> float:
        """Return the greatest width of the initial set, or a small share of its coordinates."""
        starts, sizes = self.problem._starts, [0.0]
        if (known := pieces.at_hand(starts, self.budget)) is None:
            boxes = [hull(inside.outer_region(starts))]
        else:
            boxes = [inside.rounded(each, Side.OUTER) for each in known]
        for P in boxes:
            sizes += (P.upper - P.lower).max(), 1e-3 * np.abs([P.lower, P.upper]).max()
        return float(max(sizes)) or 1.0
