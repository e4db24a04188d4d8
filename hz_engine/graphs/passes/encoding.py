"""A graph with only functions of one value, which is what layers and hybrid zonotopes can hold.

Each operator with several operands is replaced by its `encoded` form: a product by two squares.
Samples of the inputs choose the scales in those; any would give the same function.
"""

from collections.abc import Sequence

import numpy as np

from hz_engine.graphs import matrices
from hz_engine.graphs.graph import Action, Graph, Node, Sums, Term
from hz_engine.graphs.ops import affine
from hz_engine.graphs.ops.operator import Operator
from hz_engine.numerics.arrays import Bools, Floats, Ints
from hz_engine.numerics.blocks import Matrix

#: A sample that is larger than this says nothing about the scale.
_HUGE = 1e30
#: The radius of a value that is fixed.
_TINY = 1e-9


@np.errstate(all="ignore")
def encoded(graph: Graph, samples: Floats | None, fixed: Bools | None = None) -> Graph:
    """Return the same function, but for the rounding of its weights. Samples are rows.

    `fixed` says which inputs never vary, where that is known.
    """
    if graph.is_layered:
        return graph
    encoder = _Encoder(graph, samples, fixed)
    for node, start in zip(graph.nodes, graph.starts, strict=False):
        encoder.add(node, start)
    return Graph(graph.n_inputs, tuple(encoder.nodes))


class _Encoder:
    """An `Encoder` whose values are `Sums` in the new graph."""

    def __init__(self, graph: Graph, samples: Floats | None, fixed: Bools | None) -> None:
        self.nodes: list[Node] = []
        self._count = graph.n_inputs
        #: The samples of each new value, with room for more.
        self._samples = None if samples is None else samples.T.copy()
        #: Whether each new value depends on an input that varies.
        self._varies = None if fixed is None else ~fixed
        #: Each old value's new number. With ~k here, it is a row of `_replaced[k]`.
        self._moved = np.arange(graph.starts[-1])
        self._replaced: list[tuple[int, Sums]] = []

    def add(self, node: Node, start: int) -> None:
        operands = self._translated(node.operands)
        if all(action.arity == 1 for action, _ in node.parts):
            self._moved[start : start + node.size] = self._made(Node(node.parts, operands))
            return
        for (action, sides), (_, count) in zip(node.spans(), node.parts, strict=True):
            given = [_rows(operands, rows) for rows in sides]
            if isinstance(action, Operator) and action.arity > 1:
                self._moved[start : start + count] = ~len(self._replaced)
                self._replaced.append((start, action.encoded(self, given)))
            else:
                self._moved[start : start + count] = self._made(Node(((action, count),), *given))
            start += count

    def sum(self, *parts: tuple[Floats | float, Sums], offset: Floats | float = 0.0) -> Sums:
        b = np.full(parts[0][1].b.size, offset)
        terms, sizes = [], np.abs(b)
        for weight, part in parts:
            if (w := np.broadcast_to(weight, b.shape)).any():
                b, sizes = b + w * part.b, sizes + np.abs(w) * part.sizes
                terms += [
                    Term(t.columns, _scaled(w, t.W), _scaled(np.abs(w), t.sizes))
                    for t in part.terms
                ]
        return Sums(_merged(terms), b, sizes)

    def apply(self, operator: Action, *operands: Sums) -> Sums:
        if isinstance(operator, Operator) and operator.arity > 1:
            return operator.encoded(self, operands)
        n = operands[0].b.size
        values = self._made(Node(((operator, n),), *operands))
        return Sums((Term(values, affine.compact(affine.identity(n))),), np.zeros(n))

    def extent(self, value: Sums) -> tuple[Floats, Floats]:
        if self._samples is None:
            return -np.ones(value.b.size), np.ones(value.b.size)
        z = value(self._samples)
        z[~(np.abs(z) < _HUGE)] = np.nan
        low, high = np.nan_to_num([np.fmin.reduce(z, axis=1), np.fmax.reduce(z, axis=1)])
        if self._varies is None:
            return low, high
        # Samples may miss where a value moves, so only one that is fixed gets a tiny range.
        size = np.maximum(high, -low)
        room = np.where(self._varying(value), np.maximum(size, 1.0), _TINY)
        room *= high - low <= _TINY * size
        return low - room, high + room

    def _varying(self, value: Sums) -> Bools:
        assert self._varies is not None
        weights = (term.sizes @ self._varies[term.columns].astype(float) for term in value.terms)
        return np.asarray(sum(weights, np.zeros(value.b.size)) != 0)

    def _made(self, node: Node) -> Ints:
        values = np.arange(self._count, self._count + node.size)
        self.nodes.append(node)
        self._count += node.size
        if self._varies is not None:
            self._varies = np.append(self._varies, self._varying(node.operands))
        if self._samples is not None:
            if self._count > len(self._samples):
                self._samples = np.pad(self._samples, [(0, self._count), (0, 0)])
            self._samples[values] = node(self._samples)
        return values

    def _translated(self, sums: Sums) -> Sums:
        """Return the sums in terms of the new values."""
        moved = [self._moved[term.columns] for term in sums.terms]
        if all(each.min(initial=0) >= 0 for each in moved):
            pairs = zip(sums.terms, moved, strict=True)
            return sums._replace(terms=tuple(term._replace(columns=new) for term, new in pairs))
        terms, b, sizes = [], sums.b, sums.sizes
        for term, new in zip(sums.terms, moved, strict=True):
            for k in np.unique(np.minimum(new, 0)).tolist():
                at = np.flatnonzero(np.minimum(new, 0) == k)
                W, M = matrices.columns(term.W, at), matrices.columns(term.sizes, at)
                if k == 0:
                    terms.append(Term(new[at], W, M))
                    continue
                start, whole = self._replaced[~k]
                inner = _rows(whole, term.columns[at] - start)
                terms += [Term(t.columns, W @ t.W, M @ t.sizes) for t in inner.terms]
                b, sizes = b + W @ inner.b, sizes + M @ inner.sizes
        return Sums(_merged(terms), b, sizes)


def _scaled(weights: Floats, M: Matrix) -> Matrix:
    product = M * weights[:, None]
    return product if isinstance(product, np.ndarray) else product.tocsr()


def _rows(sums: Sums, rows: slice | Ints) -> Sums:
    terms = [Term(term.columns, term.W[rows], term.sizes[rows]) for term in sums.terms]
    return Sums(_merged(terms), sums.b[rows], sums.sizes[rows])


def _merged(terms: Sequence[Term]) -> tuple[Term, ...]:
    """Return at most one term, which has no column of zeros."""
    if not terms:
        return ()
    columns, W, sizes = terms[0].columns, terms[0].W, terms[0].sizes
    if len(terms) > 1:
        columns = np.unique(np.concatenate([term.columns for term in terms]))
        places, shape = [columns.searchsorted(t.columns) for t in terms], (W.shape[0], columns.size)
        W, sizes = (
            matrices.assembled([(0, at, M) for at, M in zip(places, side, strict=True)], shape)
            for side in ([term.W for term in terms], [term.sizes for term in terms])
        )
    used = np.flatnonzero(sizes.sum(axis=0) != 0)
    W, sizes = (affine.compact(matrices.columns(M, used)) for M in (W, sizes))
    return (Term(columns[used], W, sizes),) if used.size else ()
