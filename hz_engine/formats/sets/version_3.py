"""The record of a hull whose points were computed, which came with version 3."""

from dataclasses import replace

from hz_engine.formats.sets.reader import Integers, expect, references, require
from hz_engine.formats.sets.records import Kind
from hz_engine.formats.sets.version_2 import Version2
from hz_engine.numerics.arrays import Floats
from hz_engine.programs import description as d


class Version3(Version2):
    def __init__(self) -> None:
        super().__init__()
        self._nodes = (*self._nodes, Kind.COMPUTED_HULL)
        self._builders[Kind.COMPUTED_HULL] = self._computed_hull

    def _computed_hull(self, integers: Integers, floats: Floats) -> d.Description:
        rows, around, number = references(integers, floats, 3)
        hull, error = self._hull(rows, around), self.get(number, (Kind.VECTOR,))
        expect(error.size, hull.dim, "entries in its error")
        require((error >= 0).all(), "an error is negative")
        return replace(hull, error=error)
