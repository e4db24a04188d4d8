"""The names that formulas may use, and formulas as functions of them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from hz_engine.errors import InputError, located
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.graph import Graph
from hz_engine.graphs.ops.table import FUNCTIONS, Interp
from hz_engine.graphs.parsing import Parser, is_name
from hz_engine.graphs.passes.whole_numbers import untied
from hz_engine.graphs.tracing import trace
from hz_engine.spelling import canonical

Expression: TypeAlias = str | float
#: Expressions, or a function of vectors that is written with numpy's operators.
Formulas: TypeAlias = Expression | Sequence[Expression] | Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Scope:
    """The variables are vectors of the lengths `sizes`, the state first, and then the parameters.

    A function that uses no parameter takes the vectors alone.
    """

    sizes: tuple[int, ...]
    #: The value of each of `names`, as a function of all variables.
    values: Function
    #: Spelled as by `canonical`.
    names: tuple[str, ...]
    #: Why some other names cannot be used.
    barred: Mapping[str, str] = field(default_factory=dict)
    #: False if the states have no names, so that an unknown name is likely meant for one.
    named: bool = True
    parameters: tuple[str, ...] = ()
    #: Those that expressions may call, by their names.
    networks: Mapping[str, Graph] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        vectors: Sequence[Sequence[str] | int],
        let: Mapping[str, Expression] | None,
        parameters: Sequence[str] = (),
        networks: Mapping[str, Graph] | None = None,
    ) -> "Scope":
        """Each vector is given by its names, or by its length if it has none."""
        sizes = tuple(each if isinstance(each, int) else len(each) for each in vectors)
        builder = Builder(sum(sizes) + len(parameters))
        names: dict[str, int] = {}
        for k, vector in enumerate(vectors):
            if not isinstance(vector, int):
                names |= {canonical(name): sum(sizes[:k]) + j for j, name in enumerate(vector)}
        for place, name in enumerate(parameters, sum(sizes)):
            check_name(name, "parameters")
            if names.setdefault(canonical(name), place) != place:
                raise InputError(
                    f"parameters has `{name[:60]}`, which is a variable's name already"
                )
        if not isinstance(let := {} if let is None else let, Mapping):
            raise InputError(f"let is a {type(let).__name__}; expected a table of names and values")
        names.setdefault("pi", builder.constant(math.pi))
        for name in let:
            check_name(name, "let")
        entries = [(canonical(name), source) for name, source in let.items()]
        reason = "is not defined yet; an entry of `let` may use earlier ones"
        later = {name: reason for name, _ in entries}
        called = _callable(networks or {}, {*names, *later})
        for name, source in entries:
            if name in names:
                raise InputError(f"let defines `{name[:60]}`, which is a variable's name already")
            with located(f"let.{name[:60]}"):
                names[name] = _expression(source, builder, names, later, called)
        values = builder.function(list(names.values()))
        named = not isinstance(vectors[0], int)
        return cls(sizes, values, tuple(names), {}, named, tuple(parameters), called)

    def calling(self, networks: Mapping[str, Graph]) -> "Scope":
        """Return the scope in which these networks can be called too."""
        more = _callable(networks, {*self.names, *self.barred, *self.networks})
        return replace(self, networks={**self.networks, **more})

    def of_states(self, *, inputs: bool = False) -> "Scope":
        """Return the scope of sets and controllers, which see the state and the parameters.

        With `inputs` it is that of requirements, which see the second vector too.
        """
        sizes = self.sizes[: 1 + inputs]
        n, end = sum(sizes), sum(self.sizes)
        varies: list[bool] = []
        for k, each in enumerate(self.values.instructions):
            varies.append(n <= k < end or any(varies[j] for j in each.operands))
        kept = [row for row, k in enumerate(self.values.outputs) if not varies[k]]
        names = tuple(self.names[row] for row in kept)
        builder = Builder(n + len(self.parameters), limit=None)
        arguments = [*range(n), *[0] * (end - n), *builder.inputs[n:]]
        values = builder.function(builder.call(self.values.take(kept), arguments))
        reason = (
            "depends on a disturbance, and only the state and the inputs are known here"
            if inputs
            else "depends on an input or a disturbance, and only the state is known here"
            " (a set of [[require]] may use the inputs)"
        )
        barred = dict.fromkeys(set(self.names) - set(names), reason)
        return replace(self, sizes=sizes, values=values, names=names, barred=barred)

    def function(self, formulas: Formulas | Mapping[str, Expression], key: str) -> Function:
        """Return the formulas as outputs, in their order. `key` names them in errors."""
        builder, names = self._start()
        widths = sum(self.sizes), self.values.n_inputs
        if isinstance(formulas, Function) and formulas.n_inputs in widths:
            return formulas
        if callable(formulas):
            with located(key):
                return self._made(builder, trace(formulas, builder, self.sizes, self.parameters))
        outputs = []
        for place, source in _entries(formulas, key):
            with located(place):
                outputs.append(_expression(source, builder, names, self.barred, self.networks))
        return self._made(builder, outputs)

    def excesses(self, inequalities: Formulas, key: str) -> Function:
        """Return g such that the inequalities say g ≤ 0. A Python function is g itself."""
        if callable(inequalities):
            return self.function(inequalities, key)
        (builder, names), outputs = self._start(), []
        if isinstance(inequalities, Mapping):
            raise InputError(f"{key} is a table; expected a list of inequalities")
        for place, text in _entries(inequalities, key):
            if not isinstance(text, str):
                raise InputError(f'{place} is not text; expected an inequality such as "x <= 1"')
            if not self.named:
                raise InputError(f"{place} needs the states' names; give them as `states`")
            with located(place):
                outputs += Parser(text, builder, names, self.barred, self.networks).inequalities()
        return self._made(builder, outputs)

    def constants(self, expressions: Formulas, key: str) -> list[float]:
        """Return the values of expressions that need no variable."""
        function = self.function(expressions, key)
        if function.used_inputs:
            what = "the state" if min(function.used_inputs) < self.sizes[0] else "a parameter"
            raise InputError(f"{key} depends on {what}; expected numbers or constant expressions")
        return [function.instructions[k].constant or 0.0 for k in function.outputs]

    def _made(self, builder: Builder, outputs: Sequence[int]) -> Function:
        function, end = builder.function(outputs), sum(self.sizes)
        function = untied(function, ()) if function.jumps else function
        return function if max(function.used_inputs, default=0) >= end else function.of_first(end)

    def _start(self) -> tuple[Builder, dict[str, int]]:
        builder = Builder(self.values.n_inputs)
        positions = builder.call(self.values, builder.inputs)
        return builder, dict(zip(self.names, positions, strict=True))


def check_name(name: object, key: str) -> None:
    """Refuse a name that an expression could not use."""
    if not isinstance(name, str) or not is_name(name):
        raise InputError(
            f"{key} has the name {repr(name)[:60]}; expected letters, digits and _, with no digit"
            " first"
        )
    if name == "pi":
        raise InputError(f"{key} has the name `pi`, which is the constant; choose another")


def _callable(networks: Mapping[str, Graph], taken: set[str]) -> dict[str, Graph]:
    found = {}
    for typed, graph in networks.items():
        check_name(typed, "networks")
        if (name := canonical(typed)) in (*FUNCTIONS, Interp.name):
            raise InputError(f"networks has `{name}`, which is a function; choose another name")
        if name in taken or name in found:
            raise InputError(f"networks has `{name[:60]}`, which is another's name already")
        found[name] = graph
    return found


def _entries(formulas: object, key: str) -> list[tuple[str, object]]:
    if isinstance(formulas, Mapping):
        return [(f"{key}.{name[:60]}", source) for name, source in formulas.items()]
    if not isinstance(formulas, list | tuple | np.ndarray):
        return [(key, formulas)]
    if not len(formulas):
        raise InputError(f"{key} is an empty list; expected at least one entry")
    return [(f"{key}[{k}]", source) for k, source in enumerate(formulas)]


def _expression(
    source: object,
    builder: Builder,
    names: Mapping[str, int],
    barred: Mapping[str, str],
    networks: Mapping[str, Graph],
) -> int:
    if isinstance(source, str):
        return Parser(source, builder, names, barred, networks).expression()
    if isinstance(source, bool) or not isinstance(source, Real):
        found = "table" if isinstance(source, dict) else type(source).__name__
        raise InputError(f"found a {found}; expected a number, or an expression in quotes")
    try:
        return builder.constant(float(source))
    except OverflowError:
        raise InputError("the number overflows float64") from None
