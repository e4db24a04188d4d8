"""The pieces of a set, by enumerating the linear regions of its programs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.errors import UndecidedError
from hz_engine.graphs.circuit import Stage
from hz_engine.numerics.arrays import Floats, Ints
from hz_engine.numerics.tolerances import FORMED, ROUNDING
from hz_engine.programs.steps import Program, Step, hull
from hz_engine.search import tuning
from hz_engine.search.strategies import enumeration, linear_regions
from hz_engine.sets.form import Form
from hz_engine.sets.queries.programs import plain_programs, survival
from hz_engine.sets.rounding import INTERVAL_MAPS, Rounding

#: Cutting a set can move a vertex by this share of the set's coordinates.
_CUT = 16 * ROUNDING


def enumerable(form: Form) -> bool:
    """Say whether the pieces can be enumerated: few input dimensions, and no noise."""
    return (programs := plain_programs(form)) is not None and all_enumerable(programs)


def all_enumerable(programs: Sequence[Program]) -> bool:
    return all(linear_regions.enumerable(survival(each)) for each in programs)


def worth_enumerating(programs: Sequence[Program]) -> bool:
    """Say whether the enumeration is a good route for a question that needs no vertices."""
    return all(
        linear_regions.enumerable(query) and not linear_regions.crowded(query)
        for query in map(survival, programs)
    )


def disjoint(form: Form) -> bool:
    """Say whether the pieces of a enumerable set are known to overlap only on their boundaries."""
    if (programs := plain_programs(form)) is None or len(programs) > 1:
        return False
    for each in programs:
        circuits = [*(step.circuit for step in each.steps[: each.emit + 1]), each.output]
        stages = [stage for circuit in circuits for stage in circuit.stages]
        if any(stage.bends for stage in stages) or form.dim < hull(each.source).dim:
            return False
    return True


@np.errstate(all="ignore")
def terms(form: Form) -> Floats:
    """Bound the terms that the enumeration sums to get each coordinate of a vertex."""
    most = np.zeros(form.dim)
    for program in plain_programs(form) or ():
        source = hull(program.source)
        sizes = np.maximum(source.upper, -source.lower)
        for step in (*program.steps[: program.emit + 1], Step(program.output)):
            if step.noise is not None:
                noise = hull(step.noise)
                sizes = np.append(sizes, np.maximum(noise.upper, -noise.lower))
            for stage in step.circuit.folded:
                sizes = stage.spread(sizes) + stage.magnitudes[1]
                sizes = np.maximum(sizes, np.maximum(stage.clip.lower, -stage.clip.upper))
        most = np.maximum(most, np.fmin(sizes, np.inf))
    return most


def vertex_pieces(form: Form, deadline: Deadline) -> Iterator[Floats]:
    """Yield the vertices of each piece of a enumerable set, degenerate ones included."""
    for program in plain_programs(form) or ():
        # Deep at once, so that the first pieces come before the whole tree has been enumerated.
        for found, _ in enumeration.hits(survival(program), deadline, broad=tuning.REGIONS_BATCH):
            for hit in found:
                yield from enumeration.point_arrays(hit.cells, hit.points)


def vertices(
    program: Program, effort: float, deadline: Deadline
) -> Iterator[tuple[Floats, Floats, Ints] | None]:
    """Yield the vertices of all pieces, with errors and counts. None says the effort is spent."""
    query = replace(survival(program), gap=0.0)
    each = linear_regions.RegionEnumeration(query, outward=True, broad=tuning.REGIONS_BATCH)
    assert query.emit is not None
    each.begin(deadline)
    while each.busy and each.effort <= effort and each.overflow is None:
        deadline.check()
        for hit in each.round(deadline):
            points = hit.cells.data[:, hit.points]
            drift = each.emitted_errors
            if query.emit[0] == query.last:
                # Each cell still has its own.
                drift = each.drift(hit.cells)[hit.cells.owners]
                drift += ROUNDING * np.abs(hit.cells.data[:, hit.states])
            errors = ROUNDING * np.abs(points).max(axis=0) + _mapped(
                np.asarray(drift), program.output.stages
            )
            yield points, np.broadcast_to(errors, points.shape), hit.cells.counts
    if each.busy or each.overflow is not None:
        yield None


def _mapped(errors: Floats, stages: Sequence[Stage]) -> Floats:
    """Carry errors through affine maps. They are at least `ROUNDING` of their values."""
    if len(stages) <= INTERVAL_MAPS:
        for stage in stages:
            errors = stage.spread(errors) + ROUNDING * np.abs(stage.b)
        return errors
    most = np.atleast_2d(errors).max(axis=0)
    centre = np.zeros(most.size)
    rounding = Rounding(np.array([most / ROUNDING, centre, most / FORMED]))
    for stage in stages:
        rounding, centre = rounding.mapped(stage.W, centre, stage.b), stage.before(centre[None])[0]
    return FORMED * rounding.errors


def drift(form: Form, deadline: Deadline) -> Floats:
    """Return how far the pieces' vertices may be off, besides their own rounding.

    They were cut from larger sets, whose errors they keep, and maps and steps magnify those.
    """
    sizes = np.abs(form.image.c) + form.image.radius()
    if (plain := plain_programs(form)) is None or not all_enumerable(plain):
        return np.maximum(FORMED * form.image.finite_terms(), _CUT * sizes * (plain is not None))
    sources = [hull(each.source) for each in plain]
    largest = max((np.abs([P.lower, P.upper]).max() for P in sources), default=0.0)
    most: Floats = _CUT * np.fmin(terms(form), np.maximum(sizes, largest))
    for program in plain:
        stages = [stage for step in program.steps for stage in step.circuit.stages]
        if len(stages) + len(program.output.stages) > INTERVAL_MAPS or any(
            it.bends for it in stages
        ):
            for found in vertices(program, math.inf, deadline):
                if found is None:
                    raise UndecidedError("the states grow past what float64 can hold")
                most = np.maximum(most, found[1].max(axis=0))
    return most
