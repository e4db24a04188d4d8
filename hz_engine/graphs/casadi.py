"""CasADi's functions, as Python functions that do the same with numpy's operators."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from hz_engine.errors import InputError

#: What each instruction does, where numpy has no function of its name in lower case.
_INSTRUCTIONS: dict[str, Callable[..., Any]] = {
    "ASSIGN": np.positive,
    "SUB": np.subtract,
    "MUL": np.multiply,
    "DIV": np.divide,
    "NEG": np.negative,
    "SQ": np.square,
    "INV": np.reciprocal,
    "TWICE": lambda x: 2 * x,
    "CONSTPOW": np.power,
    "FABS": np.abs,
    "FMIN": np.minimum,
    "FMAX": np.maximum,
    "LT": np.less,
    "LE": np.less_equal,
    "NOT": np.logical_not,
    "AND": np.logical_and,
    "OR": np.logical_or,
    "IF_ELSE_ZERO": lambda condition, x: np.where(condition, 1.0 * x, 0.0),
}
_SAME = (
    *("ADD", "POW", "SQRT", "EXP", "LOG", "EXPM1", "LOG1P", "HYPOT", "SIN", "COS", "TAN", "ASIN"),
    *("ACOS", "ATAN", "ATAN2", "SINH", "COSH", "TANH", "SIGN", "FLOOR", "CEIL", "FMOD", "COPYSIGN"),
)
_INSTRUCTIONS |= {name: getattr(np, name.lower()) for name in _SAME}
#: These take conditions. Any other takes one as 0 or 1.
_LOGICAL = ("NOT", "AND", "OR", "IF_ELSE_ZERO")


def is_function(function: object) -> bool:
    return isinstance(function, getattr(sys.modules.get("casadi"), "Function", ()))


def applied(function: Any, parameters: dict[str, Any], *vectors: Any) -> list[Any]:
    """Follow its instructions. The inputs that are not named like a parameter get the vectors."""
    from scipy.special import erf

    given = iter(vectors)
    arguments = [
        [parameters[name]] if name in parameters else next(given, ()) for name in function.name_in()
    ]
    wanted, found = [each.size for each in vectors], list(map(len, arguments))
    sizes = [function.nnz_in(k) for k in range(function.n_in())]
    dense = all(function.sparsity_in(k).is_dense() for k in range(function.n_in()))
    if sizes != found or next(given, None) is not None or not dense or function.n_out() != 1:
        raise InputError(
            f"the CasADi function has inputs of sizes {sizes} and {function.n_out()} outputs;"
            f" expected dense vectors of sizes {wanted}, any parameters by name, and one output"
        )
    if function.has_free():
        raise InputError("the CasADi function has free variables; make them inputs")
    function = function if function.is_a("SXFunction") else function.expand()
    names = {
        code: name[3:] for name, code in vars(sys.modules["casadi"]).items() if name[:3] == "OP_"
    }
    rules, places = _INSTRUCTIONS | {"ERF": erf}, function.sparsity_out(0).find()
    outputs, work = [0.0] * function.numel_out(0), dict[int, Any]()
    for k in range(function.n_instructions()):
        name = names[function.instruction_id(k)]
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if name == "OUTPUT":
            outputs[places[targets[1]]] = work[sources[0]]
        elif name == "INPUT":
            work[targets[0]] = arguments[sources[0]][sources[1]]
        elif name == "CONST":
            work[targets[0]] = function.instruction_constant(k)
        elif name in rules:
            operands = (work[j] if name in _LOGICAL else 1.0 * work[j] for j in sources)
            work[targets[0]] = rules[name](*operands)
        else:
            raise InputError(f"the CasADi function uses {name.lower()}, which cannot be traced")
    return outputs
