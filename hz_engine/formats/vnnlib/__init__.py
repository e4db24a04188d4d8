"""Reading properties of a network in VNN-LIB 1.0 or 2."""

import decimal
import itertools
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Final, TypeAlias

import numpy as np

from hz_engine import limits
from hz_engine.analyses.networks.properties import Case, NetworkProperty
from hz_engine.errors import InputError, located
from hz_engine.formats.archives import gunzip
from hz_engine.formats.text import decode, read_bytes
from hz_engine.formats.vnnlib.declarations import Declarations
from hz_engine.formats.vnnlib.formulas import (
    INEQUALITIES,
    FormulaReader,
    Inequality,
    Normal,
    all_of,
)
from hz_engine.formats.vnnlib.syntax import Expression, commands, shown
from hz_engine.numerics.polyhedron import Polyhedron, box

__all__ = ["load_vnnlib"]

logger = logging.getLogger(__name__)

#: The most numbers in the polyhedra of one property.
NUMBERS: Final = 100_000_000

#: Positions in the list of inequalities.
_Conjunction: TypeAlias = frozenset[int]

_VARIABLE = re.compile(r"[XY]_(?:0|[1-9][0-9]{0,8})")
_VERSIONS = ("<2.0>", "2.0")
_NO_EFFECT = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "get-value", "exit")


def load_vnnlib(path: str | os.PathLike[str]) -> NetworkProperty:
    """Return the property in a `.vnnlib` file, which may be compressed with gzip.

    A strict inequality is read as its closure, and a type of floats as the real numbers, each with
    a logged warning. Raises `InputError` for
    what is not understood or not linear, and `LimitError` past the limits on size.
    """
    content, reader = read_bytes(path, limits.TEXT_BYTES), FormulaReader()
    with located(path), decimal.localcontext(decimal.Context(prec=60)):
        # A legacy code page does no harm in a comment, and anywhere else makes an unknown word.
        text = decode(gunzip(content, limits.TEXT_BYTES), "replace")
        conjuncts = list(_assertions(text, reader))
        tensors = reader.tensors
        n, m = tensors.sizes.values() if tensors.places else _sizes(reader.variables)
        cases = _cases(conjuncts, list(reader.inequalities), n, m)
        for case in cases:
            _check_bounded(case.inputs, tensors)
    if tensors.types:
        logger.warning(
            "%s: %s is read as the real numbers, so its rounding is not covered",
            path,
            " and ".join(sorted(tensors.types)),
        )
    if reader.closed:
        logger.warning(
            "%s: < and > are read as <= and >=, so a `sat` may lie on the boundary", path
        )
    if not any(name[0] == "Y" for each in reader.inequalities for name, _ in each.terms):
        logger.warning("%s: nothing is asserted about the outputs; is the file cut short?", path)
    names = (tensors.entry(side, k) for side, size in tensors.sizes.items() for k in range(size))
    return NetworkProperty(cases, tuple(names))


def _assertions(text: str, reader: FormulaReader) -> Iterator[Normal]:
    size, is_second, asked = 0, False, False
    for line, command in commands(text):
        with located(f"line {line}"):
            match command:
                case ["assert", _] if asked:
                    raise InputError(
                        "an `assert` comes after (check-sat) or (exit), so it may not be meant to"
                        " count; move it before them, or remove it"
                    )
                case ["assert", formula]:
                    try:
                        for conjunct in reader.conjuncts(formula):
                            size += sum(map(len, conjunct)) + len(conjunct) - 1
                            limits.check_limit(size, INEQUALITIES, "inequalities")
                            yield conjunct
                    except decimal.DecimalException:
                        raise InputError("a number is past what float64 can hold") from None
                case ["declare-const", name, sort] | ["declare-fun", name, [], sort] if (
                    not is_second
                ):
                    reader.variables.add(_declared(name, sort, reader.variables))
                case ["vnnlib-version", version] if not reader.variables:
                    if version not in _VERSIONS:
                        raise InputError(f"the version is {shown(version)}; expected <2.0>")
                    is_second = True
                case ["declare-network", str(), *declarations] if not reader.variables:
                    reader.tensors.declare(declarations)
                    is_second = True
                case [word, *_] if word in _NO_EFFECT:
                    asked |= word in ("check-sat", "exit")
                case _:
                    declaration = "declare-network ..." if is_second else "declare-const NAME Real"
                    raise InputError(
                        f"found {shown(command)}; expected ({declaration}) or (assert FORMULA)"
                    )


