"""What to try after an `unknown`."""

import math
from typing import TYPE_CHECKING

from hz_engine.errors import OUT_OF_MEMORY, TimeLimitError

if TYPE_CHECKING:
    from hz_engine.analyses.results import Verification
    from hz_engine.model.problem import Problem

_SMALLER = "a smaller initial set"
_MORE_ROOM = "the same with the set's edge moved a little, since a touch cannot be decided"
_SIMULATE = "`hz simulate` shows what the states do"
#: Words of a reason, and what helps then. The first that a reason has counts.
_BY_REASON = {
    "keep growing": f"a finite horizon, or a plant that limits its states; {_SIMULATE}",
    "; give the set by": "the set's faces or vertices in place of a saved set",
    "let them overlap": "members that overlap",
    "no number of steps shows": "a finite horizon, for which a late trajectory is a counterexample",
    "enter and never leave": "a finite horizon; or if you know an invariant, give it as `initial`",
    "less than float32": "the same without `precision`, to see if rounding alone is in the way",
    "leave the domain": (
        f"{_SIMULATE}; if the real plant limits the function's argument, write that with `max` or"
        " `clip`"
    ),
    "too fast": f"{_SIMULATE}; if they are bounded, simplify the fastest part of the plant",
    "grow past": f"a shorter horizon; {_SIMULATE}",
    "too wide": "a shorter horizon",
    "touch the edge": _MORE_ROOM,
    "replay": _MORE_ROOM,
    "could not confirm": "another solver for --confirm, or a longer --time-limit",
    "disagrees": "replay the trajectory below, and report this as a bug",
    "numerical trouble": "another --backend, or units in which the states are of a similar size",
    OUT_OF_MEMORY: f"fewer --workers, or {_SMALLER}",
}


def advice(result: "Verification", problem: "Problem") -> str:
    """Return what may settle an `unknown`, by what stood in the way."""
    reason, endless = result.reason or "", problem.horizon == math.inf
    if result.method != "auto" and result.confirmation is None:
        return "--method auto, which decides far more"
    if found := next((it for words, it in _BY_REASON.items() if words in reason), None):
        return found
    shorter = "a finite horizon" if endless else "a shorter horizon"
    if str(TimeLimitError()) not in reason:
        return f"{_SMALLER}, or {shorter}"
    # A goal that is asked for sooner is harder to meet, not easier to prove.
    goals = any(it.goal is not None or it.reach is not None for it in problem.requirements)
    goals |= problem.goal is not None or problem.reach is not None
    sooner = endless or (not goals and problem.horizon > 1)
    easier = f", {shorter}" * sooner + f" or {_SMALLER}"
    return f"a longer --time-limit{easier}; `hz starts` shows which starts are hard"
