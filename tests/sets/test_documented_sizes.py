"""The tables of docs/reference/sets.md, run as they are written."""

import re
from pathlib import Path

import numpy as np
import pytest

from hz_engine.numerics.polyhedron import Polyhedron
from hz_engine.sets.hybrid_zonotope import HybridZonotope
from tests.sets.reference import dense, sizes

PAGE = (Path(__file__).parents[2] / "docs/reference/sets.md").read_text(encoding="utf-8")
# A bar would end a table's cell, so the page writes the union in HTML.
CELLS = [
    [cell.strip(" `").replace("&#124;", "|") for cell in line.split("|")[1:-1]]
    for line in re.sub("</?code>", "`", PAGE).splitlines()
    if line.startswith("| `")
]
ROWS = [(cells[0], cells[3:]) for cells in CELLS if len(cells) == 6]


def random_set(random, dim, continuous, binary, constraints):
    shapes = [(dim, continuous), (dim, binary), dim, (constraints, continuous)]
    Gc, Gb, c, Ac = (random.normal(size=each) for each in shapes)
    Ab = random.normal(size=(constraints, binary)) / 10
    return HybridZonotope(Gc, Gb, c, Ac, Ab, np.zeros(constraints))


@pytest.mark.parametrize(("call", "formulas"), ROWS, ids=[row[0] for row in ROWS])
def test_sizes_are_as_documented(call, formulas):
    random = np.random.default_rng(0)
    counts = {"n": 2, "g": 7, "b": 3, "m": 5, "g2": 4, "b2": 1, "m2": 3}
    counts |= {"p": 11, "f": 6, "d": 1, "keep": 1, "r": 3}
    Z = random_set(random, 2, 7, 3, 5)
    W = random_set(random, 3 if ", R)" in call else 2, 4, 1, 3)
    H, h = np.array([[np.cos(a), np.sin(a)] for a in range(1, 7)]), np.ones(6)
    names = dict(zip(["Gc", "Gb", "c", "Ac", "Ab", "rhs"], dense(Z), strict=True))
    names |= {"Z": Z, "W": W, "M": np.eye(2), "v": h[:2], "R": H[:3], "H": H, "h": h}
    names |= {"P": Polyhedron.from_halfspaces(H, h), "points": random.normal(size=(11, 2))}
    names |= {"lower": [0, 0], "upper": [1, 1], "dims": [1], "values": [0]}
    result = eval(call, {"HybridZonotope": HybridZonotope, **names, **counts})
    for found, formula in zip(sizes(result), formulas, strict=True):
        assert formula == "–" or found == eval(formula, dict(counts))


def test_every_method_is_on_the_page_and_every_operation_in_a_table():
    calls = " ".join(call for call, _ in ROWS)
    for name in dir(HybridZonotope):
        if not name.startswith("_"):
            assert re.search(rf"[.`]{name}\b", PAGE) or name in ("dim", "c", "b"), name
            returns = getattr(getattr(HybridZonotope, name), "__annotations__", {}).get("return")
            assert returns != "HybridZonotope" or name == "load" or f".{name}(" in calls, name
