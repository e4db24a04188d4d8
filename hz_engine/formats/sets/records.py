"""Forms as a flat list of records, in which what is shared stands once.

docs/reference/saving.md specifies the records. Files hold them, so none may change its meaning.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from hz_engine.graphs.circuit import Circuit, Stage
from hz_engine.limits import check_limit
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import BlockSum, Leaf, MatrixProduct
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs import description as d
from hz_engine.sets.form import Bare, Form, OpenUnion

VERSION: Final = 3
#: Stands for an absent reference.
NONE: Final = -1
#: The most rows, and the most columns, of a block.
MAX_BLOCK_SIDE: Final = 100_000_000
MAX_RECORDS: Final = 10_000_000


class Kind(StrEnum):
    VECTOR = "vector"
    DENSE = "dense"
    SPARSE = "sparse"
    LEAF = "leaf"
    GRID = "grid"
    PRODUCT = "product"
    POLYHEDRON = "polyhedron"
    CLIPPED = "clipped"
    FUNCTION = "function"
    POLYTOPE = "polytope"
    HULL = "hull"
    OPAQUE = "opaque"
    MAPPED = "mapped"
    SUM = "sum"
    CARTESIAN = "cartesian"
    UNION = "union"
    CUT = "cut"
    INTERSECTION = "intersection"
    SUCCESSORS = "successors"
    GRAPH = "graph"
    PREIMAGE = "preimage"
    BRANCHES = "branches"
    SET = "set"
    COMPUTED_HULL = "computed hull"


@dataclass(frozen=True, eq=False)
class Flat:
    """Row k of `records` is an index into `kinds`, and how many integers and floats k takes."""

    kinds: tuple[str, ...]
    #: The record of each named set.
    sets: dict[str, int]
    records: NDArray[np.int64]
    integers: NDArray[np.int64]
    floats: Floats

    @property
    def version(self) -> int:
        """The first version that can hold it, which more releases read."""
        used = {self.kinds[code] for code in np.unique(self.records[:, 0])}
        return VERSION if Kind.COMPUTED_HULL in used else 2


class _Record(NamedTuple):
    """Its integers are `integers` followed by the record numbers of `references`."""

    kind: Kind
    references: Sequence[object] = ()
    integers: Sequence[ArrayLike] = ()
    floats: Sequence[ArrayLike] = ()


def check_sides(shape: Sequence[int], limit: int = MAX_BLOCK_SIDE) -> None:
    check_limit(max(shape), limit, "rows or columns in a matrix")


def flattened(forms: Mapping[str, Form]) -> Flat:
    """List the records, each after those that it refers to, without recursion."""
    codes = {kind: code for code, kind in enumerate(Kind)}
    # The forms keep every object alive, so no id is used twice.
    numbers = {id(None): NONE}
    rows: list[tuple[int, int, int]] = []
    integers: list[ArrayLike] = []
    floats: list[ArrayLike] = []
    stack: list[tuple[object, _Record | None]] = [(Z, None) for Z in list(forms.values())[::-1]]
    while stack:
        item, record = stack.pop()
        if record is not None:
            own = [*record.integers, [numbers[id(each)] for each in record.references]]
            numbers[id(item)] = len(rows)
            rows.append((codes[record.kind], _count(own), _count(record.floats)))
            integers += own
            floats += record.floats
        elif id(item) not in numbers:
            record = _record(item)
            stack.append((item, record))
            stack += [(each, None) for each in reversed(record.references)]
    return Flat(
        tuple(kind.value for kind in Kind),
        {name: numbers[id(Z)] for name, Z in forms.items()},
        np.array(rows, np.int64),
        np.concatenate(integers, dtype=np.int64, casting="unsafe"),
        np.concatenate(floats, dtype=np.float64),
    )


def _count(runs: Sequence[Any]) -> int:
    return sum(map(len, runs))


def _record(item: Any) -> _Record:
    match item:
        case BlockSum():
            check_sides(item.shape)
            rows, columns, factors, inner = tuple(zip(*item.parts, strict=True)) or [()] * 4
            return _Record(Kind.GRID, inner, [item.shape + rows + columns], [factors])
        case MatrixProduct():
            return _Record(Kind.PRODUCT, (item.left, item.right))
        case Leaf():
            return _Record(Kind.LEAF, (item.matrix,))
        case np.ndarray(ndim=1):
            return _Record(Kind.VECTOR, floats=[item])
        case np.ndarray():
            return _Record(Kind.DENSE, (), [item.shape], [item.ravel()])
        case sparse.sparray():
            csr = item.tocsr()
            return _Record(Kind.SPARSE, (), [csr.shape, csr.indptr, csr.indices], [csr.data])
        case Polyhedron():
            values = [item.lower, item.upper, item.H.ravel(), item.h]
            return _Record(Kind.POLYHEDRON, (), [(item.h.size, item.dim)], values)
        case Stage():
            return _Record(
                Kind.CLIPPED,
                (item.W,),
                floats=[item.clip.lower, item.clip.upper, item.b],
            )
        case Circuit():
            return _Record(Kind.FUNCTION, item.stages)
        case d.Description():
            return _described(item)
        case OpenUnion():
            switches = item.switches
            return _matrices(Kind.BRANCHES, item, switches.Gc, switches.Gb, switches.c, item.origin)
        case Form():
            return _matrices(Kind.SET, item, item.description, item.branches)
    raise TypeError(f"no record can hold a {type(item).__name__}")


def _described(node: d.Description) -> _Record:
    match node:
        case d.Polytope():
            return _Record(Kind.POLYTOPE, (node.polyhedron,))
        case d.Hull():
            if node.error is not None:
                return _Record(Kind.COMPUTED_HULL, (node.points, node.outer, node.error))
            return _Record(Kind.HULL, (node.points, node.outer))
        case d.Opaque(matrices=Bare() as matrices):
            return _matrices(Kind.OPAQUE, matrices)
        case d.Mapped():
            return _Record(Kind.MAPPED, (node.of, node.M, node.v))
        case d.Sum():
            return _Record(Kind.SUM, node.operands)
        case d.Product():
            return _Record(Kind.CARTESIAN, node.operands)
        case d.Union():
            return _Record(Kind.UNION, (node.whole, *node.members))
        case d.Cut():
            return _Record(Kind.CUT, (node.of, node.polyhedron, node.R))
        case d.Intersection():
            return _Record(Kind.INTERSECTION, (node.of, node.other, node.R))
        case d.Successors():
            return _Record(Kind.SUCCESSORS, (node.of, node.circuit, node.noise))
        case d.CircuitGraph():
            return _Record(Kind.GRAPH, (node.of, node.circuit))
        case d.Preimage():
            return _Record(Kind.PREIMAGE, (node.of, node.circuit, node.noise, node.target))
    raise TypeError(f"no record can hold a {type(node).__name__}")


def _matrices(kind: Kind, Z: Form | OpenUnion | Bare, *others: object) -> _Record:
    image, factors = Z.image, Z.factors
    six = image.Gc, image.Gb, image.c, factors.Ac, factors.Ab, factors.b
    return _Record(
        kind, (*six, *others, factors.terms), floats=[image.finite_terms(), [factors.largest]]
    )
