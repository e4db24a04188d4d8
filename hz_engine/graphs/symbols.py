"""Numbers and arrays that record what numpy does with them."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs import conditions, linear_algebra
from hz_engine.graphs.expressions import Builder
from hz_engine.graphs.graph import Graph
from hz_engine.graphs.ops.table import FUNCTIONS, SIGNS, Interp, lookup
from hz_engine.graphs.paths import TracedPath

#: On real numbers, these change nothing.
_IDLE = ("positive", "conjugate")


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    table = Interp(*(tuple(map(float, each)) for each in (xp, fp)))
    return _entrywise(table, lambda builder, z: builder.apply(table, z), x)


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return _entrywise(lambda c, a, b: a if c else b, conditions.chosen, condition, yes, no)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _round(a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _heaviside(b: Builder, z: int, tie: int) -> int:
    above, below = (conditions.compared(b, sign, z, b.constant(0.0)) for sign in "><")
    return conditions.chosen(
        b, above, b.constant(1.0), conditions.chosen(b, below, b.constant(0.0), tie)
    )


def _copysign(b: Builder, size: int, z: int) -> int:
    size, negative = (
        b.apply(FUNCTIONS["abs"], size),
        conditions.compared(b, "<", z, b.constant(0.0)),
    )
    return conditions.chosen(b, negative, b.sum((-1.0, size)), size)


def _fmod(b: Builder, z: int, divisor: int) -> int:
    turns = b.apply(FUNCTIONS["trunc"], b.apply(SIGNS["/"], z, divisor))
    return b.sum((1.0, z), (-1.0, b.product(turns, divisor)))


def _comparison(sign: str) -> Callable[..., int]:
    return lambda builder, left, right: conditions.compared(builder, sign, left, right)


#: The ufuncs that are no operators. Each rule takes a builder and positions.
_RULES: dict[np.ufunc, Callable[..., int]] = {
    np.less: _comparison("<"),
    np.less_equal: _comparison("<="),
    np.greater: _comparison(">"),
    np.greater_equal: _comparison(">="),
    np.logical_and: conditions.both,
    np.bitwise_and: conditions.both,
    np.logical_or: conditions.either,
    np.bitwise_or: conditions.either,
    np.logical_not: conditions.negated,
    np.invert: conditions.negated,
    np.heaviside: _heaviside,
    np.copysign: _copysign,
    np.fmod: _fmod,
}
#: These give truth values, and the others do if they are given only such.
_TESTS = set(_RULES) - {np.heaviside, np.copysign, np.fmod}
_LOGICAL = np.multiply, np.minimum, np.maximum, np.absolute
#: numpy's functions that take whole arrays of numbers, and what does the same with symbols.
WHOLE: dict[Any, Callable[..., Any]] = {
    np.linalg.norm: linear_algebra.norm,
    np.linalg.vector_norm: linear_algebra.vector_norm,
    np.linalg.det: linear_algebra.det,
    np.linalg.inv: linear_algebra.inv,
    np.linalg.solve: linear_algebra.solve,
    np.interp: _interp,
    np.round: _round,
    np.around: _round,
}
#: The same for those that choose, in which any argument may hold symbols.
_CHOICES: dict[Any, Callable[..., Any]] = {np.where: _where, np.select: _select}


def applied_whole(function: Any, *arguments: Any, **options: Any) -> Any:
    if function in _CHOICES:
        return as_symbols(_CHOICES[function](*arguments, **options))
    count = 1 + (function is np.linalg.solve)
    arrays = [np.asarray(each, object).view(Symbols) for each in arguments[:count]]
    if not any(isinstance(entry, Symbol) for each in arrays for entry in each.flat):
        return function(
            *(np.asarray(each, float) for each in arrays), *arguments[count:], **options
        )
    return as_symbols(WHOLE[function](*arrays, *arguments[count:], **options))


def position_of(builder: Builder, value: object) -> int:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbol):
        if value.path.builder is not builder:
            raise InputError("the function uses a value that it kept from an earlier call")
        return value.position
    if not isinstance(value, Real | np.bool_):
        raise InputError(f"the function gives a {type(value).__name__}; expected a number")
    return builder.constant(float(value))


def _applied(rule: Callable[..., int], *operands: Any) -> Any:
    """Apply a rule, which takes a builder and positions. Some operand is a symbol."""
    path = next(each.path for each in operands if isinstance(each, Symbol))
    return Symbol(path, rule(path.builder, *(position_of(path.builder, z) for z in operands)))


def _entrywise(plain: Callable[..., Any], rule: Callable[..., int], *operands: Any) -> Any:
    def entry(*each: Any) -> Any:
        if not any(isinstance(z, Symbol) for z in each):
            return plain(*each)
        result = _applied(rule, *each)
        result.boolean = rule is conditions.chosen and all(map(_is_boolean, each))
        return result

    return np.frompyfunc(entry, len(operands), 1)(*(np.asarray(z, object) for z in operands))


def _scalar(ufunc: np.ufunc, *operands: Any) -> Any:
    if (path := next((z.path for z in operands if isinstance(z, Symbol)), None)) is None:
        return ufunc(*operands)
    with path.noting():
        result = Symbol(path, position_of(path.builder, _symbolic(ufunc, *operands)))
    result.boolean = ufunc in _TESTS or (ufunc in _LOGICAL and all(map(_is_boolean, operands)))
    return result


def _is_boolean(value: Any) -> bool:
    return value.boolean if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


def _symbolic(ufunc: np.ufunc, *operands: Any) -> Any:
    if ufunc in (np.equal, np.not_equal):
        raise InputError(f"the function uses == or !=; {conditions.NO_EQUALITY}")
    if ufunc is np.add and all(map(_is_boolean, operands)):
        raise InputError(
            "the function adds two comparisons, which numpy takes for `or` and Python for a count;"
            " write `|`, or multiply each by 1.0"
        )
    if ufunc in _RULES:
        return _applied(_RULES[ufunc], *operands)
    if ufunc.__name__ in _IDLE:
        return operands[0]
    if (operator := lookup(ufunc.__name__)) is None:
        raise InputError(
            f"the function uses {ufunc.__name__}, which cannot be traced; there are + - * / ** @"
            f" and numpy's {', '.join(name for name in FUNCTIONS if name in vars(np))}"
        )
    # An open side of a clip is infinite, which no constant may be.
    if operator.commutative:
        for one, other in (operands, operands[::-1]):
            if not isinstance(one, Symbol) and one == operator.neutral and np.isinf(one):
                return other
    if ufunc.__name__ == "clip":
        return _scalar(np.minimum, _scalar(np.maximum, *operands[:2]), operands[2])
    return _applied(lambda builder, *given: builder.apply(operator, *given), *operands)


def _elementwise(_: object, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
    plain = [np.asarray(each, object) for each in operands]
    if "out" in options:
        options["out"] = tuple(np.asarray(each) for each in options["out"])
    run = ufunc
    if ufunc.signature is None:
        run = np.frompyfunc(lambda *each: _scalar(ufunc, *each), ufunc.nin, 1)
    if method == "reduce" and options.get("axis", 0) is None:
        plain, options["axis"] = [plain[0].ravel()], 0
    return as_symbols(getattr(run, method)(*plain, **options))


def as_symbols(value: Any) -> Any:
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(Symbols) if is_objects else value


class Symbols(np.ndarray[Any, np.dtype[np.object_]]):
    """An array of symbols. A plain one would take minima by comparing its entries."""

    __array_ufunc__ = _elementwise

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func in WHOLE or func in _CHOICES:
            return applied_whole(func, *args, **kwargs)
        return as_symbols(super().__array_function__(func, types, args, kwargs))


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """A number that is not known while tracing."""

    def __init__(self, path: TracedPath, position: int) -> None:
        self.path, self.position = path, position
        #: Whether numpy would hold it as a truth value.
        self.boolean = False

    __array_ufunc__ = _elementwise

    def __bool__(self) -> bool:
        with self.path.noting():
            return self.path.holds(self.position)

    def __array_function__(self, func: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if func in WHOLE or func in _CHOICES:
            return applied_whole(func, *args, **kwargs)
        return func._implementation(*args, **kwargs)

    # As with a float, `a += b` makes a new value.
    def _anew(self, _: object) -> Any:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = _anew
    __imod__ = __ifloordiv__ = __iand__ = __ior__ = _anew

    def __float__(self) -> NoReturn:
        self.path.refusal = InputError(
            "the function needs a state or an input as a plain number, which cannot be traced; use"
            " np.sin in place of math.sin, and return a list in place of filling an array of floats"
        )
        raise self.path.refusal

    __int__ = __float__

    def __round__(self, decimals: int = 0) -> Any:
        return _round(self, decimals)

    def __floor__(self) -> Any:
        return _scalar(np.floor, self)

    def __ceil__(self) -> Any:
        return _scalar(np.ceil, self)

    def __trunc__(self) -> Any:
        return _scalar(np.trunc, self)

    def clip(self, lower: Any = None, upper: Any = None, out: None = None) -> Any:
        raised = self if lower is None else _scalar(np.maximum, self, lower)
        return raised if upper is None else _scalar(np.minimum, raised, upper)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """On a plain array of objects, np.sin calls each entry's `sin`."""
        if not isinstance(ufunc := vars(np).get(name), np.ufunc):
            raise AttributeError(f"a traced number has no attribute {name!r}")
        return lambda *others: _scalar(ufunc, self, *others)


def called(graph: Graph, arguments: object) -> "Symbols | None":
    """Return the outputs of a network whose arguments are being traced, and else None."""
    given = arguments if isinstance(arguments, list | tuple) else [arguments]
    objects = (isinstance(each, np.ndarray) and each.dtype == object for each in given)
    if not any(objects) and not any(isinstance(each, Symbol) for each in given):
        return None
    entries = np.asarray(arguments, object).ravel()
    path = next((each.path for each in entries if isinstance(each, Symbol)), None)
    if path is None:
        return None
    if entries.size != graph.n_inputs:
        raise InputError(f"a network gets {entries.size} numbers; expected {graph.n_inputs}")
    outputs = path.builder.network(graph, [position_of(path.builder, each) for each in entries])
    return np.array([Symbol(path, k) for k in outputs], object).view(Symbols)
