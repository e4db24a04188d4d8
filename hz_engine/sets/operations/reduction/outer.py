"""A superset within given sizes: from the parts if they can be listed, and else from the whole."""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry import hulls
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.programs import description as d
from hz_engine.sets.form import Bare, Form
from hz_engine.sets.operations import constructors, identities
from hz_engine.sets.operations.reduction import codes, convex, parts, relaxation, strips
from hz_engine.sets.operations.reduction.clusters import Clusters
from hz_engine.sets.operations.reduction.strips import Body
from hz_engine.sets.pieces.enumeration import Enumeration, as_batch
from hz_engine.sets.pieces.leaves import Budget, Leaves
from hz_engine.sets.queries import enumerating, programs, supports

#: A piece is thin if covering its errors would stretch it by more than this share.
_THIN = 1e-5
#: A set whose parts are unknown is cut into at most this many slabs.
_SLABS = 4


def outer(Z: Form, binaries: int, size: int | None, budget: Budget) -> Form:
    """Return a superset with at most so many binaries, and `size` continuous generators."""
    if Z.n_binary <= binaries and _fits(Z, size):
        return Z
    budget.deadline.check()
    if not Z.n_binary:
        assert size is not None
        return convex.enclosure(Z, size, budget)
    count, listing = codes.capacity(min(binaries, Z.n_binary)), parts.for_listing(budget)
    with suppress(*parts.GIVEN_UP):
        if (listed := Enumeration(Z, listing)).has_few_vertices():
            if not (pieces := list(listed.count_first())):
                return identities.empty(Z.dim)
            tiles = parts.tilings(as_batch(pieces), listing.deadline)[0]
            return _from_vertices(tiles, parts.error(Z, tiles, listing), count, size, budget)
        if (given := parts.polyhedra(Z, listing)) is not None:
            return _from_forms(Z.dim, [form for _, form in given], count, size, budget)
        if (found := _from_leaves(Z, count, listing)) is not None and _fits(found, size):
            return found if found.description is Z.description else _trimmed(found, Z, size, budget)
    budget.deadline.check()
    return _from_whole(Z, min(binaries, Z.n_binary), size, budget)


def _fits(Z: Form, size: int | None) -> bool:
    return size is None or Z.n_continuous <= size


def _trimmed(W: Form, Z: Form, size: int | None, budget: Budget) -> Form:
    """Cut a relaxation W of Z by Z's box if there is room: it may be far larger than that."""
    if not (Z.n_constraints and W.n_continuous) or not _fits(W, size and size - Z.dim):
        return W
    bounds = convex.body(Z, budget).supports(supports.axes(Z.dim))[0]
    if bounds.min() == -np.inf:
        return identities.empty(Z.dim)
    return identities.intersection(W, identities.box(-bounds[: Z.dim], bounds[Z.dim :]))


