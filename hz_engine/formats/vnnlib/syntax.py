"""SMT-LIB's s-expressions."""

import re
from collections.abc import Iterator
from typing import TypeAlias

from hz_engine import limits
from hz_engine.errors import InputError, LimitError

Expression: TypeAlias = str | list["Expression"]

# A word takes the brackets that follow it, as in `X[0, 1]` and `real [2]`.
_TOKEN = re.compile(r'[()\n]|;[^\n]*|"[^"]*"|\|[^|]*\||[^\s();[]+(?:\s*\[[^][();]*\])?|\[')
# A typographic minus, a second byte-order mark, and DOS's end of file.
_PASTED = str.maketrans({"\u2212": "-", "\ufeff": " ", "\x1a": " "})


def commands(text: str) -> Iterator[tuple[int, list[Expression]]]:
    """Yield each outermost list, with the line where it begins."""
    stack: list[list[Expression]] = []
    line = start = 1
    for match in _TOKEN.finditer(text.translate(_PASTED)):
        token = match[0]
        if token == "\n":
            line += 1
        elif token == "(":
            start = start if stack else line
            stack.append([])
            if len(stack) > limits.NESTING:
                raise LimitError(
                    f"line {line}: too many levels of nesting; the limit is {limits.NESTING}"
                )
        elif token[0] == ";":
            continue
        elif not stack:
            raise InputError(f"line {line}: found {shown(token)}; expected ( or a comment after ;")
        elif token != ")":
            stack[-1].append(token)
            line += token.count("\n")
        elif len(stack) > 1:
            inner = stack.pop()
            stack[-1].append(inner)
        else:
            yield start, stack.pop()
    if stack:
        raise InputError(f"line {start}: this ( is never closed; is the file cut short?")


def shown(expression: Expression) -> str:
    """Quote the start of an expression, for a message."""
    if isinstance(expression, str):
        return f"`{expression[:40]}`"
    words = [each[:20] if isinstance(each, str) else "(...)" for each in expression[:4]]
    return f"`({' '.join(words)}{' ...' * (len(expression) > 4)})`"
