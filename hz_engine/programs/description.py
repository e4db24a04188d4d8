"""How a set was made: an expression over the user's own numbers, which every operation extends.

A node costs constant time and is shared between sets, so a description is a directed acyclic
graph. It may be 100,000 nodes deep: nothing may recurse over it. `compiling` makes it programs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from hz_engine.graphs.circuit import Circuit
from hz_engine.numerics.arrays import Floats
from hz_engine.numerics.blocks import Matrix
from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.programs.steps import Lifted


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """A set in `dim` dimensions."""

    dim: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "dim", self._dimension())

    def _dimension(self) -> int:
        return self.operands[0].dim

    @property
    def operands(self) -> tuple["Description", ...]:
        return ()


def upward(
    root: Description, known: Callable[[Description], bool] = lambda _: False
) -> Iterator[Description]:
    """Yield each node once, after its operands. The walk does not enter those that are `known`."""
    stack, seen = [root], set()
    while stack:
        if (node := stack.pop()) in seen or known(node):
            continue
        if missing := [each for each in node.operands if not (each in seen or known(each))]:
            stack += [node, *missing]
        else:
            seen.add(node)
            yield node


@dataclass(frozen=True, eq=False, repr=False)
class Polytope(Description):
    """A polyhedron. Its bounds are finite, unless points are only ever tested against it."""

    polyhedron: Polyhedron
    #: Whether the set is known to reach each of those bounds, but for rounding.
    tight: bool = False

    def _dimension(self) -> int:
        return self.polyhedron.dim


@dataclass(frozen=True, eq=False, repr=False)
class Hull(Description):
    """The convex hull of the rows. Its faces cost far more than they, so they are found late."""

    points: Floats
    find_outer: Callable[[], Polyhedron | None]
    #: For computed points, how far each coordinate may be off. Neighbours may miss by as much.
    error: Floats | None = None

    @cached_property
    def outer(self) -> Polyhedron | None:
        """Faces that hold it, and are larger only by rounding, if they are cheap to find."""
        return self.find_outer()

    def _dimension(self) -> int:
        return int(self.points.shape[1])


class Liftable(Protocol):
    """Six matrices that may not have been assembled yet."""

    @property
    def dim(self) -> int: ...

    def lifted(self) -> Lifted: ...


@dataclass(frozen=True, eq=False, repr=False)
class Opaque(Description):
    """A set that is known only by its six matrices."""

    matrices: Liftable

    def _dimension(self) -> int:
        return self.matrices.dim

    @cached_property
    def lifted(self) -> Lifted:
        return self.matrices.lifted()


@dataclass(frozen=True, eq=False, repr=False)
class Mapped(Description):
    """{M z + v : z ∈ of}, where None is the identity."""

    of: Description
    M: Matrix | None
    v: Floats

    def _dimension(self) -> int:
        return self.v.size

    @property
    def operands(self) -> tuple[Description, ...]:
        return (self.of,)


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Description):
    """The Minkowski sum."""

    first: Description
    second: Description

    @property
    def operands(self) -> tuple[Description, ...]:
        return self.first, self.second


@dataclass(frozen=True, eq=False, repr=False)
class Product(Description):
    """The Cartesian product."""

    first: Description
    second: Description

    def _dimension(self) -> int:
        return self.first.dim + self.second.dim

    @property
    def operands(self) -> tuple[Description, ...]:
        return self.first, self.second


@dataclass(frozen=True, eq=False, repr=False)
class Union(Description):
    """The union, empty with no members. `whole` is the same set, for when choices are too many."""

    members: tuple[Description, ...]
    whole: Opaque

    def _dimension(self) -> int:
        return self.whole.dim

    @property
    def operands(self) -> tuple[Description, ...]:
        return self.members


@dataclass(frozen=True, eq=False, repr=False)
class Cut(Description):
    """{z ∈ of : R z ∈ polyhedron}, where None is the identity."""

    of: Description
    polyhedron: Polyhedron
    R: Matrix | None = None

    @property
    def operands(self) -> tuple[Description, ...]:
        return (self.of,)


@dataclass(frozen=True, eq=False, repr=False)
class Intersection(Description):
    """{z ∈ of : R z ∈ other}, where None is the identity."""

    of: Description
    other: Description
    R: Matrix | None = None

    @property
    def operands(self) -> tuple[Description, ...]:
        return self.of, self.other


@dataclass(frozen=True, eq=False, repr=False)
class Successors(Description):
    """{circuit(z, w) : z ∈ of, w ∈ noise}. The circuit has stages."""

    of: Description
    circuit: Circuit
    noise: Description | None = None

    def _dimension(self) -> int:
        return self.circuit.stages[-1].b.size

    @property
    def operands(self) -> tuple[Description, ...]:
        return (self.of,) if self.noise is None else (self.of, self.noise)


@dataclass(frozen=True, eq=False, repr=False)
class CircuitGraph(Description):
    """{(z, circuit(z)) : z ∈ of}. The circuit has stages."""

    of: Description
    circuit: Circuit

    def _dimension(self) -> int:
        return self.of.dim + self.circuit.stages[-1].b.size

    @property
    def operands(self) -> tuple[Description, ...]:
        return (self.of,)


@dataclass(frozen=True, eq=False, repr=False)
class Preimage(Description):
    """{z ∈ of : circuit(z, w) ∈ target for some w ∈ noise}. The circuit has stages."""

    of: Description
    circuit: Circuit
    noise: Description | None
    target: Description

    @property
    def operands(self) -> tuple[Description, ...]:
        return (self.of, self.target) + (() if self.noise is None else (self.noise,))
