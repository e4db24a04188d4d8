"""Convex outer sets of a form: a zonotope for a zonotope, and strips for any other."""

import numpy as np
import scipy

from hz_engine.numerics import blocks, polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import BlockSum, Leaf
from hz_engine.numerics.tolerances import FORMED, ROUNDING
from hz_engine.programs import description as d
from hz_engine.sets.form import Factors, Form, Image
from hz_engine.sets.operations.reduction import strips
from hz_engine.sets.operations.reduction.strips import Body
from hz_engine.sets.pieces.leaves import Budget
from hz_engine.sets.queries import polygon, problems, supports
from hz_engine.sets.queries.supports import Supports
from hz_engine.sets.queries.tableau import Tableau

#: Keeps the least-squares problem solvable where constraints depend on each other.
_RIDGE = 1e-14
#: With more entries than this in its normal equations, that problem is not worth its time.
_MAX_NORMAL = 20_000_000
#: Seconds for one round of bounds on a set with binaries, whose exact ones may take for ever.
_SEARCH = 2.0


def enclosure(Z: Form, size: int, budget: Budget) -> Form:
    """Return a convex set with at most `size` generators that holds Z."""
    if not Z.n_constraints and size >= Z.dim:
        G = np.concatenate([blocks.dense(Z.image.Gc), blocks.dense(Z.image.Gb)], axis=1)
        return zonotope(G, Z.image, size)
    if size >= 4 and (found := polygon.of(Z.description)) is not None:
        return strips.around_polygon(found.corners, found.error, size)
    return strips.enclosure(body(Z, budget), size)


def zonotope(G: Floats, image: Image, size: int) -> Form:
    """Keep the generators that a box fits worst, and box the rest (Girard), turned if that pays."""
    n, G = len(G), G[:, G.any(axis=0)]
    lengths = np.abs(G)
    reach = lengths.sum(axis=1)
    shares = lengths / (reach[:, None] + 1e-300)
    order = (shares.max(axis=0) - shares.sum(axis=0)).argsort(kind="stable")
    kept, rest = G[:, order[: size - n]], G[:, order[size - n :]]
    magnitudes = np.abs(image.c) + reach
    error = FORMED * image.terms + ROUNDING * max(1.0, G.shape[1] / 400) * magnitudes
    boxes = [
        (basis, np.abs(inverse @ rest).sum(axis=1) + np.abs(inverse) @ error)
        for basis, inverse in ((np.eye(n),) * 2, *strips.bases(rest, magnitudes))
    ]
    basis, radii = min(boxes, key=lambda box: strips.log_volume(*box))
    G = np.concatenate([kept, basis * radii], axis=1)
    ones = np.ones(G.shape[1])
    cube = d.Polytope(polyhedron.box(-ones, ones))
    reduced = Image.of(Leaf(G), BlockSum((n, 0)), image.c, np.abs(image.c) + np.abs(G) @ ones)
    return Form(reduced, Factors.free(ones.size), d.Mapped(cube, G, image.c))


def body(Z: Form, budget: Budget) -> Body:
    """Return Z by its support values. With binaries, those are as tight as a short search gets."""
    small = Tableau.of(Z)

    def bounds(directions: Floats) -> tuple[Floats, Floats]:
        if small is not None and (found := small.supports(directions)) is not None:
            return found
        known = Supports(directions)
        if Z.n_binary:
            _search(known, Z, budget)
        else:
            supports.narrow(known, Z, 0.0, budget).checked()
        return known.upper, known.points

    if small is None:
        return Body(bounds, _spokes(Z.assembled(budget.deadline)), tight=not Z.n_binary)
    G, A = small.G, small.A
    return Body(bounds, G - np.linalg.solve(A @ A.T + _RIDGE * np.eye(len(A)), A @ G.T).T @ A, True)


def _search(known: Supports, Z: Form, budget: Budget) -> None:
    directions, hull = known.directions, Z.image.hull()
    known.limit(np.maximum(directions * hull.lower, directions * hull.upper).sum(axis=1))
    left = budget.deadline.remaining
    brief = Budget(budget.backend, budget.deadline.within(min(_SEARCH, (left or 1e9) / 4)))
    supports.narrow(known, Z, 0.0, brief, fair=True)
    budget.deadline.check()


def _spokes(Z: Form) -> Floats:
    """Project the generators on the directions in which the constraints let the factors move."""
    lifted = problems.lifted(Z)
    G, A = lifted.G.toarray(), lifted.A
    if not A.nnz or np.square(np.bincount(A.indices)).sum() > _MAX_NORMAL:
        return np.asarray(G)
    A = scipy.sparse.diags_array(1 / (abs(A).sum(axis=1) + 1e-300)) @ A
    normal = A @ A.T + _RIDGE * scipy.sparse.eye_array(A.shape[0])
    return np.asarray(G - (A.T @ scipy.sparse.linalg.splu(normal.tocsc()).solve(A @ G.T)).T)
