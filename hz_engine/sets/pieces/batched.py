"""The pieces of a form by batches: the route for noise and sums in few dimensions."""

from dataclasses import replace
from functools import cache

import numpy as np

from hz_engine.geometry import hulls
from hz_engine.geometry.batches import ragged
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.programs import description as d
from hz_engine.sets.form import Form
from hz_engine.sets.operations import identities
from hz_engine.sets.pieces.evaluation import Evaluation
from hz_engine.sets.pieces.leaves import DEFAULT_LIMIT, Budget, Leaves
from hz_engine.sets.pieces.piece import LeafPiece
from hz_engine.sets.pieces.planning import MAX_DIMENSION, Has, PiecePlan, contents
from hz_engine.sets.queries import enumerating


class Batched:
    """Finds the pieces of forms, and does only once what their descriptions share.

    A node's rounding and merging can move its boundary, in or out, by about 1e-12 of its
    coordinates, and past the plane by 1e-8 of its width. Later steps magnify that as they would any
    other error. With `outer`, each node is widened by as much, so that the pieces hold the set and
    bound its support values.
    """

    def __init__(self, budget: Budget, *, outer: bool = False) -> None:
        #: Whether the enumeration can take a node. Asking compiles it, so the answer is kept.
        self.enumerable = cache(_enumerable)
        self._budget, self._plan = budget, PiecePlan(self.enumerable)
        # The sets on the way may have more pieces than the last, which is what the caller limits.
        limit = 2 * max(budget.limit, DEFAULT_LIMIT)
        self._evaluation = Evaluation(self._plan, self._given, budget.deadline, limit, outer=outer)

    def applies(self, form: Form) -> bool:
        """Say, from the description's shape alone, whether this is the best route.

        The pieces of bare matrices in it (`Has.MATRICES`) are found by linear programs.
        """
        if form.dim > min(MAX_DIMENSION, self._budget.max_dimension):
            return False
        has = contents(form.description)
        if has is Has.HULL:
            wanted = True  # Given vertices are better kept than found again from faces.
        elif not form.n_binary and form.dim > 2:
            wanted = False  # A convex set is one piece, whose many vertices may not be needed.
        elif Has.MATRICES in has:
            wanted = bool(has & (Has.SUM | Has.CIRCUIT))
        else:
            wanted = Has.SUM in has or not self.enumerable(form.description)
        return wanted and self._plan.covers(form.description)

    def pieces(self, form: Form) -> Polytopes:
        """Return all pieces of a form to which the route `applies`. They may overlap.

        Raises `CrowdedError` where they, or those on the way, are too many.
        """
        return self._evaluation(form.description)

    def _given(self, node: d.Description) -> Polytopes:
        budget, clouds, total = self._budget, [], 0
        if isinstance(node, d.Opaque):
            form = Form.of(node)
            leaves = Leaves(form, budget)
            patterns = list(leaves.patterns())
            clouds = [LeafPiece(form, leaves, each, budget).vertices for each in patterns]
            return Polytopes.of(clouds, node.dim, leaves.grain, budget.deadline)
        form = _described(node)
        for points in enumerating.vertex_pieces(form, budget.deadline):
            ragged.admit(total := total + len(points))
            clouds.append(points)
        terms = enumerating.terms(form)
        grain = hulls.rounding_grain(np.concatenate(clouds), terms=terms) if clouds else 0.0
        return Polytopes.of(clouds, node.dim, grain, budget.deadline)


def _enumerable(node: d.Description) -> bool:
    return enumerating.enumerable(_described(node))


def _described(node: d.Description) -> Form:
    """Return a form for the enumeration, which reads only its description and its dimension."""
    return replace(identities.empty(node.dim), description=node)
