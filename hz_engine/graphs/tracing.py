"""Python functions written with numpy's operators, called once on symbols."""

import inspect
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from hz_engine.errors import InputError
from hz_engine.graphs.expressions import Builder
from hz_engine.graphs.ops.table import FUNCTIONS, lookup

#: On real numbers, these change nothing.
_IDLE = ("positive", "conjugate")
_COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")


def trace(function: Callable[..., Any], builder: Builder, sizes: Sequence[int]) -> list[int]:
    """Call a function on vectors of these sizes, which are the builder's first inputs."""
    symbols = np.array([Symbol(builder, k) for k in range(sum(sizes))], object).view(Symbols)
    vectors = np.split(symbols, np.cumsum(sizes)[:-1])
    try:
        inspect.signature(function).bind(*vectors)
    except TypeError:
        wanted = ", ".join("xuw"[: len(sizes)])
        raise InputError(f"the function cannot be called as f({wanted})") from None
    except ValueError:
        pass  # Built-in functions have no signature.
    try:
        result = function(*vectors)
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        # numpy hides why a symbol cannot be stored in an array of floats.
        cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
        if isinstance(cause, InputError):
            raise cause from None
        raise InputError(
            f"the function cannot be traced: {type(error).__name__}: {error}"
        ) from error
    return [_position(builder, each) for each in np.asarray(result, object).ravel()]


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
        " write it with np.minimum, np.maximum, np.clip or np.abs (entry by entry, for what"
        " np.array returns)"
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
        return _traced(super().__array_function__(func, types, args, kwargs))


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """A number that is not known while tracing."""

    def __init__(self, builder: Builder, position: int) -> None:
        self.builder, self.position = builder, position

    __array_ufunc__ = _elementwise
    __bool__ = _branch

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
