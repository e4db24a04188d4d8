"""Limits on size. They are far above real use, and keep a wrong file from filling the memory."""

from typing import Final

from hz_engine.errors import LimitError

#: Bytes in a network file.
FILE_BYTES: Final = 2**29

#: Bytes in any other text file: a problem, a property, a Keras config.
TEXT_BYTES: Final = 2**26

#: Bytes that the compressed or external parts of one file unpack to.
UNPACKED_BYTES: Final = 2**30

#: Neurons of a network, over all its layers.
NEURONS: Final = 1_000_000

#: Weights of a network, over all its layers, as stored: a sparse layer counts its entries.
WEIGHTS: Final = 100_000_000

#: Nodes of a model's graph, with its functions and loops written out.
NODES: Final = 200_000

#: Distinct operations and numbers in the expressions of one plant, set or observation.
OPERATIONS: Final = 100_000

#: Characters in one expression.
EXPRESSION: Final = 100_000

#: Size of a constant exponent in an expression.
EXPONENT: Final = 1_000

#: Kinks of the polylines that stand in for the smooth functions of one step.
KINKS: Final = 100_000

#: Values that a loop keeps beside its states: its parameters, its memory and its delayed inputs.
ADDED_STATES: Final = 1_024

#: Requirements of one problem.
REQUIREMENTS: Final = 1_000

#: Steps of a horizon.
HORIZON: Final = 100_000

#: Levels of containers within containers, and of brackets, signs and powers in an expression.
NESTING: Final = 64
#: Paths through the `if`s of a traced function.
PATHS: Final = 1_024
#: Combinations of the sides of a formula's jumps, in a step of reachable sets.
MODES: Final = 256


def check_limit(count: int, limit: int, what: str) -> None:
    """Raise `LimitError` if there are more than `limit` of `what`."""
    if count > limit:
        raise LimitError(f"too many {what}: {count:,}; the limit is {limit:,}")
