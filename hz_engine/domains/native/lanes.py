"""Eight floats as one value in compiled code. LLVM maps them to whatever the processor has.

numba's own loops are vectorised only when they are long, and ours have 8 to 128 entries.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_jitable, register_model

from hz_engine.domains.native import tables
from hz_engine.domains.native.tables import LANES
from hz_engine.numerics.arrays import Floats

_F = TypeVar("_F", bound=Callable[..., Any])

_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
#: No code here allocates, so arrays need no counts of references; and x / 0 does not raise.
OPTIONS = {"_nrt": False, "error_model": "numpy"}


def kernel(function: _F) -> _F:
    """Compile a function for other compiled ones to call."""
    return cast(_F, register_jitable(no_cfunc_wrapper=True, **OPTIONS)(function))


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())


def _call(builder: Any, name: str, values: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, values)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, LANES)(order))


def _load(_: Any, array: Any, first: Any) -> Any:
    return _LANES(array, types.intp), lambda *call: call[1].load(_address(*call), align=8)


def _store(_: Any, array: Any, first: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.none(array, types.intp, _LANES), emit


def _everywhere(builder: Any, number: Any) -> Any:
    one = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return _shuffled(builder, one, [0] * LANES)


def _splat(_: Any, number: Any) -> Any:
    return _LANES(types.float64), lambda _, builder, __, values: _everywhere(builder, values[0])


def _spread(_: Any, array: Any, place: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return _everywhere(builder, builder.load(builder.gep(data, [values[1]])))

    return _LANES(array, types.intp), emit


def _muladd(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _LANES(a, b, c), lambda _, builder, __, values: _call(builder, "fmuladd", values)


def _absolute(_: Any, a: Any) -> Any:
    return _LANES(a), lambda _, builder, __, values: _call(builder, "fabs", values)


def _where_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return _LANES(a, b, then, otherwise), emit


def _lanewise(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def typed(_: Any, a: Any, b: Any) -> Any:
        return _LANES(a, b), lambda _, builder, __, values: emit(builder, *values)

    return intrinsic(typed)


def _folded(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def fold(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector,) = values
        for distance in (4, 2, 1):
            swapped = _shuffled(builder, vector, [k ^ distance for k in range(LANES)])
            vector = emit(builder, vector, swapped)
        return builder.extract_element(vector, _INDEX(0))

    return intrinsic(lambda _, a: (types.float64(a), fold))


def _chosen(relation: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(relation, a, b), a, b)


def _overload(emit: Callable[[Any, Any, Any], Any], *functions: Callable[[Any, Any], Any]) -> None:
    implementation = _lanewise(emit)
    for function in functions:
        overload(function, jit_options=OPTIONS)(
            lambda a, b: (lambda a, b: implementation(a, b)) if a == b == _LANES else None
        )


#: `load(array, k)` and `store(array, k, lanes)` count k through the whole array, unchecked.
load, store = intrinsic(_load), intrinsic(_store)
#: `splat(x)` has x in every lane, and `muladd(a, b, c)` is a b + c.
splat, muladd, absolute = intrinsic(_splat), intrinsic(_muladd), intrinsic(_absolute)
#: `spread(array, k)` is `splat(array[k])`, with no test for a negative k.
spread = intrinsic(_spread)
#: `where_above(a, b, x, y)` has x in the lanes where a > b, and y in the others.
where_above = intrinsic(_where_above)
#: These give their second argument if either is NaN.
larger, smaller = _lanewise(_chosen(">")), _lanewise(_chosen("<"))
#: These may drop a NaN.
total, greatest, least = (_folded(f) for f in (ir.IRBuilder.fadd, _chosen(">"), _chosen("<")))
_overload(ir.IRBuilder.fadd, operator.add, operator.iadd)
_overload(ir.IRBuilder.fsub, operator.sub, operator.isub)
_overload(ir.IRBuilder.fmul, operator.mul)
_overload(ir.IRBuilder.fdiv, operator.truediv)

padded = kernel(tables.padded)


@kernel
def clear(row: Floats, first: int, end: int) -> None:
    """Write zeros from `first` to `end`, and on to the end of the last lanes."""
    for k in range(first, end, LANES):
        store(row, k, splat(0.0))


@kernel
def get(array: Floats, place: int) -> Any:
    """Like `load`, with the place counted in whole sets of lanes."""
    return load(array, place * LANES)


@kernel
def put(array: Floats, place: int, lanes: Any) -> None:
    store(array, place * LANES, lanes)
