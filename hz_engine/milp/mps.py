"""The free MPS format, in the part of it that all the solvers read alike."""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from hz_engine.milp.contract import Model
from hz_engine.numerics.arrays import Floats


def mps_lines(model: Model, objective: Floats, maximize: bool) -> Iterator[str]:
    """Yield the file's lines. Every number reads back as the same float."""
    rows = list(_rows(model))
    yield "NAME hz FREE"
    if maximize:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", " N objective")
    yield from (f" {sense} {name}" for _, name, sense, _ in rows)

    yield "COLUMNS"
    A = scipy.sparse.csc_array(model.A[np.array([row[0] for row in rows], dtype=np.intp)])
    for j, cost in enumerate(objective.tolist()):
        if model.integer[j]:
            yield " marker 'MARKER' 'INTORG'"
        # Even a zero cost is written, or a column in no row would not exist.
        yield f" x{j} objective {cost!r}"
        span = slice(A.indptr[j], A.indptr[j + 1])
        for i, value in zip(A.indices[span].tolist(), A.data[span].tolist(), strict=True):
            yield f" x{j} {rows[i][1]} {value!r}"
        if model.integer[j]:
            yield " marker 'MARKER' 'INTEND'"

    yield "RHS"
    yield from (f" rhs {name} {side!r}" for _, name, _, side in rows if side)

    # Both ends are always given: readers differ on the defaults, for integers above all.
    yield "BOUNDS"
    for j, (lower, upper) in enumerate(
        zip(model.lower.tolist(), model.upper.tolist(), strict=True)
    ):
        if lower == upper:
            yield f" FX bound x{j} {lower!r}"
        elif lower == -math.inf and upper == math.inf:
            yield f" FR bound x{j}"
        else:
            yield f" MI bound x{j}" if lower == -math.inf else f" LO bound x{j} {lower!r}"
            yield f" PL bound x{j}" if upper == math.inf else f" UP bound x{j} {upper!r}"
    yield "ENDATA"


def _rows(model: Model) -> Iterator[tuple[int, str, str, float]]:
    """Yield each constraint's row, name, sense and side.

    A range becomes two constraints, since a RANGES entry is a difference, which rounds.
    """
    sides = zip(model.row_lower.tolist(), model.row_upper.tolist(), strict=True)
    for i, (lower, upper) in enumerate(sides):
        if lower == upper:
            yield i, f"r{i}", "E", lower
            continue
        if lower > -math.inf:
            yield i, f"r{i}", "G", lower
        if upper < math.inf:
            yield i, f"r{i}_upper" if lower > -math.inf else f"r{i}", "L", upper
