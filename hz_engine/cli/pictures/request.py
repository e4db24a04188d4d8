"""The picture that the options ask for."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hz_engine.cli import console
from hz_engine.errors import InputError

if TYPE_CHECKING:
    from hz_engine.model.problem import Problem

#: The most states that `--dims` may name.
MAX_DIMS = 24


@dataclass(frozen=True)
class Picture:
    """A checked request. `dims` is None where the picture may choose its states."""

    file: str
    name: str
    problem: "Problem"
    dims: tuple[int, ...] | None
    #: "plane", "time", or None if neither the user nor the number of states has chosen.
    view: str | None
    edges: bool
    #: Whether the property is proved, and how long that took.
    safe: bool = False
    proof_seconds: float = 0.0

    @property
    def plane(self) -> tuple[int, ...]:
        return self.dims or (0, 1)[: self.problem.system.dim]

    @property
    def checked(self) -> str:
        """Words for a title, since the plane cannot show that a set counts at some steps only."""
        first, last = self.problem.steps
        if (first, last) == (0, self.problem.horizon):
            return ""
        until = "on" if last == math.inf else f"to {last}"
        return ", checked " + (
            f"at step {first}" if first == last else f"from step {first} {until}"
        )

    def setting(self) -> dict[str, Any]:
        """Return the arguments that every picture in the plane takes."""
        from hz_engine.analyses.labels import state_labels
        from hz_engine.plotting.style import COLOURS

        sets = {name: getattr(self.problem, name) for name in COLOURS if name != "target"}
        regions = {name: Z for name, Z in sets.items() if Z is not None}
        if "initial" in regions and regions["initial"].dim > self.problem.system.dim:
            del regions["initial"]
        if self.problem.requirements:
            console.tell("note", "a picture in the plane shows the sets of [sets] only")
        return {"dims": self.plane, "regions": regions, "labels": state_labels(self.problem.system)}

    def tell(self, note: str | None) -> None:
        console.tell("wrote", f"{self.file}; {note}" if note else self.file)


def check(
    path: str,
    problem: "Problem",
    plot: str | None,
    dims: tuple[str, ...] | None,
    view: str | None = None,
    edges: bool = False,
) -> Picture | None:
    """Refuse a picture that cannot be drawn, before the long work."""
    if plot is None:
        for option, value in {"--dims": dims, "--view": view, "--edges": edges}.items():
            if value:
                raise InputError(f"{option} is about a picture; give --plot FILE too")
        return None
    from hz_engine.plotting.files import check_picture_path

    chosen = None if dims is None else tuple(_state(word, path, problem) for word in dims)
    count = problem.system.dim if chosen is None else len(chosen)
    if chosen is not None and not count == len(set(chosen)) <= MAX_DIMS:
        raise InputError(
            f"--dims has {','.join(dims or ())}; expected up to {MAX_DIMS} different states"
        )
    if view == "plane" and chosen is not None and count > 2:
        raise InputError(f"--dims names {count} states, and the plane has room for two")
    if view is None and edges and (chosen is None or count == 2):
        view = "plane"
    check_picture_path(plot)
    view = view or ("time" if count > 2 else "plane" if chosen and count == 2 else None)
    return Picture(plot, Path(path).stem, _drawable(problem), chosen, view, edges)


def _drawable(problem: "Problem") -> "Problem":
    from hz_engine.model.problem import PROPERTIES
    from hz_engine.model.variants import varied
    from hz_engine.plotting.quantities import over_states

    for name in PROPERTIES:
        if any(each.dim > problem.system.dim for each in problem._members(name)):
            console.tell("note", f"`{name}` depends on a parameter, so the picture leaves it out")
            problem = varied(problem, **{name: None})
    for each in problem.requirements:
        if over_states(each._members, problem.system.dim) is None:
            what = "an input" if each._uses_inputs(problem.system) else "a parameter"
            console.tell("note", f"`{each.name}` depends on {what}, so the picture leaves it out")
    return problem


def _state(word: str, path: str, problem: "Problem") -> int:
    from hz_engine.analyses.labels import state_names
    from hz_engine.graphs.parsing import suggestion
    from hz_engine.spelling import canonical

    names, word = [*map(canonical, state_names(problem.system))], canonical(word)
    if word.isascii() and word.isdecimal() and len(word) < 10:
        if int(word) >= len(names):
            raise InputError(
                f"--dims names state {word}; those of {path} are 0 to {len(names) - 1}"
            )
        return int(word)
    if word not in names:
        raise InputError(f"--dims has `{word[:60]}`, no state of {path}; {suggestion(word, names)}")
    return names.index(word)
