"""All the sets of one problem, as the search takes them."""

from dataclasses import dataclass, replace

import numpy as np

from hz_engine.errors import InputError, UndecidedError
from hz_engine.model.approximation import inside, pieces, points
from hz_engine.model.approximation.inside import Side
from hz_engine.model.approximation.outside import Outside, outside
from hz_engine.model.problem import PROPERTIES, Problem
from hz_engine.model.regions import Part, SetLike, Shape, parts
from hz_engine.model.sublevel_set import SublevelSet
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import ALIKE, FORMED, REPLAY, ROUNDING, SEPARATION
from hz_engine.programs.query import Witness
from hz_engine.programs.steps import Region
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import problems


@dataclass(frozen=True, eq=False)
class Approximation:
    """The starts, the noise and the states that break the property, all erring to one `side`.

    In an augmented loop, a property's set may lack the added states. Those are then free.
    """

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
        found = inside.polyhedra(value, self.side, name, self.budget)
        if name in PROPERTIES:
            return self._padded(found)
        return [inside.tightened(P, self.budget.deadline) for P in found]

    def regions(self, value: SetLike, name: str) -> list[Region]:
        short = any(each.dim < self.problem.system.dim for each in parts(value))
        if name in self.listed or self.side is Side.INNER or short:
            return list(self.polyhedra(value, name))
        found: list[Region] = []
        for each in pieces.split(value):
            if isinstance(each, Polyhedron) or inside.has_faces(each):
                found += self.polyhedra(each, name)
            else:
                found.append(problems.lifted(unwrap(each).assembled(self.budget.deadline)))
        return found

    def outside(self, name: str, *more: Polyhedron) -> list[Polyhedron]:
        """Return the outside of the `plain` members of a set, and of some more."""
        problem, plain = self.problem, self.plain(name)
        found = problem._outsides.setdefault(self._key(name), {})
        if more not in found:
            starts = problem._starts
            if plain and plain[0].dim < starts.dim:
                starts = starts.project(range(plain[0].dim))
            found[more] = outside(
                plain + more, self.side, name, starts, self.budget, slacks=self.slacks
            )
        return self._padded(found[more].parts)

    def _padded(self, found: list[Polyhedron]) -> list[Polyhedron]:
        return [polyhedron.padded(each, self.problem.system.dim) for each in found]

    @property
    def _outsides(self) -> list[tuple[str, Outside]]:
        """Those that have been found, each with its set's name."""
        kept = {name: self.problem._outsides.get(self._key(name), {}) for name in PROPERTIES[1:]}
        return [(name, each) for name in kept for each in kept[name].values()]

    def _key(self, name: str) -> tuple[tuple[Shape, ...], HybridZonotope, Side, bool]:
        return self.problem._members(name), self.problem._starts, self.side, self.slacks

    @property
    def seamless(self) -> bool:
        """Whether no point outside a set is only on the edges of the parts of its outside."""
        return not any(each.seams for _, each in self._outsides)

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
        if (curved := self.problem._curved) is not None and curved.source.strays(start[None]) > 0:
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

    def breaks(self, name: str, states: Floats, *, nearly: bool) -> bool:
        """Say whether a run ends in the `plain` unsafe set, or else surely outside another set.

        With `nearly` it may miss the unsafe set by `REPLAY`, or less where the states vary little.
        """
        dim = min((each.dim for each in self.plain(name)), default=states.shape[1])
        if name != "unsafe":
            return points.is_outside(self.plain(name), states[-1, :dim], name, self.budget)
        starts = inside.bounds(self.problem._starts, self.budget)
        seen = np.array([*states, starts.lower, starts.upper])[:, :dim]
        sizes, ranges = np.abs(seen).max(axis=0), np.ptp(seen, axis=0)
        # A miss that is as good as a touch counts in any case.
        least = 10 * SEPARATION * sizes + FORMED * (sizes.max() or 1.0)
        tolerances = np.maximum(REPLAY * ranges, least).clip(max=REPLAY)
        return points.is_within(
            self.plain(name), states[-1, :dim], nearly * tolerances, self.budget
        )

    @property
    def is_exact(self) -> bool:
        """Whether the two sides differ by rounding alone, as far as their faces have been found."""
        return self._agree(ROUNDING)

    @property
    def is_tight(self) -> bool:
        """Whether they differ too little to be worth telling apart."""
        return self._agree(ALIKE)

    def _agree(self, share: float) -> bool:
        if self._hangs() or any(each.gaps for _, each in self._outsides):
            return False
        return not (error := max(self._errors().values())) or error <= share * self._size()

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
        for name, found in self._outsides:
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
        return {name: inside.error(value) for name, value in sets.items()}

    def _size(self) -> float:
        """Return the greatest width of the initial set, or for a point its largest coordinate."""
        box = inside.bounds(self.problem._starts, self.budget)
        return float((box.upper - box.lower).max() or np.abs(box.upper).max())
