"""A subset with few binaries: the largest convex parts that are found."""

from contextlib import suppress

import numpy as np

from hz_engine.geometry import hulls
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.numerics import blocks
from hz_engine.numerics.arrays import Floats
from hz_engine.sets.form import Form
from hz_engine.sets.operations import constructors, identities
from hz_engine.sets.operations.reduction import codes, growing, parts
from hz_engine.sets.pieces.enumeration import Enumeration, as_batch
from hz_engine.sets.pieces.leaves import Budget, Leaves
from hz_engine.sets.queries import answers, problems, supports

#: So many more leaves than can be kept are looked at.
_SPARE = 64


def inner(Z: Form, binaries: int, budget: Budget) -> Form:
    """Return a subset with at most so many binaries, which is empty only if Z is."""
    if Z.n_binary <= binaries:
        return Z
    budget.deadline.check()
    count, listing = codes.capacity(binaries), parts.for_listing(budget)
    listed = Enumeration(Z, listing)
    if not Z.n_constraints and (1 << Z.n_binary > budget.limit or Z.dim > 2):
        return _fixed(Z, np.ones(Z.n_binary), binaries)
    with suppress(*parts.GIVEN_UP):
        if listed.has_few_vertices():
            if pieces := parts.some(listed, budget.limit):
                return _from_vertices(Z, as_batch(pieces), count, budget)
        elif (given := parts.polyhedra(Z, listing)) is not None:
            forms = [form for _, form in given]
            boxes = [supports.bounding_box(each, budget) for each in forms]
            sizes = [_size(upper - lower, hulls.axis_grain(upper[None])) for lower, upper in boxes]
            return codes.union(Z.dim, [forms[k] for k in _largest(sizes, count)], sharp=True)
    if answers.find_point(Z, budget.backend, budget.deadline) is None:
        return identities.empty(Z.dim)
    return _from_leaves(Z, binaries, budget)


def _size(widths: Floats, grain: Floats | float) -> tuple[int, float]:
    """Return the dimension and the logarithm of the volume of a box."""
    real = widths[widths > 100 * grain]
    return real.size, float(np.log(real).sum())


def _largest(sizes: list[tuple[int, float]], count: int) -> list[int]:
    return sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True)[:count]


def _from_vertices(Z: Form, pieces: Polytopes, count: int, budget: Budget) -> Form:
    deadline, grain = budget.deadline, pieces.grain
    tiles = parts.tilings(pieces, deadline)[0]
    clouds = tiles.vertices
    if len(clouds) > count:
        sizes = []
        for each in clouds:
            deadline.check()
            frame = hulls.Frame.around(each, grain, deadline)
            sizes.append((frame.rank, float(frame.simplices(each)[1].sum())))
        order = _largest(sizes, len(clouds))
        chosen = growing.cover(tiles, count, deadline) if tiles.dim == 2 else []
        rest = [clouds[k] for k in order if not chosen or sizes[k][0] < 2]
        clouds = (chosen + rest)[:count]
    error, forms = parts.error(Z, tiles, parts.for_listing(budget)), []
    for each in clouds:
        deadline.check()
        share = min(parts.stretch(each, grain, error, deadline), 1.0)
        forms.append(constructors.from_vertices(parts.scaled(each, -share)))
    return codes.union(tiles.dim, forms)


def _from_leaves(Z: Form, binaries: int, budget: Budget) -> Form:
    """Keep the largest of some leaves, or if none is found in time, those around a solver's."""
    count, leaves = codes.capacity(binaries), Leaves(Z, parts.for_listing(budget))
    most = min(2 * count + _SPARE, parts.MAX_LEAVES)
    found = parts.some(((p, leaves.spanning_points(p)) for p in leaves.patterns()), most)
    if not found:
        problem = problems.emptiness_problem(problems.lifted(Z.assembled(budget.deadline)))
        point = problems.solution(
            problem.solve(budget.backend, time_limit=budget.deadline.remaining)
        )
        if point is None:
            return identities.empty(Z.dim)
        return _fixed(Z, 2 * point[Z.n_continuous :] - 1, binaries)
    sizes = [_size(hulls.Frame.around(points, leaves.grain).widths, 0.0) for _, points in found]
    patterns = np.array([found[k][0] for k in _largest(sizes, count)])
    if len(patterns) == 1:
        return identities.fixed(Z, 2 * patterns[0] - 1)
    return codes.among(Z, patterns, np.arange(len(patterns)))


def _fixed(Z: Form, signs: Floats, keep: int) -> Form:
    """Give these values to all binaries but those with the longest generators."""
    lengths = abs(blocks.assemble(Z.image.Gb)).sum(axis=0)
    order = (-lengths).argsort(kind="stable")
    return identities.fixed(identities.reordered(Z, order), signs[order[keep:]])
