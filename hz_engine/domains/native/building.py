"""Compiling the routines to one LLVM module. Only this needs numba, and it takes some seconds."""

import itertools
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from hz_engine.domains.native import descent, enclosing, lanes, packed, policy, substitution
from hz_engine.domains.native.machine_code import ENTRY_POINTS, target_machine
from hz_engine.domains.native.memory import TASK, Batch, Ledger, Pool, Stack, Zonotopes
from hz_engine.domains.native.tables import CLIP, LAYER, Tables

#: All that the code may call outside itself. Linking to a missing name would end the process.
LIBRARY = {"exp", "memcpy", "memmove", "memset"}


def _descent() -> Callable[[Any], None]:
    tables = Tables(np.zeros(1, LAYER), np.zeros(1, CLIP), np.zeros(1), np.zeros((2, 2)))
    batch, memory = Batch.new(2, 2), (Zonotopes.new(tables), Ledger.new(), Stack.new(tables))
    example = tables, np.zeros(1, TASK), batch, batch.data, batch.facets[0], batch, Pool.new(2)
    unpacked, descend = _unpacking((*example, *memory)), _inlined(descent.descend)

    def entry(words: Any) -> None:
        tables, tasks, cells, errors, labels, out, pool, Z, ledger, stack = unpacked(words)
        descend(tables, tasks[0], cells, errors, labels, out, pool, Z, ledger, stack)

    return entry


def _substitution() -> Callable[[Any], None]:
    unpacked, substitute = _unpacking(packed.example()), _inlined(substitution.substitute)

    def entry(words: Any) -> None:
        jobs, relaxed_layers, numbers, owners, blend, duals, bench = unpacked(words)
        substitute(jobs[0], relaxed_layers, numbers, owners, blend, duals, bench)

    return entry


def _enclosing() -> Callable[[Any], None]:
    unpacked, enclose = _unpacking(policy.example()), _inlined(enclosing.enclose)

    def entry(words: Any) -> None:
        tables, bench, terms, remainders, radii, results, errors, scores, counts = unpacked(words)
        enclose(tables, bench, terms, remainders, radii, results, errors, scores, counts)

    return entry


def _inlined(function: Callable[..., None]) -> Any:
    return numba.njit(inline="always")(function)


def _unpacking(example: tuple[Any, ...]) -> Any:
    """Return a function that undoes `machine_code.described`, for arguments like these."""
    return intrinsic(lambda _, words: (numba.typeof(example)(words), _unpack))


def _unpack(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    places = itertools.count()

    def word() -> Any:
        place = context.get_constant(types.intp, next(places))
        return builder.load(builder.gep(values[0], [place]))

    def made(kind: Any) -> Any:
        if not isinstance(kind, types.Array):
            return context.make_tuple(builder, kind, [made(each) for each in kind])
        array = context.make_array(kind)(context, builder)
        size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
        data = builder.inttoptr(word(), array.data.type)
        shape = [word() for _ in range(kind.ndim)]
        strides = [context.get_constant(types.intp, size)]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    return made(signature.return_type)


def compiled_module() -> Any:
    module, machine = llvm.parse_assembly(""), target_machine()
    for name, entry in zip(ENTRY_POINTS, (_descent(), _substitution(), _enclosing()), strict=True):
        compiled = numba.cfunc(types.none(types.CPointer(types.intp)), **lanes.OPTIONS)(entry)
        part = llvm.parse_assembly(compiled.inspect_llvm())
        part.get_function(compiled.native_name).name = name
        module.link_in(part)
    for each in (*module.functions, *module.global_variables):
        if not each.is_declaration and each.name not in ENTRY_POINTS:
            each.linkage = llvm.Linkage.internal
    # No function can fail, which LLVM sees once they are internal. So no call of Python is left.
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    wanted = {
        each.name for each in (*module.functions, *module.global_variables) if each.is_declaration
    }
    if foreign := {name for name in wanted - LIBRARY if not name.startswith("llvm.")}:
        raise RuntimeError(f"the code would need {', '.join(sorted(foreign))}")
    return module
