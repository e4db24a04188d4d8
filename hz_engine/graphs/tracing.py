"""Python functions written with numpy's operators, called on symbols."""

import inspect
import types
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs import linear_algebra
from hz_engine.graphs.expressions import Builder
from hz_engine.graphs.graph import Graph
from hz_engine.graphs.ops.table import FUNCTIONS, Interp, lookup

#: On real numbers, these change nothing.
_IDLE = ("positive", "conjugate")
_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")


def trace(
    function: Callable[..., Any],
    builder: Builder,
    sizes: Sequence[int],
    parameters: Sequence[str] = (),
) -> list[int]:
    """Call a function on the vectors of these sizes that are not empty: the builder's first inputs.

    The next inputs are the `parameters`, and it gets those for which it has an argument.
    """
    symbols = np.array([Symbol(builder, k) for k in range(sum(sizes))], object).view(Symbols)
    vectors = [each for each in np.split(symbols, np.cumsum(sizes)[:-1]) if each.size]
    named: dict[str, Symbol] = {}
    try:
        signature = inspect.signature(function)
        places = enumerate(parameters, sum(sizes))
        named = {name: Symbol(builder, k) for k, name in places if name in signature.parameters}
        signature.bind(*vectors, **named)
    except TypeError:
        letters = [letter for letter, size in zip("xuw", sizes, strict=False) if size]
        wanted = ", ".join([*letters, *(f"{name}=..." for name in named)])
        raise InputError(f"the function cannot be called as f({wanted})") from None
    except ValueError:
        pass  # Built-in functions have no signature.
    try:
        result = _called(function, vectors, named)
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        # numpy hides why a symbol cannot be stored in an array of floats.
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
        if isinstance(cause, InputError):
            raise cause from None
        raise InputError(
            f"the function cannot be traced: {type(error).__name__}: {error}"
        ) from error
    return [_position(builder, each) for each in np.asarray(result, object).ravel()]


def called(graph: Graph, arguments: object) -> "Symbols | None":
    """Return the outputs of a network whose arguments are being traced, and else None."""
    given = arguments if isinstance(arguments, list | tuple) else [arguments]
    objects = (isinstance(each, np.ndarray) and each.dtype == object for each in given)
    if not any(objects) and not any(isinstance(each, Symbol) for each in given):
        return None
    entries = np.asarray(arguments, object).ravel()
    builder = next((each.builder for each in entries if isinstance(each, Symbol)), None)
    if builder is None:
        return None
    if entries.size != graph.n_inputs:
        raise InputError(f"a network gets {entries.size} numbers; expected {graph.n_inputs}")
    outputs = builder.network(graph, [_position(builder, each) for each in entries])
    return np.array([Symbol(builder, k) for k in outputs], object).view(Symbols)


def _called(function: Callable[..., Any], vectors: Sequence[Any], named: dict[str, Any]) -> Any:
    """`np.array` makes a plain array of symbols, and `np.linalg.inv` asks nothing of its entries.

    So if the call fails, a copy of the function is called that sees a stand-in for numpy.
    """
    try:
        return function(*(each.copy() for each in vectors), **named)
    except (TypeError, InputError):
        if not isinstance(function, types.FunctionType | types.MethodType):
            raise
    return _stand_in(function, function.__module__)(*vectors, **named)


def _stand_in(value: Any, module: str) -> Any:
    """Return what a function of this module gets in the place of a value. Nothing is changed."""
    if value is np or value is np.linalg:
        return _Module(value)
    if value is np.array or value is np.asarray:
        return lambda *arguments, **options: _traced(value(*arguments, **options))
    if isinstance(value, type(np.linalg.inv)) and value in _WHOLE:
        return partial(_whole, value)
    if isinstance(value, types.MethodType):
        return types.MethodType(_stand_in(value.__func__, module), value.__self__)
    if not isinstance(value, types.FunctionType) or value.__module__ != module:
        return value

    def copy(*arguments: Any, **options: Any) -> Any:
        names = {name: _stand_in(each, module) for name, each in value.__globals__.items()}
        made = types.FunctionType(
            value.__code__, names, None, value.__defaults__, value.__closure__
        )
        made.__kwdefaults__ = value.__kwdefaults__
        return made(*arguments, **options)

    return copy


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _stand_in(getattr(self._module, name), "")


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    table = Interp(*(tuple(map(float, each)) for each in (xp, fp)))

    def entry(z: Any) -> Any:
        if not isinstance(z, Symbol):
            return table(z)
        return Symbol(z.builder, z.builder.apply(table, z.position))

    return np.frompyfunc(entry, 1, 1)(np.asarray(x))


