"""Python functions written with numpy's operators, called on symbols."""

import inspect
import types
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs import casadi, conditions, linear_algebra
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.graph import Graph
from hz_engine.graphs.ops.table import FUNCTIONS, SIGNS, Interp, lookup
from hz_engine.graphs.paths import Path

#: A formula is compared with its function at so many points.
TRIALS = 12
#: On real numbers, these change nothing.
_IDLE = ("positive", "conjugate")


def trace(
    function: Callable[..., Any],
    builder: Builder,
    sizes: Sequence[int],
    parameters: Sequence[str] = (),
) -> list[int]:
    """Call a function on the vectors of these sizes that are not empty: the builder's first inputs.

    The next inputs are the `parameters`, and it gets those for which it has an argument. If it
    has an `if`, it is called again for each path through it.
    """
    path = Path(builder)
    symbols = np.array([Symbol(path, k) for k in range(sum(sizes))], object).view(Symbols)
    vectors = [each for each in np.split(symbols, np.cumsum(sizes)[:-1]) if each.size]
    named: dict[str, Symbol] = {}
    if casadi.is_function(function):
        named = {name: Symbol(path, k) for k, name in enumerate(parameters, sum(sizes))}
        function, named = partial(casadi.applied, function, named), {}
    try:
        signature = inspect.signature(function)
        places = enumerate(parameters, sum(sizes))
        kinds = [each.kind for each in signature.parameters.values()]
        taken = parameters if inspect.Parameter.VAR_KEYWORD in kinds else signature.parameters
        named = {name: Symbol(path, k) for k, name in places if name in taken}
        signature.bind(*vectors, **named)
    except TypeError:
        letters = [letter for letter, size in zip("xuw", sizes, strict=False) if size]
        wanted = ", ".join([*letters, *(f"{name}=..." for name in named)])
        raise InputError(f"the function cannot be called as f({wanted})") from None
    except ValueError:
        pass  # Built-in functions have no signature.
    outputs = path.outputs(partial(_outputs, function, vectors, named, path))
    _compare(function, builder.function(outputs), vectors, named)
    return outputs


def check_named(function: Callable[..., Any], parameters: Sequence[str], key: str) -> None:
    """Refuse a function whose default may stand where a parameter was meant."""
    try:
        arguments = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return
    missed = [name for name in parameters if name not in arguments]
    spare = [k for k, it in arguments.items() if it.default is not it.empty and k not in parameters]
    if missed and spare and all(it.kind != it.VAR_KEYWORD for it in arguments.values()):
        raise InputError(
            f"{key} has no argument for the parameter `{missed[0][:60]}`, and a default for"
            f" `{spare[0][:60]}`; give it an argument named after each parameter"
        )


def _compare(
    function: Callable[..., Any], formula: Function, vectors: Sequence[Any], named: dict[str, Any]
) -> None:
    """Refuse a function that does other things with numbers than it did with symbols."""
    points = np.random.default_rng(0).normal(size=(TRIALS, formula.n_inputs))
    for point in points * np.geomspace(0.1, 10, TRIALS)[:, None]:
        given = [point[[entry.position for entry in each]] for each in vectors]
        try:
            with np.errstate(all="ignore"):
                result = function(*given, **{k: point[it.position] for k, it in named.items()})
            found = np.hstack([*np.asarray(result, object).flat]).astype(np.float64)
        except Exception:  # It need not take these numbers, or any.
            continue
        traced = formula(point)
        scale = np.abs(traced[np.isfinite(traced)]).max(initial=1.0)
        with np.errstate(all="ignore"):
            same = found.shape == traced.shape and not (np.abs(found - traced) > 1e-4 * scale).any()
        if not same:
            raise InputError(
                "the function computes other values on numbers than it did while it was traced; it"
                " must not catch exceptions, look at types, keep a state or draw random numbers"
            )


