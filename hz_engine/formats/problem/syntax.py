"""TOML as people type it, and what to say where it is not TOML."""

import json
import re
import tomllib
from typing import Any

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.formats.text import decode

# Comments and strings, which the group keeps in the result of a split. An unclosed string runs to
# the end of its line or of the file, so that no text is scanned twice.
_QUOTED = re.compile(
    r"""(\#[^\n]* | "{3}[\s\S]*?(?:"{3}|\Z) | '{3}[\s\S]*?(?:'{3}|\Z)
        | "(?:[^"\\\n]|\\.)*+"? | '[^'\n]*'?)""",
    re.VERBOSE,
)
_ESCAPE = re.compile(r'\\(?:[\\"]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')
# What a copy from a PDF or a web page brings along: odd spaces and the typographic minus.
_PASTED = str.maketrans(
    {**dict.fromkeys("\u00a0\u2009\u202f\u200b\ufeff", " "), "\u2212": "-", "\x1a": None}
)
_DOTTED_KEY = re.compile(rf"\.(?:[\w \t-]*+\.){{{limits.NESTING}}}")
_HINTS = {
    r"[“”‘’]": 'use straight quotes, as in "net.onnx"',
    r"\b(?:network|file|name)\s*=\s*[^\s\"']": 'a path goes in quotes, as in "net.onnx"',
    r"^\s*(?:%|//|;)": "a comment starts with #",
    r"^\s*\w+\s*:": "write key = value",
    r"(?:^|[{,])\s*\w*?[^\x00-\x7f][^\s\"']*\s*=": 'such a key goes in quotes, as in "θ" = ...',
    r"(?<![\w.])\.\d|\d\.(?!\d)": "a decimal point needs a digit on each side, as in 0.5 and 1.0",
    r"\b(?:Inf|INF|[Ii]nfinity)\b|∞": "infinity is written inf",
    r"\[[^\]]*(?:;|\d\s+-?\d)": "write a matrix as rows with commas, as in [[1, 1], [0, 1]]",
    r"\bpi\b|\d\s*[*/^]\s*\d": "write the number itself, since TOML has no arithmetic",
    r"\{[^}]*$": "{ ... } must stay on one line; for more room, use a header such as [sets.unsafe]",
}


def parse(content: bytes) -> dict[str, Any]:
    """Return the tables of a problem file."""
    text = decode(content, "replace")
    parts = _QUOTED.split(text)
    # Which code page a comment is in does not matter. Anywhere else, strict decoding objects.
    if any("\ufffd" in part and not part.startswith("#") for part in parts):
        decode(content)
    parts[0::2] = [bare.translate(_PASTED) for bare in parts[0::2]]
    parts[1::2] = [_keep_backslashes(quoted) for quoted in parts[1::2]]
    _check_nesting("".join(parts[0::2]))
    try:
        return tomllib.loads("".join(parts))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explained(str(error), text)) from None
    except ValueError:
        raise InputError("a number has too many digits") from None


def _keep_backslashes(quoted: str) -> str:
    r"""Read "..\nets\a.onnx" as typed: no path is meant to hold a line break or a tab."""
    closed = len(quoted) > 1 and quoted[0] == quoted[-1] == '"' and not quoted.startswith('"""')
    if closed and "\\" in _ESCAPE.sub("", quoted):
        return json.dumps(quoted[1:-1], ensure_ascii=False)
    return quoted


def _check_nesting(bare: str) -> None:
    """The parser recurses into brackets, and takes quadratic time on a dotted key."""
    depth = deepest = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        deepest = max(deepest, depth)
    if _DOTTED_KEY.search(bare):
        deepest = max(deepest, limits.NESTING + 1)
    limits.check_limit(deepest, limits.NESTING, "levels of nesting")


def _explained(message: str, text: str) -> str:
    cause, _, place = message.rpartition(" (at ")
    cause = cause[:1].lower() + cause[1:200]
    if "overwrite" in cause:
        cause = "this key is given twice"
    if not (number := re.match(r"line (\d+)", place)):
        return f"not valid TOML at the end of the file: {cause}; is it cut short?"
    line = text.split("\n")[int(number[1]) - 1].strip()
    code = line[:1000].partition("#")[0]
    hint = next((f"; {hint}" for sign, hint in _HINTS.items() if re.search(sign, code)), "")
    shown = line if len(line) <= 60 else f"{line[:57]}..."
    return f"line {number[1]} is not valid TOML ({cause}): {shown}{hint}"
