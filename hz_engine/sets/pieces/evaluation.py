"""A description evaluated node by node, each node as a batch of convex pieces.

With noise or sums a set's factors grow with every step, and its dimension does not. So the states
are split and not the factors, and pieces are merged between steps. `planning` says when to use it.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry import hulls
from hz_engine.geometry.batches import cutting
from hz_engine.geometry.batches.circuits import Regions
from hz_engine.geometry.batches.merging import merged
from hz_engine.geometry.batches.polyhedra import Faces, Polyhedra
from hz_engine.geometry.batches.polytopes import Polytopes
from hz_engine.geometry.batches.ragged import CrowdedError
from hz_engine.geometry.cells import Cells
from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.numerics import polyhedron
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import description as d
from hz_engine.programs.compiling import polyhedra
from hz_engine.sets.pieces import planning
from hz_engine.sets.pieces.planning import PiecePlan

#: A node's rounding and merging together move its boundary by less than this many grains,
#: or past the plane this many times what Qhull may merge.
WIDENING = 8.0


class Evaluation:
    """Evaluates the nodes of a plan, each once however many sets share it.

    `given` finds the pieces of a node that the plan does not take apart. If `outer`, each node is
    widened by what it can have lost, so that later steps magnify the widening with the errors.
    A node of more than `limit` pieces raises `CrowdedError`.
    """

    def __init__(
        self,
        plan: PiecePlan,
        given: Callable[[d.Description], Polytopes],
        deadline: Deadline,
        limit: int,
        *,
        outer: bool = False,
    ) -> None:
        self._plan, self._given, self._deadline, self._outer = plan, given, deadline, outer
        self._limit = limit
        self._values: dict[d.Description, Polytopes] = {}
        self._regions: dict[tuple[object, ...], Regions] = {}

    def __call__(self, root: d.Description) -> Polytopes:
        """Return the pieces of a node that the plan covers."""
        stack = [root]
        while stack:
            if (node := stack.pop()) in self._values:
                continue
            if missing := [each for each in self._plan.needs(node) if each not in self._values]:
                stack += [node, *missing]
            else:
                self._deadline.check()
                if len(pieces := self._pieces(node)) > self._limit:
                    raise CrowdedError(f"this needs more than {self._limit:,} pieces at once")
                self._values[node] = self._widened(pieces)
        return self._values[root]

    def _pieces(self, node: d.Description) -> Polytopes:
        values, deadline = self._values, self._deadline
        if self._plan.is_given(node):
            return self._given(node)
        match node:
            case d.Polytope():
                return self._polytope(node.polyhedron)
            case d.Hull():
                return Polytopes.of([node.points][: len(node.points)], node.dim, 0.0, deadline)
            case d.Mapped() if (box := planning.generating_box(node)) is not None:
                return self._zonotope(box, _dense(node.M, node.of.dim), node.v)
            case d.Mapped():
                return values[node.of].mapped(_dense(node.M, node.dim), node.v, deadline)
            case d.Sum():
                return self._sum(values[node.first], values[node.second])
            case d.Product():
                return values[node.first].times(values[node.second], deadline)
            case d.Union():
                return self._union(node)
            case d.Cut():
                return self._restricted(
                    values[node.of], node.R, _faces([node.polyhedron], node.polyhedron.dim)
                )
            case d.Intersection():
                return self._intersection(node)
            case d.CircuitGraph():
                return Regions.of(values[node.of], node.circuit, None, deadline).graph(deadline)
            case d.Successors():
                return self._successors(node)
            case d.Preimage():
                return self._preimage(node)
        raise TypeError(f"no batch of pieces is made for a {type(node).__name__}")

    def _polytope(self, P: Polyhedron) -> Polytopes:
        if (P.lower > P.upper).any():
            return Polytopes.none(P.dim)
        grain = hulls.axis_grain(np.stack([P.lower, P.upper]))
        faces = _faces([P], P.dim).against(grain)
        cells = cutting.clipped(Cells.box(P.lower, P.upper), 0, faces, self._deadline)
        return cutting.polytopes_of([cells], slice(None), grain, self._deadline)

    def _zonotope(self, box: Polyhedron, M: Floats, v: Floats) -> Polytopes:
        """Add one segment after another, since the box has too many corners."""
        total = Polytopes.of([v[None]], v.size, 0.0, self._deadline)
        for column, ends in zip(M.T, np.column_stack([box.lower, box.upper]), strict=True):
            segment = Polytopes.of([np.outer(ends, column)], v.size, 0.0, self._deadline)
            total = total.plus(segment, self._deadline)
        return total

    def _sum(self, first: Polytopes, second: Polytopes) -> Polytopes:
        if min(len(first), len(second)) > 1:
            first, second = merged(first, self._deadline), merged(second, self._deadline)
        return merged(first.plus(second, self._deadline), self._deadline)

    def _union(self, node: d.Union) -> Polytopes:
        members = [Polytopes.none(node.dim), *(self._values[each] for each in node.members)]
        whole = Polytopes.joined(members)
        # Only when the count passes a power of two, or a long chain of unions would be slow.
        grown = len(whole).bit_length() > max(map(len, members)).bit_length()
        return merged(whole, self._deadline) if grown and planning.adds(node) else whole

    def _intersection(self, node: d.Intersection) -> Polytopes:
        of, other = planning.sides(node)
        both = self._restricted(self._values[of], node.R, self._target(other))
        return merged(both, self._deadline) if len(both) > 2 * len(self._values[of]) else both

    def _restricted(self, pieces: Polytopes, R: Matrix | None, targets: Polyhedra) -> Polytopes:
        stages = () if R is None else (Stage.affine(_dense(R, 0), np.zeros(R.shape[0])),)
        regions = Regions.of(pieces, Circuit(stages), None, self._deadline)
        return regions.preimage(targets, self._deadline)

    def _successors(self, node: d.Successors) -> Polytopes:
        step, deadline = self._plan.divided(node), self._deadline
        seen = None if step.seen is None else self._values[step.seen]
        images = Regions.of(self._values[node.of], step.circuit, seen, deadline).images(deadline)
        if step.added is not None:
            pushes = self._values[step.added].mapped(step.E, np.zeros(node.dim), deadline)
            return self._sum(images, pushes)
        return images if seen is None else merged(images, deadline)

    def _preimage(self, node: d.Preimage) -> Polytopes:
        step, deadline = self._plan.divided(node), self._deadline
        if step.added is None:
            target = self._target(node.target)
        else:
            pulls = self._values[step.added].mapped(-step.E, np.zeros(node.target.dim), deadline)
            grown = self._widened(self._sum(self._values[node.target], pulls))
            target = grown.faces(deadline)
        if not target.counts.size:
            return Polytopes.none(node.dim)
        # The steps of a backward set share their domain, and so the circuit's regions on it.
        if (key := (node.of, node.circuit, node.noise)) not in self._regions:
            seen = None if step.seen is None else self._values[step.seen]
            self._regions[key] = Regions.of(self._values[node.of], step.circuit, seen, deadline)
        found = self._regions[key].preimage(target, deadline)
        return found if step.seen is None else merged(found, deadline)

    def _target(self, node: d.Description) -> Polyhedra:
        """Return a node's faces: the user's own where there are any."""
        if planning.is_faced(node):
            return _faces(polyhedra(node) or (), node.dim)
        return self._values[node].faces(self._deadline)

    def _widened(self, pieces: Polytopes) -> Polytopes:
        if not self._outer:
            return pieces
        signs = np.array(list(itertools.product([-WIDENING, WIDENING], repeat=pieces.dim)))
        error = pieces.grain
        if pieces.dim > 2 and len(pieces):
            error = np.maximum(error, hulls.MOST_MERGED * np.ptp(pieces.points, axis=0))
        margin = Polytopes.of([signs * error], pieces.dim, 0.0, self._deadline)
        return pieces.plus(margin, self._deadline)


def _faces(parts: Sequence[Polyhedron], dim: int) -> Polyhedra:
    each = [Faces(H, h, np.zeros(h.size)) for H, h in map(polyhedron.faces, parts)]
    return Polyhedra.of(each) if each else Polyhedra.none(dim)


def _dense(M: Matrix | None, dim: int) -> Floats:
    return np.eye(dim) if M is None else M if isinstance(M, np.ndarray) else M.toarray()
