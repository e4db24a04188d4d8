"""The starts that meet several requirements, from the division for each."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import TYPE_CHECKING

import numpy as np

from hz_engine.analyses import requirements
from hz_engine.deadline import Deadline
from hz_engine.errors import BackendError, LimitError, UndecidedError
from hz_engine.model.problem import Problem
from hz_engine.model.separation import separated
from hz_engine.sets.form import Form
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap

if TYPE_CHECKING:
    from hz_engine.analyses.starts.classification import Starts

#: The share of the time that the divisions get. The rest is for the volume of their union.
DIVIDING = 0.85
#: With no time limit, that gets so many seconds.
MEASURING = 60.0


def joined(
    problem: Problem,
    divide: Callable[[Problem, float, float | None], "Starts"],
    gap: float,
    time_limit: float | None,
) -> "Starts":
    """A start is safe if it is for every requirement, and unsafe if it is for one."""
    started, deadline, parts = time.perf_counter(), Deadline.after(time_limit), separated(problem)
    found = requirements.in_turns(
        parts,
        lambda each, seconds: divide(each, gap / len(parts), seconds),
        lambda old, new: min(new, old, key=lambda each: each.undecided_share),
        None if time_limit is None else DIVIDING * time_limit,
    )
    reason, failing = requirements.reason(parts, found), [it for it in found if it.unsafe_share]
    # These hold however the unsafe starts overlap.
    unsafe = max(each.unsafe_share for each in found)
    safe = 1 - sum(1 - each.safe_share for each in found)
    if len(failing) > 1 and unsafe < 1:
        until = deadline if time_limit is not None else Deadline.after(MEASURING)
        if (share := _united_share(failing, until)) is not None:
            unsafe = min(max(share, unsafe), 1 - max(safe, 0.0))
            safe = 1 - unsafe - sum(each.undecided_share for each in found)
        elif min(1 - safe, 1.0) - unsafe > gap:
            reason = reason or "it was not measured how far the requirements' unsafe starts overlap"
    least = min(each.safe_share for each in found)
    safe = min(max(safe, 0.0), least)
    undecided = max(1 - safe - unsafe, 0.0)
    exact = undecided < 1e-12 and not any(each.undecided_share for each in found)
    named = dict(zip((part.name for part in parts), found, strict=True))
    return replace(
        found[0],
        safe_share=safe,
        unsafe_share=unsafe,
        undecided_share=0.0 if exact else undecided,
        seconds=time.perf_counter() - started,
        reason=reason,
        _safe=[partial(_common, found)],
        _unsafe=[partial(_unsafe, found)],
        requirements={name: each for name, each in named.items() if name is not None},
        sets=named.get(None),
    )


def _common(divisions: Sequence["Starts"]) -> list[Form]:
    sets = [each.safe for each in divisions if each.safe_share < 1] or [divisions[0].safe]
    return [unwrap(reduce(HybridZonotope.intersection, sets))]


def _unsafe(divisions: Sequence["Starts"]) -> list[Form]:
    return [unwrap(each.unsafe) for each in divisions if each.safe_share < 1]


def _united_share(divisions: Sequence["Starts"], deadline: Deadline) -> float | None:
    """Measure it in the coordinates that vary. A set that is flat in those has no share."""
    whole = divisions[0].divided
    with suppress(LimitError, UndecidedError, BackendError):
        lower, upper = whole.bounding_box(time_limit=deadline.remaining)
        axes = np.flatnonzero(upper - lower > 1e-10 * np.maximum(upper, -lower).max()).tolist()
        if axes and (volume := whole.project(axes).volume(time_limit=deadline.remaining)):
            union = HybridZonotope.union_of([each.unsafe for each in divisions]).project(axes)
            share = union.volume(time_limit=deadline.remaining, limit=10**6) / volume
            return share if math.isfinite(share) else None
    return None
