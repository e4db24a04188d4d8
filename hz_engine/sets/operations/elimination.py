"""Gaussian elimination on sparse rows."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import scipy

from hz_engine.numerics.arrays import Sparse
from hz_engine.numerics.tolerances import CANCELLATION

#: A pivot is at least this share of the largest candidate: a trade of stability against fill.
_PIVOT_SHARE = 0.1


class RowMatrix:
    """A sparse matrix that can be changed by row operations."""

    def __init__(self, matrix: Sparse) -> None:
        self.rows: dict[int, dict[int, float]] = {i: {} for i in range(matrix.shape[0])}
        self.columns: dict[int, set[int]] = defaultdict(set)
        entries = scipy.sparse.coo_array(matrix)
        for i, j, value in zip(
            *(each.tolist() for each in (*entries.coords, entries.data)), strict=True
        ):
            if value:
                self.rows[i][j] = value
                self.columns[j].add(i)

    def drop(self, i: int) -> dict[int, float]:
        """Remove a row, and return it."""
        for j in self.rows[i]:
            self.columns[j].discard(i)
        return self.rows.pop(i)

    def eliminate(self, j: int, equation: dict[int, float]) -> None:
        """Subtract multiples of the equation from the rows, until column j is zero."""
        for i in self.columns.pop(j, ()):
            row = self.rows[i]
            multiple = row.pop(j) / equation[j]
            for k, entry in equation.items():
                if k == j:
                    continue
                value = row.get(k, 0.0) - multiple * entry
                if abs(value) > CANCELLATION * abs(multiple * entry):
                    row[k] = value
                    self.columns[k].add(i)
                else:
                    row.pop(k, None)
                    self.columns[k].discard(i)

    def pivot_row(self, j: int, among: Iterable[int]) -> int | None:
        """Choose a short row in which column j is large."""
        shares = {i: abs(self.rows[i][j]) / max(map(abs, self.rows[i].values())) for i in among}
        enough = _PIVOT_SHARE * max(shares.values(), default=0.0)
        stable = [i for i, share in shares.items() if share >= enough]
        return min(stable, key=lambda i: (len(self.rows[i]), i), default=None)

    def pivot_column(self, i: int) -> int | None:
        """Choose a short column that is large in row i."""
        sizes = {j: abs(value) for j, value in self.rows[i].items()}
        enough = _PIVOT_SHARE * max(sizes.values(), default=0.0)
        stable = [j for j, size in sizes.items() if size >= enough]
        return min(stable, key=lambda j: (len(self.columns[j]), j), default=None)

    def matrix(self, rows: Sequence[int], columns: Sequence[int]) -> Sparse:
        """Return these rows and columns as CSR."""
        place = {j: k for k, j in enumerate(columns)}
        result = scipy.sparse.lil_array((len(rows), len(columns)))
        for k, i in enumerate(rows):
            entries = sorted((place[j], value) for j, value in self.rows[i].items() if j in place)
            result.rows[k], result.data[k] = [j for j, _ in entries], [v for _, v in entries]
        return result.tocsr()
