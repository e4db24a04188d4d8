"""Where a piecewise-linear function is at most 0, as a union of polyhedra."""

import math
from itertools import product
from typing import Final, TypeAlias

import numpy as np

from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.ops.arithmetic import ADD, MULTIPLY, NEGATE, SUBTRACT
from hz_engine.graphs.ops.kinks import ABS, MIN
from hz_engine.graphs.ops.operator import Operator
from hz_engine.numerics import polyhedron
from hz_engine.numerics.polyhedron import Polyhedron

#: The most affine terms that a value with a kink is written out in.
MAX_TERMS: Final = 256
#: The least of the greatest of affine values, which are positions in a builder.
Lattice: TypeAlias = frozenset[frozenset[int]]


class _TooLargeError(Exception):
    pass


def sublevel_polyhedra(g: Function) -> list[Polyhedron] | None:
    """Return the set g ≤ 0 with g's own scale, or None if g is curved or has too many pieces."""
    if g.networks or not all(g.is_piecewise_linear):
        return None
    builder = Builder(g.n_inputs, limit=None)
    values = [_single(k) for k in builder.inputs]
    try:
        for operator, operands, constant in g.instructions[g.n_inputs :]:
            if operator:
                values.append(_applied(builder, operator, *(values[k] for k in operands)))
            else:
                values.append(_single(builder.constant(constant or 0.0)))
        members = _greatest([values[k] for k in g.outputs])
    except _TooLargeError:
        return None
    found = [_member(builder.function(terms)) for terms in sorted(map(sorted, members))]
    return [each for each in found if each.H.any(axis=1).all()] or found[:1]


def _member(terms: Function) -> Polyhedron:
    affine = terms.affine()
    assert affine is not None
    H, h = affine[0], 0.0 - affine[1]
    # A constant inequality says nothing, or that the set is empty.
    needed = np.asarray(H.any(axis=1) | (h < 0))
    return polyhedron.halfspaces(H[needed], h[needed])


def _single(position: int) -> Lattice:
    return frozenset([frozenset([position])])


def _terms(value: Lattice) -> int:
    return sum(map(len, value))


def _check(count: int) -> None:
    if count > MAX_TERMS:
        raise _TooLargeError


def _greatest(values: list[Lattice]) -> Lattice:
    _check(math.prod(map(len, values)))
    return frozenset(frozenset().union(*choice) for choice in product(*values))


def _mirrored(value: Lattice) -> Lattice:
    """Return the greatest of the least of the same terms."""
    return _greatest([frozenset(frozenset([k]) for k in terms) for terms in value])


def _applied(builder: Builder, operator: Operator, *operands: Lattice) -> Lattice:
    a, b = operands[0], operands[-1]
    if operator.piecewise_linear:
        if operator == ABS:
            b = _applied(builder, NEGATE, a)
        result = a | b if operator == MIN else _greatest([a, b])
        _check(_terms(result))
        return result
    if operator == NEGATE:
        return _applied(builder, MULTIPLY, a, _single(builder.constant(-1.0)))
    if operator == SUBTRACT:
        b = _mirrored(b)
    elif operator != ADD:
        a, b = (
            (_mirrored(a) if _negative(builder, b) else a),
            (_mirrored(b) if _negative(builder, a) else b),
        )
    _check(_terms(a) * _terms(b))
    return frozenset(
        frozenset(builder.apply(operator, j, k) for j, k in product(left, right))
        for left, right in product(a, b)
    )


def _negative(builder: Builder, value: Lattice) -> bool:
    return _terms(value) == 1 and (builder.number(min(min(value))) or 0.0) < 0
