"""A set's programs, and the queries for the search that ask about them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hz_engine.domains.zonotopes.enclosure import Enclosure
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.graphs.ops.affine import rounding
from hz_engine.graphs.wires import Wires
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.numerics.tolerances import FORMED, REPLAY
from hz_engine.programs import compiling
from hz_engine.programs.query import NO_TARGETS, Query, Target, Targets
from hz_engine.programs.steps import Lifted, Program, Step, hull
from hz_engine.search import tuning
from hz_engine.sets.form import Form

#: A step with more layers than the first number is divided into steps of the second.
LONGEST_STEP, SHORT_STEP = 14, 7


def plain_programs(form: Form) -> tuple[Program, ...] | None:
    """Return the set's programs, unless some part of it is known only by its matrices."""
    found = []
    for program in compiling.programs(form.description):
        regions = [program.source, *(step.noise for step in set(program.steps))]
        if any(isinstance(region, Lifted) for region in regions):
            return None
        found.append(program)
    return tuple(found)


def survival(program: Program) -> Query:
    """Ask whether any run gets through. The last requirement is the target."""
    *steps, last = program.steps
    if last.require is None:
        target = Target.anywhere(_width(program.source, program.steps))
    else:
        target, last = Target(last.require), replace(last, require=None)
    return _query(program, [*steps, last], target, None)


def greatest(
    program: Program, measure: Stage, target: Polyhedron, gap: float, then: Sequence[Stage] = ()
) -> Query:
    """Ask for the greatest score in the target of `then` of the affine `measure` of a point."""
    head, tail = program.steps[: program.emit + 1], program.steps[program.emit + 1 :]
    circuit, wires, count = Circuit((*program.output.stages, measure)), Wires(), measure.b.size
    if not tail:
        return _query(
            program, [*head, Step(Circuit((*circuit.stages, *then)))], Target(target), gap
        )
    # The measure is carried in front of the state, through the steps that test the point.
    n, width = _width(program.source, head), _width(program.source, program.steps)
    both = Circuit((*wires.copying(n).stages, *wires.carried(circuit, 0, n).stages))
    carried = {
        step: Step(
            wires.carried(step.circuit, count, 0),
            step.noise,
            step.require and wires.padded(step.require, count, 0),
        )
        for step in set(tail)
    }
    steps = [*head, Step(both), *(carried[step] for step in tail)]
    if then:
        steps.append(Step(Circuit((*wires.leading(count, count + width).stages, *then))))
    return _query(program, steps, Target(target if then else wires.padded(target, 0, width)), gap)


@np.errstate(all="ignore")
def enclosure_of(program: Program) -> Enclosure:
    """Enclose a program's points, whatever it requires of them."""
    box = hull(program.source)
    enclosure = Enclosure.of_boxes(box.lower[None], box.upper[None], tuning.ENVELOPE_GENERATORS)
    for step in (*program.steps[: program.emit + 1], Step(program.output)):
        enclosure.follow(step)
    return enclosure


@np.errstate(all="ignore")
def enclosure(form: Form) -> Enclosure:
    """Enclose any set, with no solver."""
    found = [enclosure_of(program) for program in plain_programs(form) or ()]
    if len(found) == 1:
        return found[0]
    if found:
        boxes = np.array([each.box() for each in found])
        lower, upper = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    else:
        centre, radius = form.image.c[None], form.image.radius()
        radius = radius + sum_error(form) * (radius + np.abs(centre)) + FORMED * form.image.terms
        lower, upper = centre - radius, centre + radius
    return Enclosure.of_boxes(lower, upper, tuning.ENVELOPE_GENERATORS)


def sum_error(form: Form) -> float:
    """Return the share of its magnitudes by which a sum over the generators may be off."""
    return rounding(form.n_continuous + form.n_binary + form.dim)


def _query(program: Program, steps: list[Step], target: Target, gap: float | None) -> Query:
    parts = {step: _shortened(step) for step in set(steps)}
    emit = sum(len(parts[step]) for step in steps[: program.emit + 1]) - 1
    chain = tuple(part for step in steps for part in parts[step])
    targets = (NO_TARGETS,) * (len(chain) - 1) + (Targets([target]),)
    return Query(program.source, chain, targets, REPLAY, gap, (emit, program.output))


def _shortened(step: Step) -> list[Step]:
    """Divide a deep circuit, since a cell is bounded from the start of its step."""
    if sum(stage.bends for stage in step.circuit.stages) <= LONGEST_STEP:
        return [step]
    stages = step.circuit.folded
    steps = [Step(Circuit(stages[k : k + SHORT_STEP])) for k in range(0, len(stages), SHORT_STEP)]
    steps[0], steps[-1] = (
        replace(steps[0], noise=step.noise),
        replace(steps[-1], require=step.require),
    )
    return steps


def _width(source: Polyhedron | Lifted, steps: Sequence[Step]) -> int:
    """Return the size of the state after these steps."""
    appended = 0
    for step in reversed(steps):
        if step.circuit.stages:
            return step.circuit.stages[-1].b.size + appended
        appended += 0 if step.noise is None else hull(step.noise).dim
    return hull(source).dim + appended
