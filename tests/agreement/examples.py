"""One example for each seed: a problem, one of whose sets is given in two ways.

Each analysis of each way makes claims. They must agree with each other, and with a simulation that
shares no code with the engine.
"""

import math
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

import hz_engine as hz
from tests.agreement import shapes
from tests.agreement.plants import Discrete, Flowing
from tests.agreement.shapes import Shape, Units
from tests.oracle.examples import Example
from tests.oracle.judge import require

ROLES = "initial", "noise", "unsafe", "safe", "goal", "reach"
#: A verdict gets the first number of seconds, and the analyses that may stop anywhere the second.
SECONDS, GLANCE = 1.0, 0.1
RUNS = 200


@dataclass(frozen=True)
class Case:
    """A problem of size 1, and the units to state it in."""

    plant: Discrete | Flowing
    units: Units
    horizon: int
    #: The set that is given in several ways, and the set that states the property.
    role: str
    kind: str
    sets: dict

    @classmethod
    def drawn(cls, random):
        dim, role, share = random.choice([2, 2, 2, 3]), random.choice(ROLES), random.random()
        if share < 0.06:
            plant, horizon = Flowing.drawn(random, dim), 1
        else:
            plant, horizon = Discrete.drawn(random, dim, curved=share < 0.4), random.integers(1, 4)
        kind = role if role in ROLES[2:] else random.choice(["unsafe", "safe", "goal"])
        draw = shapes.pair if role == "initial" and random.random() < 0.3 else shapes.convex
        sets = {"initial": draw(random, np.zeros(dim), random.choice([0.3, 0.1, 0.001]))}
        if role == "noise" or random.random() < 0.1:
            sets["noise"] = shapes.convex(random, np.zeros(dim), 0.05)
        end = np.zeros(dim)
        for _ in range(horizon):
            end = plant.after(end, 0)
        # Sizes and places at which about half of the problems are safe.
        size = {"safe": 1 + 2 * np.linalg.norm(end), "unsafe": 0.3}.get(kind, 0.9)
        centre = end / (1 + (kind == "safe")) + 0.2 * random.normal(size=dim)
        draw = random.choice([shapes.convex, shapes.convex, shapes.pair, shapes.lanes])
        sets[kind] = draw(random, centre, size)
        if kind == "reach" and isinstance(plant, Flowing) and random.random() < 0.5:
            gate = np.where(np.arange(dim) == 0, 0.005, 0.7)
            middle = plant.after(np.zeros(dim), 0, random.uniform(0.4, 0.9))
            sets[kind] = Shape((shapes.corners(middle - gate, middle + gate), sets[kind].pieces[0]))
        return cls(plant, Units.drawn(random, dim), int(horizon), str(role), str(kind), sets)

    def units_of(self, name):
        return replace(self.units, origin=0 * self.units.origin) if name == "noise" else self.units

    def stated(self, value=None):
        sets = {name: shapes.by_faces(it, self.units_of(name)) for name, it in self.sets.items()}
        if value is not None:
            sets[self.role] = value
        loop = self.plant.loop(self.units, sets.pop("noise", None))
        return loop, sets

    def slacks(self, starts, noises):
        """Return each run's least slack, and its states as (step, run, coordinate)."""
        states, seen = [starts], [starts[None]]
        for w in noises:
            seen.append(self.plant.after(states[-1], w, self.plant.instants[:, None, None]))
            seen[-1] = seen[-1].reshape(-1, *starts.shape)
            states.append(self.plant.after(states[-1], w))
        depths = self.sets[self.kind].depth(np.concatenate(seen))
        each = {"unsafe": -depths.max(0), "safe": depths.min(0), "goal": depths[-1]}
        return each.get(self.kind, depths.max(0)), np.array(states)