#: numpy's functions that take whole arrays of numbers, and what does the same with symbols.
_WHOLE: dict[Any, Callable[..., Any]] = {
    np.linalg.norm: linear_algebra.norm,
    np.linalg.vector_norm: linear_algebra.vector_norm,
    np.linalg.det: linear_algebra.det,
    np.linalg.inv: linear_algebra.inv,
    np.linalg.solve: linear_algebra.solve,
    np.interp: _interp,
}


def _whole(function: Any, *arguments: Any, **options: Any) -> Any:
    count = 1 + (function is np.linalg.solve)
    arrays = [np.asarray(each, object).view(Symbols) for each in arguments[:count]]
    if not any(isinstance(entry, Symbol) for each in arrays for entry in each.flat):
        return function(
            *(np.asarray(each, float) for each in arrays), *arguments[count:], **options
        )
    return _traced(_WHOLE[function](*arrays, *arguments[count:], **options))


def _position(builder: Builder, value: object) -> int:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbol):
        if value.builder is not builder:
            raise InputError("the function uses a value that it kept from an earlier call")
        return value.position
    if not isinstance(value, Real):
        raise InputError(f"the function gives a {type(value).__name__}; expected a number")
    return builder.constant(float(value))


def _branch(*_: object) -> NoReturn:
    raise InputError(
        "the function compares a state or an input, or branches on one, which cannot be traced;"
        " write it with np.minimum, np.maximum, np.clip or np.abs"
    )


def _scalar(ufunc: np.ufunc, *operands: Any) -> Any:
    builder = next((each.builder for each in operands if isinstance(each, Symbol)), None)
    if builder is None:
        return ufunc(*operands)
    if ufunc.__name__ in _COMPARISONS:
        _branch()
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
            if not isinstance(one, Symbol) and one == operator.neutral:
                return other
    if ufunc.__name__ == "clip":
        return _scalar(np.minimum, _scalar(np.maximum, *operands[:2]), operands[2])
    return Symbol(builder, builder.apply(operator, *(_position(builder, z) for z in operands)))


def _elementwise(_: object, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
    plain = [np.asarray(each, object) for each in operands]
    if "out" in options:
        options["out"] = tuple(np.asarray(each) for each in options["out"])
    run = ufunc
    if ufunc.signature is None:
        run = np.frompyfunc(lambda *each: _scalar(ufunc, *each), ufunc.nin, 1)
    if method == "reduce" and options.get("axis", 0) is None:
        plain, options["axis"] = [plain[0].ravel()], 0
    return _traced(getattr(run, method)(*plain, **options))


def _traced(value: Any) -> Any:
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(Symbols) if is_objects else value


class Symbols(np.ndarray[Any, np.dtype[np.object_]]):
    """An array of symbols. A plain one would take minima by comparing its entries."""

    __array_ufunc__ = _elementwise

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func in _WHOLE:
            return _whole(func, *args, **kwargs)
        return _traced(super().__array_function__(func, types, args, kwargs))


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """A number that is not known while tracing."""

    def __init__(self, builder: Builder, position: int) -> None:
        self.builder, self.position = builder, position

    __array_ufunc__ = _elementwise
    __bool__ = _branch

    def __array_function__(self, func: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if func in _WHOLE:
            return _whole(func, *args, **kwargs)
        return func._implementation(*args, **kwargs)

    # As with a float, `a += b` makes a new value.
    def _anew(self, _: object) -> Any:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = _anew

    def __float__(self) -> NoReturn:
        raise InputError(
            "the function needs a state or an input as a plain number, which cannot be traced; use"
            " np.sin in place of math.sin, and return a list in place of filling np.zeros(n)"
        )

    __int__ = __float__

    def clip(self, lower: Any = None, upper: Any = None, out: None = None) -> Any:
        raised = self if lower is None else _scalar(np.maximum, self, lower)
        return raised if upper is None else _scalar(np.minimum, raised, upper)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """On a plain array of objects, np.sin calls each entry's `sin`."""
        if not isinstance(ufunc := vars(np).get(name), np.ufunc):
            raise AttributeError(f"a traced number has no attribute {name!r}")
        return lambda *others: _scalar(ufunc, self, *others)
