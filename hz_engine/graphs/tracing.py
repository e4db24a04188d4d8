"""Python functions written with numpy's operators, called on symbols."""

import inspect
import types
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs import casadi
from hz_engine.graphs.expressions import Builder, Function
from hz_engine.graphs.paths import TracedPath
from hz_engine.graphs.symbols import WHOLE, Symbol, Symbols, applied_whole, as_symbols, position_of

#: A formula is compared with its function at so many points.
TRIALS = 12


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
    path = TracedPath(builder)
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
    function: Callable[..., Any], vectors: Sequence[Any], named: dict[str, Any], path: TracedPath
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
    return [position_of(path.builder, each) for each in np.asarray(result, object).ravel()]


def _called(
    function: Callable[..., Any], vectors: Sequence[Any], named: dict[str, Any], path: TracedPath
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
        return lambda *arguments, **options: as_symbols(value(*arguments, **options))
    if any(value is each for each in (np.zeros, np.ones, np.empty, np.eye)):
        return lambda *arguments, **options: _fillable(value(*arguments, **options))
    if isinstance(value, type(np.linalg.inv)) and value in WHOLE:
        return partial(applied_whole, value)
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
