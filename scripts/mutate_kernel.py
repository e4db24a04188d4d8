"""Change the checker's kernel in one place at a time, and see that a test notices each change.

python scripts/mutate_kernel.py [MODULE TESTS...]    by default, kernel tests/check/test_kernel.py

The files stay as they are: each mutant lives in a forked process. Exits 1 if any survives.
"""

import ast
import copy
import importlib.util
import os
import signal
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
OPERATORS = {
    ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult,
    ast.BitAnd: ast.BitOr, ast.BitOr: ast.BitAnd, ast.Lt: ast.Gt, ast.Gt: ast.Lt,
    ast.LtE: ast.Lt, ast.Eq: ast.NotEq, ast.NotEq: ast.Eq,
}  # fmt: skip
OPPOSITES = {"max": "min", "maximum": "minimum", "fmax": "fmin", "lower": "upper", "any": "all"}
OPPOSITES |= {after: before for before, after in OPPOSITES.items()}
#: Calls that can be left out for their first argument.
WRAPPERS = "np.abs", "np.maximum", "np.clip", "_capped", "read_only"
#: A mutant that takes longer than this many seconds counts as noticed.
PATIENCE = 120


def replacements(node):
    """Yield what may stand in the place of a node."""

    def changed(**fields):
        vars(other := copy.copy(node)).update(fields)
        return other

    match node:
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            yield changed(op=OPERATORS[type(op)]())
            yield from (left, right) if isinstance(op, ast.Add | ast.Sub | ast.BitAnd) else ()
        case ast.AugAssign(_, op) if type(op) in OPERATORS:
            yield from (changed(op=OPERATORS[type(op)]()), ast.Pass())
        case ast.Compare(_, [op]) if type(op) in OPERATORS:
            yield changed(ops=[OPERATORS[type(op)]()])
        case ast.UnaryOp(ast.USub() | ast.Invert() | ast.Not(), operand):
            yield operand
        case ast.Attribute(_, name) if name in OPPOSITES:
            yield changed(attr=OPPOSITES[name])
        case ast.Call(function, [first, *_]) if ast.unparse(function) in WRAPPERS:
            yield first
        case ast.Assign() | ast.Raise() | ast.Return() | ast.Expr(ast.Call()):
            yield ast.Pass()


def places(parent):
    """Yield where each node of a function's body is held, as a container and a key."""
    for name, value in ast.iter_fields(parent):
        if name not in ("annotation", "returns", "decorator_list"):
            listed = isinstance(value, list)
            holder, keys = (value, range(len(value))) if listed else (vars(parent), [name])
            for key in keys:
                if isinstance(holder[key], ast.AST) and not isinstance(holder[key], ast.arguments):
                    yield holder, key
                    yield from places(holder[key])


def mutants(source):
    """Yield the line, the change in words, and the changed module."""
    tree = ast.parse(source)
    for function in [each for each in ast.walk(tree) if isinstance(each, ast.FunctionDef)]:
        for holder, key in list(places(function)):
            node = holder[key]
            for other in replacements(node):
                holder[key] = other
                words = f"{ast.unparse(node)[:70]}  ->  {ast.unparse(other)[:70]}"
                yield node.lineno, words, ast.unparse(tree)
            holder[key] = node


def passes(name, source, tests):
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    signal.alarm(PATIENCE)
    status = 1
    try:
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        sys.modules[name] = module = importlib.util.module_from_spec(importlib.util.find_spec(name))
        setattr(sys.modules["hz_check.trusted"], name.rpartition(".")[2], module)
        exec(source, vars(module))
        os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
        status = pytest.main(["-x", "--tb=no", "--noconftest", "-p", "no:cacheprovider", *tests])
    finally:
        os._exit(status)


if __name__ == "__main__":
    os.chdir(ROOT)
    sys.path.insert(0, str(ROOT))
    importlib.import_module("hz_check.trusted.claim")
    stem, *tests = sys.argv[1:] or ("kernel", "tests/check/test_kernel.py")
    name, source = (
        f"hz_check.trusted.{stem}",
        Path(f"hz_check/trusted/{stem}.py").read_text("utf-8"),
    )
    if not passes(name, source, tests):
        sys.exit("the tests fail without any change")
    outcomes = []
    for line, words, mutant in mutants(source):
        outcomes.append(passes(name, mutant, tests))
        if outcomes[-1]:
            print(f"line {line} survives: {words}", flush=True)
    print(f"{outcomes.count(False)} of {len(outcomes)} mutants noticed")
    sys.exit(any(outcomes))