def _declared(name: Expression, sort: Expression, known: set[str]) -> str:
    if not isinstance(name, str) or not _VARIABLE.fullmatch(name):
        raise InputError(f"a variable is named {shown(name)}; expected X_0, X_1, ... or Y_0, ...")
    if sort != "Real":
        raise InputError(f"{name} is declared as {shown(sort)}; expected Real")
    if name in known:
        raise InputError(f"{name} is declared twice")
    return name


def _sizes(variables: set[str]) -> tuple[int, int]:
    if not variables:
        raise InputError("the file is empty; expected declarations and assertions")
    n = sum(name[0] == "X" for name in variables)
    m = len(variables) - n
    for letter, size in (("X", n), ("Y", m)):
        for k in range(max(size, 1)):
            if f"{letter}_{k}" not in variables:
                raise InputError(f"{letter}_{k} is not declared; expected every input and output")
    return n, m


def _cases(
    conjuncts: Sequence[Normal], known: Sequence[Inequality], n: int, m: int
) -> tuple[Case, ...]:
    """Return a case for each set of inputs. Those with the same outputs hold the same tuple."""
    groups = _grouped(conjuncts, known)
    lists = dict.fromkeys(outputs for _, outputs in groups)
    every = [*(inputs for inputs, _ in groups), *{each for outputs in lists for each in outputs}]
    rows = sum(2 + sum(len(known[k].terms) > 1 for k in each) for each in every)
    limits.check_limit(rows * (n + m), NUMBERS, "coefficients")

    @cache
    def polyhedron(positions: _Conjunction, dim: int) -> Polyhedron:
        return _polyhedron([known[k] for k in sorted(positions)], n, dim)

    @cache
    def union(outputs: frozenset[_Conjunction]) -> tuple[Polyhedron, ...]:
        return tuple(polyhedron(each, n + m) for each in sorted(outputs, key=sorted))

    cases = []
    for inputs, outputs in groups:
        source = polyhedron(inputs, n)
        if (source.lower <= source.upper).all():
            cases.append(Case(source, union(outputs)))
    # A formula that nothing satisfies still has sizes, to be held against the network's.
    return tuple(cases) or (Case(box(np.ones(n), np.zeros(n)), (polyhedron(frozenset(), n + m),)),)


def _grouped(
    conjuncts: Sequence[Normal], known: Sequence[Inequality]
) -> list[tuple[_Conjunction, frozenset[_Conjunction]]]:
    """Pair what is said of the inputs with the alternatives for the outputs that go with it.

    Assertions on the inputs alone are not multiplied with those alternatives, so many input
    boxes and many output sets cost their sum.
    """
    of_inputs = {k for k, each in enumerate(known) if all(v[0] == "X" for v, _ in each.terms)}
    apart: dict[bool, list[Normal]] = {True: [], False: []}
    for formula in conjuncts:
        apart[all(of_inputs.issuperset(each) for each in formula)].append(formula)
    choices = all_of(apart[True])
    mixed: dict[_Conjunction, set[_Conjunction]] = defaultdict(set)
    for conjunction in map(frozenset, all_of(apart[False]) if choices else ()):
        mixed[conjunction & of_inputs].add(conjunction - of_inputs)
    shared: dict[frozenset[_Conjunction], frozenset[_Conjunction]] = {}
    outputs = [shared.setdefault(each, each) for each in map(frozenset, mixed.values())]
    # The product lists all of `mixed` for each choice in turn.
    inputs = all_of([choices, [tuple(each) for each in mixed]])
    return list(dict.fromkeys(zip(map(frozenset, inputs), itertools.cycle(outputs))))


def _polyhedron(inequalities: Sequence[Inequality], n: int, dim: int) -> Polyhedron:
    lower, upper = np.full(dim, -np.inf), np.full(dim, np.inf)
    normals, offsets = [], []
    for terms, bound in inequalities:
        columns = [int(name[2:]) + (n if name[0] == "Y" else 0) for name, _ in terms]
        if len(terms) > 1:
            normals.append(np.zeros(dim))
            normals[-1][columns] = [value for _, value in terms]
            offsets.append(bound)
        elif terms[0][1] > 0:
            upper[columns[0]] = min(upper[columns[0]], bound)
        else:
            lower[columns[0]] = max(lower[columns[0]], -bound)
    return Polyhedron(lower, upper, np.reshape(normals, (-1, dim)), np.array(offsets))


def _check_bounded(inputs: Polyhedron, tensors: Declarations) -> None:
    """Name an input that no inequality holds back. Linear programs find the subtler cases later."""
    for side, corner, sign in (("lower", inputs.lower, -1), ("upper", inputs.upper, 1)):
        if (free := np.flatnonzero(np.isinf(corner) & ~(sign * inputs.H > 0).any(axis=0))).size:
            name = tensors.entry("X", int(free[0]))
            raise InputError(f"{name} has no {side} bound; every input must be bounded")