@dataclass
class Claims:
    """What the analyses of one case have said so far."""

    case: Case
    random: np.random.Generator
    #: Rounding the sets into their forms may have moved their faces this far.
    band: float
    safe: list = field(default_factory=list)
    unsafe: list = field(default_factory=list)
    shares: list = field(default_factory=list)

    def __post_init__(self):
        sets, steps = self.case.sets, self.case.horizon
        self.starts = sets["initial"].samples(self.random, RUNS)
        noises = np.zeros((steps, *self.starts.shape))
        if "noise" in sets:
            noises[:] = sets["noise"].samples(self.random, RUNS)
        self.slacks, self.states = self.case.slacks(self.starts, noises)
        # Between its instants, the simulation may miss a visit to the set that it has to reach.
        self.blind = 0.2 * (self.case.kind == "reach" and isinstance(self.case.plant, Flowing))
        self.fails = self.slacks < -self.band - self.blind
        if self.fails.any():
            self.unsafe.append("the simulation")

    def check(self):
        said = f"safe by {self.safe}, and unsafe by {self.unsafe}"
        require(not (self.safe and self.unsafe), "a contradiction", said)
        most = np.max([[0, 0], *self.shares], axis=0).sum()
        require(most <= 1 + 1e-6 + 1e4 * self.band, "shares that overlap", self.shares)

    def run(self, run, who, *, breaks=True):
        """Check that a trajectory is one of the loop, and perhaps that it breaks the property."""
        case, band = self.case, self.band
        points = case.units.points(run.states)
        require(case.sets["initial"].depth(points[0]) >= -band, "a start outside its set", who)
        noises = np.zeros((run.step, points.shape[1]))
        if "noise" in case.sets and run.step:
            noises = run.process_noise / case.units.scale
            require(case.sets["noise"].depth(noises).min() >= -band, "noise outside its set", who)
        z = points[0]
        for t, w in enumerate(noises):
            z = case.plant.after(z, w, 1.0 if run.times is None else run.times[t + 1] - t)
        require(np.abs(z - points[-1]).max() <= 1e-5 + band, "a run that the loop has not", who)
        if breaks and run.step <= case.horizon:
            depth = case.sets[case.kind].depth(z)
            slack = -depth if case.kind == "unsafe" else depth
            if case.kind == "reach":
                slack = case.slacks(points[:1], noises[:, None])[0][0]
            require(slack <= 1e-5 + band, "a counterexample that breaks nothing", who)
            self.unsafe.append(who)

    def verdict(self, problem, who, seconds=SECONDS, **options):
        result = hz.verify(problem, time_limit=seconds, **options)
        require("contradict" not in (result.reason or ""), "a reported contradiction", who)
        if result.verdict == "safe":
            self.safe.append(who)
        elif result.verdict == "unsafe":
            self.run(result.counterexample, who)
        return result

    def margin(self, problem, who):
        found = hz.margin(problem, time_limit=GLANCE)
        require("contradict" not in (found.reason or ""), "a reported contradiction", who)
        require(found.lower <= found.upper, "crossed bounds", who)
        if found.trajectory is not None:
            self.run(found.trajectory, who, breaks=found.upper < -self.length(self.band))
        if found.lower > self.length(self.band):
            self.safe.append(who)
        return found

    def length(self, size):
        """Return the most that this distance can be, as a slack in the units of some way."""
        return size * max(1.0, self.case.units.scale.max())

    def division(self, problem, who):
        starts = hz.classify_starts(problem, 0.05, time_limit=GLANCE)
        self.shares.append([starts.safe_share, starts.unsafe_share])
        if starts.safe_share == 1:
            self.safe.append(who)
        if starts.unsafe_share > 1e-6 + 1e4 * self.band:
            self.unsafe.append(who)
        # Samples crowd the vertices, but a share of 0.99 leaves no room for most of them to fail.
        require(starts.safe_share < 0.99 or self.fails.mean() < 0.99, "too many safe starts", who)

    def reachable_sets(self, loop, sets, who):
        case, (initial,) = self.case, [hz.Problem(loop, 1, initial=sets["initial"]).initial]
        forward = hz.forward_sets(loop, initial, case.horizon)
        for states, (lower, upper) in zip(
            self.states, forward.boxes(gap=0.1, time_limit=GLANCE), strict=True
        ):
            ends = case.units.points(lower) - self.band, case.units.points(upper) + self.band
            require(
                ((ends[0] <= states) & (states <= ends[1])).all(), "a box that loses a run", who
            )
        if case.kind == "unsafe" and not case.plant.bend.any():
            unsafe = hz.Problem(loop, 1, initial=sets["unsafe"]).initial
            if all((Z & unsafe).is_empty(time_limit=GLANCE) for Z in forward):
                self.safe.append(f"{who}, forward")
            domain = shapes.box(*case.units.states(np.full((2, initial.dim), 99) * [[-1], [1]]))
            backward = hz.backward_sets(loop, unsafe, domain, case.horizon)
            if all((Z & initial).is_empty(time_limit=GLANCE) for Z in backward):
                self.safe.append(f"{who}, backward")


