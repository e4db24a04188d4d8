"""Pieces through a circuit: split where it bends, and carried with their images."""

from dataclasses import dataclass

import numpy as np

from hz_engine.deadline import Deadline
from hz_engine.geometry import hulls
from hz_engine.geometry.batches import cutting, ragged
from hz_engine.geometry.batches.polyhedra import Polyhedra
from hz_engine.geometry.batches.polytopes import Polytopes, inherited
from hz_engine.geometry.cells import Cells
from hz_engine.geometry.splitting import advance
from hz_engine.graphs.circuit import Circuit
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.tolerances import ROUNDING

#: The most values that a stage has on the cells that are split at once.
_VALUES = 400_000


@dataclass(frozen=True, eq=False)
class Regions:
    """Cells on each of which a circuit is affine. Their data is a point, and then its image."""

    batches: list[Cells]
    point_grain: Floats
    image_grain: Floats

    @classmethod
    def of(
        cls, pieces: Polytopes, circuit: Circuit, noise: Polytopes | None, deadline: Deadline
    ) -> "Regions":
        """Split the pieces. With noise, a point is in the shadow of each cell that it can meet."""
        n, inputs = pieces.dim, [pieces]
        stack = cutting.cells_of(pieces, deadline)
        if noise is not None:
            inputs.append(noise)
            others = cutting.cells_of(noise, deadline)
            stack = [cutting.product(cells, other) for cells in stack for other in others]
        stack = [cells.carrying(np.hstack([cells.data[:, :n], cells.data])) for cells in stack]
        most = _VALUES // max((stage.b.size for stage in circuit.folded), default=1)
        done: dict[int, list[Cells]] = {}
        total = 0
        while stack:
            deadline.check()
            cells = stack.pop()
            if len(cells.data) > most and len(cells) > 1:
                stack += [
                    cells.between(0, len(cells) // 2),
                    cells.between(len(cells) // 2, len(cells)),
                ]
            elif len(cells):
                through, back, *_ = advance(cells, n, circuit)
                stack += [Cells.joined(back)] if back else []
                if through is not None:
                    done.setdefault(through.facets.shape[1], []).append(through)
                    ragged.admit(total := total + len(through.data))
        batches = [Cells.joined(each) for each in done.values()]
        return cls(batches, pieces.grain, _image_grain(inputs, circuit, batches, n))

    def images(self, deadline: Deadline) -> Polytopes:
        columns = slice(self.point_grain.size, None)
        return cutting.polytopes_of(self.batches, columns, self.image_grain, deadline)

    def graph(self, deadline: Deadline) -> Polytopes:
        grain = np.append(self.point_grain, self.image_grain)
        return cutting.polytopes_of(self.batches, slice(None), grain, deadline)

    def preimage(self, targets: Polyhedra, deadline: Deadline) -> Polytopes:
        """Return the points whose images are in the targets."""
        n = self.point_grain.size
        parts = cutting.within(self.batches, n, self.image_grain, targets, deadline)
        return cutting.polytopes_of(parts, slice(n), self.point_grain, deadline)


def _image_grain(inputs: list[Polytopes], circuit: Circuit, batches: list[Cells], n: int) -> Floats:
    """Estimate the outputs' rounding from their terms, whose errors add as squares."""
    sizes = np.concatenate([np.abs(each.points).max(axis=0, initial=0.0) for each in inputs])
    grain = np.concatenate([each.grain for each in inputs])
    squares = np.column_stack([sizes, grain]) ** 2
    for stage in circuit.folded:
        W, b = stage.magnitudes
        squares = (W * W) @ squares + np.outer(b * b, [1.0, 0.0])
        # About half of the ReLUs are off.
        squares[stage.clip.lower > -np.inf] /= 2
    sizes, grain = np.sqrt(squares).T
    own = [hulls.axis_grain(cells.data[:, n:]) for cells in batches]
    least = hulls.axis_grain(np.zeros((1, sizes.size)))
    return np.asarray(np.max([ROUNDING * sizes, inherited(grain, inputs[0]), least, *own], axis=0))