def _outputs(
    function: Callable[..., Any], vectors: Sequence[Any], named: dict[str, Any], path: Path
) -> list[int]:
    try:
        result = _called(function, vectors, named, path)
    except (
        TypeError,
        ValueError,
        IndexError,
        AttributeError,
        ArithmeticError,
        AssertionError,
        RuntimeError,
    ) as error:
        # numpy hides why a symbol cannot be stored in an array of floats.
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
        if isinstance(cause, InputError):
            raise cause from None
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"the function cannot be traced: {type(error).__name__}: {reason}"
        ) from error
    return [_position(path.builder, each) for each in np.asarray(result, object).ravel()]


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
    outputs = path.builder.network(graph, [_position(path.builder, each) for each in entries])
    return np.array([Symbol(path, k) for k in outputs], object).view(Symbols)


def _called(
    function: Callable[..., Any], vectors: Sequence[Any], named: dict[str, Any], path: Path
) -> Any:
    """`np.array` makes a plain array of symbols, and `np.linalg.inv` asks nothing of its entries.

    Nor does `np.max`, which compares them one by one. So if the call fails or asks a condition, a
    copy of the function is called that sees a stand-in for numpy.
    """
    if not path.branching:
        with suppress(TypeError, ValueError, InputError):
            return path.unrefused(function(*(each.copy() for each in vectors), **named))
    path.branching, path.refusal = True, None
    if isinstance(function, types.FunctionType | types.MethodType):
        function = _stand_in(function, function.__module__)
    return path.unrefused(function(*(each.copy() for each in vectors), **named))


def _stand_in(value: Any, module: str) -> Any:
    """Return what a function of this module gets in the place of a value. Nothing is changed."""
    if value is np or value is np.linalg:
        return _Module(value)
    if value is np.array or value is np.asarray:
        return lambda *arguments, **options: _traced(value(*arguments, **options))
    if any(value is each for each in (np.zeros, np.ones, np.empty, np.eye)):
        return lambda *arguments, **options: _fillable(value(*arguments, **options))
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


def _fillable(array: Any) -> Any:
    return array.astype(object).view(Symbols) if array.dtype == np.float64 else array


class _Module:
    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _stand_in(getattr(self._module, name), "")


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
_WHOLE: dict[Any, Callable[..., Any]] = {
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


def _whole(function: Any, *arguments: Any, **options: Any) -> Any:
    if function in _CHOICES:
        return _traced(_CHOICES[function](*arguments, **options))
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
        if value.path.builder is not builder:
            raise InputError("the function uses a value that it kept from an earlier call")
        return value.position
    if not isinstance(value, Real | np.bool_):
        raise InputError(f"the function gives a {type(value).__name__}; expected a number")
    return builder.constant(float(value))


def _applied(rule: Callable[..., int], *operands: Any) -> Any:
    """Apply a rule, which takes a builder and positions. Some operand is a symbol."""
    path = next(each.path for each in operands if isinstance(each, Symbol))
    return Symbol(path, rule(path.builder, *(_position(path.builder, z) for z in operands)))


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
        result = Symbol(path, _position(path.builder, _symbolic(ufunc, *operands)))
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
    return _traced(getattr(run, method)(*plain, **options))


def _traced(value: Any) -> Any:
    is_objects = isinstance(value, np.ndarray) and value.dtype == object
    return value.view(Symbols) if is_objects else value


class Symbols(np.ndarray[Any, np.dtype[np.object_]]):
    """An array of symbols. A plain one would take minima by comparing its entries."""

    __array_ufunc__ = _elementwise

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func in _WHOLE or func in _CHOICES:
            return _whole(func, *args, **kwargs)
        return _traced(super().__array_function__(func, types, args, kwargs))


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """A number that is not known while tracing."""

    def __init__(self, path: Path, position: int) -> None:
        self.path, self.position = path, position
        #: Whether numpy would hold it as a truth value.
        self.boolean = False

    __array_ufunc__ = _elementwise

    def __bool__(self) -> bool:
        with self.path.noting():
            return self.path.holds(self.position)

    def __array_function__(self, func: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if func in _WHOLE or func in _CHOICES:
            return _whole(func, *args, **kwargs)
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
