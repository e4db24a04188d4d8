"""What the formats of other tools have in common: they hold the six matrices and no more."""

from typing import Final

from hz_engine.formats.sets.records import check_sides
from hz_engine.limits import FILE_BYTES, check_limit
from hz_engine.sets import arguments
from hz_engine.sets.form import Form
from hz_engine.sets.operations import constructors
from hz_engine.sets.operations.constructors import Matrices

#: The most rows or columns of a matrix. Unlike a block's, each of them costs memory at once.
MAX_SIDE: Final = 10_000_000


def assembled(form: Form) -> Matrices:
    """Return the matrices to write, if they could be read again."""
    check_sides((form.dim, form.n_continuous, form.n_binary, form.n_constraints), MAX_SIDE)
    return arguments.matrices(*constructors.matrices(form))


def within_limit(encoded: bytes) -> bytes:
    check_limit(len(encoded), FILE_BYTES, "bytes")
    return encoded
