"""A count of work, by which the parts of a search share a processor.

It is computed from the sizes of arrays and never read from a clock, so a search takes the same
path on every machine. Its unit is about a second of one core.
"""

from hz_engine.graphs.circuit import Circuit

#: One call of numpy, one pass over a number, and one multiplication within a matrix product.
CALL, ELEMENT, PRODUCT = 1.5e-6, 1e-9, 6e-11


def of_arrays(calls: float, elements: float, products: float = 0.0) -> float:
    return CALL * calls + ELEMENT * elements + PRODUCT * products


def of_circuit(circuit: Circuit, rows: float, calls: float, passes: float) -> float:
    """Count the work on `rows` points, at so many calls and passes over the values a stage."""
    values, weights = circuit.exact.size
    return of_arrays(
        calls * (1 + len(circuit.exact.folded)), rows * passes * values, rows * weights
    )
