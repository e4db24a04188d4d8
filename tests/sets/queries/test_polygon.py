from fractions import Fraction
from random import Random

import numpy as np

from hz_engine.sets.hybrid_zonotope import unwrap
from hz_engine.sets.queries import polygon
from hz_engine.testing import Described
from tests.oracle import exact


def step(random):
    """One step of an estimator, on decimals that make flat and touching sets."""

    def numbers(*shape):
        values = random.choices([0.0, 1.0, -1.0, 0.1, 0.3, -0.7], k=int(np.prod(shape)))
        return np.reshape(values, shape)

    def box(dim):
        return ("box", (corner := numbers(dim)).tolist(), (corner + abs(numbers(dim))).tolist())

    inputs = random.choice([1, 2, 3])
    noise = ("map", numbers(2, inputs).tolist(), box(inputs))
    Z = ("sum", ("shift", ("map", numbers(2, 2).tolist(), box(2)), numbers(2).tolist()), noise)
    H, corner = numbers(2, 2), random.choice(exact.pieces(Z)[0].points)
    return ("intersection", Z, ("polyhedron", H.tolist(), (H @ np.array(corner, float)).tolist()))


def test_a_polygon_holds_the_exact_set_and_little_more():
    random, found = Random(0), 0
    for _ in range(150):
        Z = Described(described := step(random)).build()
        if (P := polygon.of(unwrap(Z).description)) is None:
            continue
        found += 1
        pieces, loose = exact.pieces(described), exact.pieces(described, 1e-9)
        for a, b in [(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 3), (-7, -2), (3, -1)]:
            bound = max(a * Fraction(x) + b * Fraction(y) for x, y in P.corners)
            bound += Fraction(abs(a) * P.error[0] + abs(b) * P.error[1])
            assert exact.support(pieces, (a, b)) <= bound <= exact.support(loose, (a, b)) + 1e-9
    assert found > 100
