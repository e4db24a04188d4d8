"""Which descriptions are evaluated as batches of pieces, and which of their nodes are needed."""

from collections.abc import Callable, Sequence
from enum import Flag, auto
from weakref import WeakKeyDictionary

import numpy as np

from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import description as d
from hz_engine.programs.compiling import polyhedra
from hz_engine.sets.pieces.noise import Divided

#: Past this dimension, a piece has too many vertices and faces.
MAX_DIMENSION = 4


class Has(Flag):
    """What there is in a node or under it."""

    #: A Minkowski sum or noise, each of which gives the set more factors than dimensions.
    SUM = auto()
    CIRCUIT = auto()
    HULL = auto()
    MATRICES = auto()


_KNOWN: WeakKeyDictionary[d.Description, Has] = WeakKeyDictionary()


def contents(root: d.Description) -> Has:
    for node in d.upward(root, _KNOWN.__contains__):
        found = _own(node)
        for each in node.operands:
            found |= _KNOWN[each]
        _KNOWN[node] = found
    return _KNOWN[root]


def _own(node: d.Description) -> Has:
    match node:
        case d.Sum():
            return Has.SUM
        case d.Successors() | d.Preimage() if node.noise is not None:
            return Has.SUM | Has.CIRCUIT
        case d.Successors() | d.Preimage() | d.CircuitGraph():
            return Has.CIRCUIT
        case d.Hull():
            return Has.HULL
        case d.Opaque():
            return Has.MATRICES
    return Has(0)


def adds(node: d.Description) -> bool:
    return Has.SUM in contents(node)


def is_faced(node: d.Description) -> bool:
    """Say whether the node is best cut by its faces as they were given, with no vertices."""
    return not contents(node) and polyhedra(node) is not None


def sides(node: d.Intersection) -> tuple[d.Description, d.Description]:
    """Return the operand that is cut, and the one that cuts it."""
    swap = node.R is None and is_faced(node.of) and not is_faced(node.other)
    return (node.other, node.of) if swap else (node.of, node.other)


def generating_box(node: d.Mapped) -> Polyhedron | None:
    """Return the box of which the node is an image, if it has more dimensions than a piece may."""
    if not isinstance(node.of, d.Polytope) or node.of.dim <= MAX_DIMENSION:
        return None
    P = node.of.polyhedron
    return P if not P.h.size and _is_bounded(P) and (P.lower <= P.upper).all() else None


class PiecePlan:
    """What each node is made from. The pieces of some are given: by enumeration or a solver."""

    def __init__(self, enumerable: Callable[[d.Description], bool]) -> None:
        self._enumerable = enumerable
        self._given: dict[d.Description, bool] = {}
        self._covered: set[d.Description] = set()
        self._divided: dict[tuple[object, ...], Divided] = {}

    def covers(self, root: d.Description) -> bool:
        """Say whether the node and all that it needs have few dimensions."""
        stack, seen = [root], set()
        while stack:
            if (node := stack.pop()) in seen or node in self._covered:
                continue
            seen.add(node)
            if not 0 < node.dim <= MAX_DIMENSION:
                return False
            if isinstance(node, d.Polytope) and not _is_bounded(node.polyhedron):
                return False
            stack += self.needs(node)
        self._covered |= seen
        return True

    def is_given(self, node: d.Description) -> bool:
        """Enumeration takes networks without noise: it prunes by bounds, and resolves slivers."""
        if node not in self._given:
            has = contents(node)
            wide = any(each.dim > MAX_DIMENSION for each in self._parts(node))
            plain = not has & (Has.SUM | Has.MATRICES)
            self._given[node] = isinstance(node, d.Opaque) or (
                plain and (wide or Has.CIRCUIT in has) and self._enumerable(node)
            )
        return self._given[node]

    def needs(self, node: d.Description) -> Sequence[d.Description]:
        return () if self.is_given(node) else self._parts(node)

    def divided(self, node: d.Successors | d.Preimage) -> Divided:
        if (key := (node.circuit, node.noise)) not in self._divided:
            self._divided[key] = Divided.of(node.circuit, node.noise)
        return self._divided[key]

    def _parts(self, node: d.Description) -> Sequence[d.Description]:
        match node:
            case d.Mapped() if generating_box(node) is not None:
                return ()
            case d.Intersection():
                of, other = sides(node)
                return [of] if is_faced(other) else [of, other]
            case d.Successors():
                return [node.of, *self.divided(node).operands]
            case d.Preimage():
                step = self.divided(node)
                faced = step.added is None and is_faced(node.target)
                return [node.of, *step.operands, *([] if faced else [node.target])]
        return node.operands


def _is_bounded(P: Polyhedron) -> bool:
    return bool(np.isfinite([P.lower, P.upper]).all())
