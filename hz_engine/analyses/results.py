"""What verification returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from hz_engine.analyses.labels import Labels, trajectory_table
from hz_engine.display import Displayed, Table
from hz_engine.errors import contradiction
from hz_engine.numerics.arrays import Floats, Ints

if TYPE_CHECKING:
    from hz_engine.analyses.invariants.invariant import Invariant


class Verdict(StrEnum):
    """`safe` is proved, `unsafe` has a counterexample, and `unknown` has a reason."""

    SAFE = "safe"
    UNSAFE = "unsafe"
    UNKNOWN = "unknown"


class Method(StrEnum):
    """How a verdict is reached. All but `auto` need a piecewise-linear problem."""

    #: Simulation, then branch and bound; the MILP for sets with no known faces.
    AUTO = "auto"
    #: Tightened bounds, then the backend alone.
    MILP = "milp"
    #: Proposition 1 on backward sets in the paper's encoding.
    PAPER = "paper"
    #: Remark 3: the same with the binaries relaxed, so only linear programs are solved.
    RELAXED = "relaxed"


@dataclass(frozen=True, eq=False)
class Counterexample(Displayed):
    """A trajectory, simulated in float64 on the original network, that breaks the property.

    In continuous time, a validated enclosure of it confirms that.
    """

    #: Of a violation between two samples, the later one.
    step: int
    #: "unsafe" if it is in that set, "safe" or "goal" if it is outside that one, and "reach" if
    #: it never gets there.
    violates: str
    #: One row for each step from 0 to `step`. The last is the state at `time`.
    states: Floats
    #: One row for each step from 0 to `step` − 1, where the loop has that noise.
    process_noise: Floats | None = None
    sensor_noise: Floats | None = None
    #: The plant's input u at each step from 0 to `step` − 1, where it has one.
    inputs: Floats | None = None
    #: The time of each row of `states`, where the plant has a `dt`.
    times: Floats | None = None
    #: The action that an argmax controller chose at each step from 0 to `step` − 1.
    actions: Ints | None = None
    _labels: Labels = field(default=Labels(), repr=False)
    #: The value of each of the loop's parameters, by name.
    parameters: Mapping[str, float] | None = None
    #: The name of the requirement that it is about. If the input at `step` breaks that, then
    #: `inputs`, `sensor_noise` and `actions` have a row for `step` too.
    requirement: str | None = None

    @property
    def time(self) -> float | None:
        """When the property is broken, where the plant has a `dt`."""
        return None if self.times is None else float(self.times[-1])

    def _facts(self) -> dict[str, Any]:
        header, rows = trajectory_table(self)
        rows = [
            [f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in rows
        ]
        facts = {"requirement": self.requirement, "set": self.violates, "step": self.step}
        return {**facts, "run": Table(header, rows)}

    def to_dict(self) -> dict[str, Any]:
        """Return it as it stands in the JSON of `hz verify`."""
        names = ("states", "process_noise", "sensor_noise", "inputs", "times", "actions")
        arrays = {name: getattr(self, name) for name in names}
        listed = {name: value.tolist() for name, value in arrays.items() if value is not None}
        when = {} if self.time is None else {"time": self.time}
        named = {} if self.parameters is None else {"parameters": dict(self.parameters)}
        whose = {} if self.requirement is None else {"requirement": self.requirement}
        return {"step": self.step, **when, "violates": self.violates, **whose, **named, **listed}


@dataclass(frozen=True)
class Confirmation(Displayed):
    """A second solver's opinion of a `safe`. `agrees` is None if it could not decide."""

    backend: str
    method: Method
    agrees: bool | None
    reason: str | None = None


@dataclass(frozen=True, eq=False)
class Verification(Displayed):
    """A verdict, and what it rests on."""

    verdict: Verdict
    method: Method
    #: The solver that was named; None for the default, which `auto` seldom needs.
    backend: str | None
    #: All the analysis, without imports and reading files.
    seconds: float
    #: The property that was asked about, as a sentence.
    covers: str
    #: Why the verdict is `unknown`.
    reason: str | None = None
    counterexample: Counterexample | None = None
    #: The last step up to which the property is proved, or None if not even step 0 is.
    safe_through: int | None = None
    #: At a time limit, about what share of the initial set is proved safe for the whole horizon.
    #: It is below 1.
    proved_share: float | None = None
    confirmation: Confirmation | None = None
    #: With a `safe` for all time: sets that hold the states of every step.
    invariant: "Invariant | None" = None
    #: If a certificate was asked for: whether one was written, and why a `safe` has none.
    certified: bool | None = None
    why_not_certified: str | None = None
    #: With a `safe` for `reach`: every run has been in that set by this step.
    arrived_by: int | None = None
    #: If the problem has requirements: each one's own verdict by its name, and that of its own
    #: sets, if it has any. `verdict` is the worst, and `counterexample` the earliest.
    requirements: "Mapping[str, Verification] | None" = None
    sets: "Verification | None" = None
    #: Beside a `proved_share`, as in the search's outcome.
    _unproved: tuple[tuple[Floats, Floats], ...] = field(default=(), repr=False)

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | parts_table(self, "verdict")

    def _cross_checked(self) -> "Verification":
        """Withdraw both a proof and a counterexample if they are about the same step."""
        run, proved = self.counterexample, self.safe_through
        if run is None or proved is None or proved < run.step:
            return self
        reason = contradiction(
            f"steps up to {proved} were proved safe", f"a trajectory fails at step {run.step}"
        )
        return replace(
            self, verdict=Verdict.UNKNOWN, reason=reason, safe_through=None, proved_share=None
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what `hz verify --json` prints."""
        result = {**vars(self), "verdict": str(self.verdict), "method": str(self.method)}
        del result["_unproved"]
        if self.certified is None:
            del result["certified"], result["why_not_certified"]
        if self.counterexample is not None:
            result["counterexample"] = self.counterexample.to_dict()
        if self.invariant is not None:
            successors = list(self.invariant.successors)
            result["invariant"] = {"sets": len(successors), "successors": successors}
        if (second := self.confirmation) is not None:
            result["confirmation"] = {**vars(second), "method": str(second.method)}
        del result["requirements"], result["sets"]
        if (each := self.requirements) is None:
            return result
        verdicts = {name: str(it.verdict) for name, it in each.items()}
        return result | {"requirements": verdicts} | parts_dict(self, "details")


def parts_dict(result: Any, key: str = "requirements") -> dict[str, Any]:
    """Return the JSON of a result's parts, if it has any."""
    if result.requirements is None:
        return {}
    each = {name: it.to_dict() for name, it in result.requirements.items()}
    return {key: each, "sets": None if result.sets is None else result.sets.to_dict()}


def parts_table(result: Any, *columns: str) -> dict[str, Any]:
    """Return the facts that show a result's parts, if it has any."""
    if result.requirements is None:
        return {}
    each = [("[sets]", result.sets)] * (result.sets is not None) + [*result.requirements.items()]
    rows = [[name, *(getattr(it, column) for column in columns)] for name, it in each]
    header = ["requirement", *(column.replace("_", " ") for column in columns)]
    return {"requirements": Table(header, rows), "sets": None}