@contextmanager
def _allowing_doubt():
    try:
        yield
    except (hz.UndecidedError, hz.LimitError):
        pass
    except hz.InputError as error:
        if "one convex set" not in str(error):
            raise


def _ask(case, way, form, random):
    try:
        with warnings.catch_warnings(action="error", category=hz.PrecisionWarning):
            value = shapes.given(case.sets[case.role], case.units_of(case.role), way, form, random)
    except hz.PrecisionWarning as warning:
        raise hz.UndecidedError(f"the set cannot be made: {warning}") from None
    far = max(each.reach for each in case.sets.values())
    if isinstance(value, hz.HybridZonotope) and form not in ("union", "npz"):
        far = max(far, (abs(value.Gc).sum(axis=1) / case.units.scale).max())
    far += (case.units.origin / case.units.scale).max()
    claims = Claims(case, random, 1e-9 + 1e-13 * far)
    loop, sets = case.stated()
    first = claims.verdict(plain := hz.Problem(loop, case.horizon, **sets), "the verdict by faces")
    loop, sets = case.stated(value)
    problem, second = hz.Problem(loop, case.horizon, **sets), first
    with _allowing_doubt():
        second = claims.verdict(problem, "the verdict")
    linear = isinstance(case.plant, Discrete) and not case.plant.bend.any() and case.kind != "reach"
    analyses = [
        lambda: claims.margin(problem, "the margin"),
        lambda: [claims.division(each, "the starts") for each in (problem, plain)],
    ]
    # The sets of a flow with so short a force take minutes to build.
    if isinstance(case.plant, Discrete):
        analyses.append(lambda: claims.reachable_sets(loop, sets, "the reachable sets"))
    if case.kind in ("unsafe", "safe"):
        endless = hz.Problem(loop, math.inf, **sets)
        analyses.append(lambda: claims.verdict(endless, "all time", GLANCE))
    if linear:
        method = random.choice(["milp", "paper", "relaxed"])
        analyses.append(lambda: claims.verdict(problem, str(method), GLANCE, method=str(method)))
    with _allowing_doubt():
        analyses[random.integers(len(analyses))]()
    claims.check()
    if second.verdict == "unknown":
        both = "also by faces: " * (first.verdict == "unknown")
        raise hz.UndecidedError(both + second.reason)


def example(seed):
    random = np.random.default_rng(seed)
    case, way = Case.drawn(random), shapes.WAYS[random.integers(len(shapes.WAYS))]
    form = str(random.choice(list(shapes.FORMS)))
    plant = "flowing" if isinstance(case.plant, Flowing) else "linear"
    plant = "nonlinear" if plant == "linear" and case.plant.bend.any() else plant
    drawn = f"{case.role} {way.__name__} as {form}, for {case.kind}, at {case.units}"
    return Example(f"{plant}, {case.role}", drawn, lambda: _ask(case, way, form, random))