def _from_vertices(
    pieces: Polytopes, error: Floats, count: int, size: int | None, budget: Budget
) -> Form:
    dim, grain, clouds = pieces.dim, pieces.grain, pieces.vertices
    clusters = Clusters(clouds, grain, budget.deadline)

    def merged(count: int) -> list[Floats]:
        groups = (np.concatenate([clouds[k] for k in each]) for each in clusters.down_to(count))
        return [hulls.hull_vertices(each, grain, budget.deadline) for each in groups]

    if size is not None:
        count = min(count, max(1, size // (dim + 1)))
    groups = merged(count)
    if _fits(whole := _widened(groups, grain, error, budget.deadline), size):
        return whole
    # Many coarse parts or few fine ones: which are smaller depends on the shape.
    assert size is not None
    best: tuple[float, list[Form]] = math.inf, []
    while True:
        forms = _within(groups, grain, error, size, budget.deadline)
        corners = [each for form in forms for each in _corners(form, budget)]
        total = clusters.size(corners) if len(corners) == len(forms) else math.inf
        if total < best[0] or best[0] == math.inf:
            best = total, forms
        if len(groups) == 1 or total > 1.5 * best[0]:
            return codes.union(dim, best[1])
        groups = merged(len(groups) * 3 // 4)


def _corners(part: Form, budget: Budget) -> list[Floats]:
    if isinstance(part.description, d.Hull):
        return [part.description.points]
    return (
        list(enumerating.vertex_pieces(part, budget.deadline))
        if enumerating.enumerable(part)
        else []
    )


def _grown(points: Floats, grain: Floats, error: Floats, deadline: Deadline) -> Form | None:
    """Return the hull with every face moved out by the error, unless it is thin or flat."""
    if hulls.Frame.around(points, grain).rank < grain.size:
        return None
    share = parts.stretch(points, grain, error, deadline)
    return constructors.from_vertices(parts.scaled(points, share)) if share < _THIN else None


def _widened(clouds: Sequence[Floats], grain: Floats, error: Floats, deadline: Deadline) -> Form:
    """Return the union of the hulls, with room for their errors."""
    solids = [form for each in clouds if (form := _grown(each, grain, error, deadline)) is not None]
    if len(solids) == len(clouds):
        return codes.union(grain.size, solids)
    forms = [constructors.from_vertices(each) for each in clouds]
    Z = identities.minkowski_sum(codes.union(grain.size, forms), identities.box(-error, error))
    members = []
    for form in forms:
        # Faces are quicker to search than a sum, and so are the sharp matrices to solve.
        if not isinstance(form.description, d.Hull) or (P := form.description.outer) is None:
            return Form.bare(Z.image, Z.factors)
        wider = polyhedron.Polyhedron(P.lower - error, P.upper + error, P.H, P.h + abs(P.H) @ error)
        members.append(d.Polytope(wider))
    return replace(Z, description=d.Union(tuple(members), d.Opaque(Bare(Z.image, Z.factors))))


def _within(
    clouds: Sequence[Floats], grain: Floats, error: Floats, size: int, deadline: Deadline
) -> list[Form]:
    """Share the generators out. A part by its strips needs one more to be in a union."""
    forms: list[Form] = []
    extra = len(clouds) > 1
    for points in sorted(clouds, key=len):
        share = size // (len(clouds) - len(forms))
        if len(points) <= share and (form := _grown(points, grain, error, deadline)) is not None:
            size -= len(points)
        else:
            if grain.size == 2 and share - extra >= 4:
                form = strips.around_polygon(points.tolist(), error.tolist(), share - extra)
            else:
                form = strips.enclosure(Body.around(points, error), share - extra)
            size -= form.n_continuous + extra
        forms.append(form)
    return forms


def _from_forms(dim: int, forms: list[Form], count: int, size: int | None, budget: Budget) -> Form:
    """Group convex forms by where they lie. A group becomes its hull, or strips around that."""
    if len(forms) <= count:
        for sharp in (True, False):
            if _fits(Z := codes.union(dim, forms, sharp=sharp), size):
                return Z
    boxes = [np.array(supports.bounding_box(each, budget)) for each in forms]
    clusters = Clusters(boxes, hulls.axis_grain(np.concatenate(boxes)), budget.deadline)
    numbers = clusters.codes(count)
    if _fits(
        Z := codes.encoded([codes.HomogenisedPart.of(W, sharp=True) for W in forms], numbers), size
    ):
        return Z
    assert size is not None
    groups = clusters.down_to(min(count, max(1, size // (dim + 1))))
    share = size // len(groups) - (len(groups) > 1)
    bodies = [convex.body(each, budget) for each in forms]
    enclosed = [
        strips.enclosure(Body.hull([bodies[k] for k in each], [boxes[k] for k in each]), share)
        for each in groups
    ]
    return codes.union(dim, enclosed)


def _from_leaves(Z: Form, count: int, budget: Budget) -> Form | None:
    """Give each feasible choice of the binaries a code, which neighbours share if need be."""
    if not Z.n_constraints:
        return None
    leaves = Leaves(Z, replace(budget, limit=parts.MAX_LEAVES))
    if not (patterns := list(leaves.patterns())):
        return identities.empty(Z.dim)
    if len(patterns) <= count:
        same = codes.among(Z, np.array(patterns), np.arange(len(patterns)))
        return (
            same
            if isinstance(Z.description, d.Opaque)
            else replace(same, description=Z.description)
        )
    clouds = [leaves.spanning_points(each) for each in patterns]
    numbers = Clusters(clouds, leaves.grain, budget.deadline).codes(count)
    return codes.among(Z, np.array(patterns), numbers)


def _from_whole(Z: Form, binaries: int, size: int | None, budget: Budget) -> Form:
    """Relax binaries. If that leaves too many generators, enclose a few slabs of the set."""
    free = relaxation.free_generators(Z.assembled(budget.deadline))
    needed = Z.n_continuous + Z.n_binary - binaries
    if size is None or needed - max(free - Z.dim, 0) <= size or not Z.n_constraints:
        found = relaxation.relaxed(Z, binaries, budget)
        if size is not None and found.n_continuous > size >= Z.dim:
            found = relaxation.boxed(found, size)
        if _fits(found, size):
            return _trimmed(found, Z, size, budget)
    assert size is not None
    count = min(codes.capacity(binaries), size // (2 * Z.dim + 1), _SLABS)
    if count < 2:
        return convex.enclosure(Z, size, budget)
    (lower,), (upper,) = programs.enclosure(Z).box()
    axis, free_sides = (upper - lower).argmax(), np.full(Z.dim, np.inf)
    ends = convex.body(Z, budget).supports(np.outer([-1.0, 1.0], np.arange(Z.dim) == axis))[0]
    if ends.min() == -np.inf:
        return identities.empty(Z.dim)
    slabs = []
    for low, high in itertools.pairwise(np.linspace(-ends[0], ends[1], count + 1)):
        slab = polyhedron.box(-free_sides, free_sides.copy())
        slab.lower[axis], slab.upper[axis] = low, high
        slabs.append(convex.enclosure(identities.cut(Z, slab), size // count - 1, budget))
    return codes.union(Z.dim, [each for each in slabs if each.n_continuous])
