"""Bounds on a loop's parameters, delayed inputs and memory, which its backward sets need."""

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.domains.taylor import policies
from hz_engine.domains.taylor.models import TaylorModels
from hz_engine.errors import LimitError
from hz_engine.model.argmax_controller import ArgmaxController
from hz_engine.model.augmentation import StateLayout, added_at_start
from hz_engine.model.loop import ClosedLoop
from hz_engine.model.wiring import dynamics_of, noise_of
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.reach.piecewise import ranges
from hz_engine.sets.hybrid_zonotope import HybridZonotope, unwrap
from hz_engine.sets.queries import programs

#: The bounds are wider by this share, so that no run lies on a face of their box.
ROOM = 0.01


@np.errstate(all="ignore")
def added_bounds(
    system: ClosedLoop, domain: HybridZonotope, steps: int, deadline: Deadline
) -> Polyhedron:
    """Return a box that holds the added states for so many steps, while a run is in the domain."""
    layout, start = StateLayout.of(system), added_at_start(system)
    if not (stored := len(layout.stored)):
        return start
    states, sizes = _box(domain), np.zeros(stored)
    m, waiting = layout.inputs, layout.delay * layout.inputs
    for _ in deadline.watched(range(max(steps, 1) if layout.memory else 1)):
        outputs = _sizes(system._augmented, polyhedron.times(states, _around(start, sizes)))
        following = np.append(np.tile(outputs[:m], layout.delay), outputs[m:][: stored - waiting])
        if not (following < 1e6 * (1 + np.abs([states.lower, states.upper]).max())).all():
            raise LimitError(
                "backward sets need bounds on the controller's memory and its delayed inputs, and"
                " none were found over the domain; use fewer steps, or a smaller domain"
            )
        if (following <= sizes).all():
            break
        sizes = np.maximum(sizes, (1 + ROOM) * following + 1e-9)
    return _around(start, sizes)


def _around(start: Polyhedron, sizes: Floats) -> Polyhedron:
    room = np.pad(sizes, (start.dim - sizes.size, 0))
    return polyhedron.box(start.lower - room, start.upper + room)


def _sizes(loop: ClosedLoop, states: Polyhedron) -> Floats:
    """Bound the size of each output of a plain loop's controller."""
    if isinstance(controller := loop.controller, ArgmaxController):
        inputs = [*controller.actions, *(rule.input for rule in controller.overrides)]
        return np.asarray(np.abs(np.array(inputs)).max(axis=0))
    assert controller is not None
    dynamics = dynamics_of(loop)
    seen = TaylorModels.of_intervals(states.lower[None], states.upper[None]).absorbed()
    if dynamics.observation_formulas is not None:
        seen = dynamics.observation_formulas(seen)
    if (noise := noise_of(loop)) is not None:
        box = _box(noise)
        seen = seen.beside(TaylorModels.of_intervals(box.lower[None], box.upper[None]))
    sizes = policies.enclosed(dynamics.policies[0], seen)[0].size[0]
    return np.asarray(np.fmin(sizes, np.abs(controller.saturation).max(axis=0)))


def _box(Z: HybridZonotope) -> Polyhedron:
    return ranges.box_of(programs.enclosure(unwrap(Z)))
