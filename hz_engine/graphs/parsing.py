"""Expressions and inequalities as text. They are parsed here, and never executed."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Final, NoReturn

from hz_engine import limits
from hz_engine.errors import InputError
from hz_engine.graphs import conditions
from hz_engine.graphs.expressions import Builder
from hz_engine.graphs.graph import Graph
from hz_engine.graphs.ops.arithmetic import NEGATE, SUBTRACT
from hz_engine.graphs.ops.call import Call
from hz_engine.graphs.ops.table import FUNCTIONS, SIGNS, Interp, lookup
from hz_engine.spelling import canonical, marks

# `\w` lacks the combining marks. They are too many to list, so those of each text are filled in.
_NAME: Final = r"[^\W\d][\w%s]*"
_TOKEN: Final = (
    r"(?P<number>(?:[0-9](?:_?[0-9])*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{_NAME})|(?P<sign>\*\*|//|[<>=!]=|\S)|(?P<end>\Z)"
)
# What a copy from a paper brings along.
_PASTED: Final = str.maketrans(
    dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("·×⋅∗", "*")
    | dict.fromkeys("\u200b\ufeff", " ")
)
_AT_MOST, _AT_LEAST = ("<=", "≤"), (">=", "≥")
_COMPARISONS: Final = {"<": "<", ">": ">", "<=": "<=", ">=": ">=", "≤": "<=", "≥": ">="}
_HINTS: Final = {
    "^": "a power is written **",
    **dict.fromkeys("<>", "sets are closed, so write <= or >="),
    "=": "a set's equation is written ==",
    **dict.fromkeys(("==", "!="), conditions.NO_EQUALITY),
    **dict.fromkeys(("[", "{"), "use round brackets, and call each state by its name"),
    "and": "give each inequality as an entry of the list",
    "&": "write `and` in a condition, and give a set's inequalities as a list",
    "or": "give a union as a list of sets",
    "if": "in an inequality, put brackets round `a if c else b`",
    **dict.fromkeys(("?", ":"), "a conditional is written `a if c else b`"),
    "|": "write abs(...), or `or`",
    ".": "write a function without its module, as in sin(x), and * / ** without a dot",
}
_SPELLED_OUT: Final = {"log1p": "log(1 + x)", "expm1": "exp(x) - 1"}
_COUNTS: Final = {1: "one argument", 2: "two arguments", 3: "three arguments"}


def is_name(text: str) -> bool:
    return bool(re.fullmatch(_NAME % marks(text), text))


def suggestion(typed: str, known: Iterable[str]) -> str:
    """Offer the nearest of the known names, or else list them."""
    names = list(known)
    lowered = {_folded(name): name for name in reversed(names)}
    wanted = _folded("pi" if typed == "π" else typed)
    if wanted != "pi":
        lowered.pop("pi", None)  # A missing phi or psi is not the constant.
    if nearest := get_close_matches(wanted, lowered, 1, 0.5):
        return f"did you mean `{lowered[nearest[0]][:60]}`?"
    listed = ", ".join(name[:60] for name in names[:20])
    return f"expected one of {listed}{', ...' * (len(names) > 20)}"


def _instead_of(function: str) -> str:
    """Offer only the same function. One that is spelled alike, as sin is to asin, is another."""
    name = _folded(function)
    if name in _SPELLED_OUT:
        return f"write {_SPELLED_OUT[name]}"
    if (same := lookup(name)) is not None and same.name in FUNCTIONS:
        own = name if name in FUNCTIONS else same.name
        return f"did you mean `{own}`?" + " It is to the base e." * (own == "log")
    return f"the functions are {', '.join([*FUNCTIONS, Interp.name])}"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name[:60]).lower()


class Parser:
    """Adds one text to a builder. `barred` says of other names why they cannot be used here.

    Their keys, and those of the `networks` that it may call, are spelled as by `canonical`.
    """

    def __init__(
        self,
        text: str,
        builder: Builder,
        names: Mapping[str, int],
        barred: Mapping[str, str],
        networks: Mapping[str, Graph],
    ) -> None:
        self._networks = networks
        limits.check_limit(len(text), limits.EXPRESSION, "characters in an expression")
        self._text, self._builder, self._names, self._barred = text, builder, names, barred
        self._tokens = re.finditer(_TOKEN % marks(text), text.translate(_PASTED))
        self._next, self._depth = next(self._tokens), 0

    def expression(self) -> int:
        value = self._conditional()
        self._expect("", "an operator or the end")
        return value

    def inequalities(self) -> list[int]:
        """Return the lesser side minus the greater, for each comparison of a chain."""
        left, excesses = self._sum(), []
        while self._next[0] in (*_AT_MOST, *_AT_LEAST, "=="):
            sign, right = self._take(), self._sum()
            with self._at(sign):
                if sign[0] not in _AT_LEAST:
                    excesses.append(self._builder.apply(SUBTRACT, left, right))
                if sign[0] not in _AT_MOST:
                    excesses.append(self._builder.apply(SUBTRACT, right, left))
            left = right
        if not excesses:
            self._unexpected("<= or >=")
        self._expect("", "an operator or the end")
        return excesses

    def _conditional(self) -> int:
        """A chain of `else` is read in a loop, so that it may be long."""
        cases, value = [], self._either()
        while self._next[0] == "if":
            cases.append((self._take(), self._either(), value))
            self._expect("else", "an operator or `else`")
            value = self._either()
        for token, condition, yes in reversed(cases):
            with self._at(token):
                value = conditions.chosen(self._builder, condition, yes, value)
        return value

    def _either(self) -> int:
        value, terms = self._comparison(), []
        while self._next[0] in ("and", "or"):
            word, right = self._take(), self._comparison()
            if word[0] == "or":
                terms.append((word, value))
                value = right
                continue
            with self._at(word):
                value = conditions.both(self._builder, value, right)
        for word, left in reversed(terms):
            with self._at(word):
                value = conditions.either(self._builder, left, value)
        return value

    def _comparison(self) -> int:
        """Read any `not`, and then a sum or a chain of comparisons."""
        words = []
        while self._next[0] == "not" and "not" not in self._names:
            words.append(self._take())
        left = value = self._sum()
        first = True
        while self._next[0] in _COMPARISONS:
            sign, right = self._take(), self._sum()
            with self._at(sign):
                holds = conditions.compared(self._builder, _COMPARISONS[sign[0]], left, right)
                value = holds if first else conditions.both(self._builder, value, holds)
            left, first = right, False
        for word in reversed(words):
            with self._at(word):
                value = conditions.negated(self._builder, value)
        return value

    def _sum(self) -> int:
        return self._chain(("+", "-"), lambda: self._chain(("*", "/", "//", "%"), self._factor))

    def _chain(self, signs: tuple[str, ...], operand: Callable[[], int]) -> int:
        value = operand()
        while self._next[0] in signs:
            sign, right = self._take(), operand()
            with self._at(sign):
                value = self._builder.apply(SIGNS[sign[0]], value, right)
        return value

    def _factor(self) -> int:
        """Every kind of nesting passes through here."""
        with self._at(self._next):
            limits.check_limit(self._depth, limits.NESTING, "levels of nesting")
        self._depth += 1
        if self._next[0] in ("+", "-"):
            sign, value = self._take(), self._factor()
            if sign[0] == "-":
                value = self._builder.apply(NEGATE, value)
        else:
            value = self._atom()
            if self._next[0] == "**":
                sign, exponent = self._take(), self._factor()
                with self._at(sign):
                    value = self._builder.apply(SIGNS[sign[0]], value, exponent)
        self._depth -= 1
        return value

    def _atom(self) -> int:
        if self._next.lastgroup not in ("number", "name"):
            self._expect("(", "a number, a name or (")
            value = self._conditional()
            self._expect(")", "an operator or )")
            return value
        token = self._take()
        if token.lastgroup == "name":
            return self._call(token) if self._next[0] == "(" else self._name(token)
        with self._at(token):
            return self._builder.constant(float(token[0]))

    def _name(self, token: re.Match[str]) -> int:
        name = canonical(token[0])
        if name not in self._names:
            self._unknown(token)
        return self._names[name]

    def _unknown(self, token: re.Match[str]) -> NoReturn:
        name = canonical(token[0])
        if name in self._barred:
            self._fail(token, f"`{name[:60]}` {self._barred[name]}")
        if name in FUNCTIONS or name in self._networks:
            self._fail(token, f"`{name}` is a function; write {name}(...)")
        advice = suggestion(name, self._names)
        if self._next[0] == ".":
            advice = _HINTS["."]
        elif name[-1] in "²³⁴":
            advice = _HINTS["^"]
        elif name in ("t", "time"):
            advice = f"for the time, add a state that counts it; else {advice}"
        self._fail(token, f"unknown name `{name[:60]}`; {advice}")

    def _call(self, token: re.Match[str]) -> int:
        name = canonical(token[0])
        if name == Interp.name:
            return self._table(token)
        if name in self._networks:
            return self._network(token)
        if name not in FUNCTIONS:
            advice = "a product needs its *" if name in self._names else _instead_of(name)
            if self._networks and name not in self._names:
                advice = f"the networks are {', '.join(self._networks)[:200]}; else {advice}"
            self._fail(token, f"unknown function `{name[:60]}`; {advice}")
        if len(arguments := self._arguments()) != FUNCTIONS[name].arity:
            wanted = _COUNTS[FUNCTIONS[name].arity]
            self._fail(token, f"`{name}` takes {wanted}, and has {len(arguments)}")
        with self._at(token):
            return self._builder.apply(FUNCTIONS[name], *arguments)

    def _arguments(self) -> list[int]:
        arguments: list[int] = []
        while not arguments or self._next[0] == ",":
            self._take()
            arguments.append(self._conditional())
        self._expect(")", "an operator, a comma or )")
        return arguments

    def _network(self, token: re.Match[str]) -> int:
        graph, name = self._networks[canonical(token[0])], token[0][:60]
        if (count := len(arguments := self._arguments())) != graph.n_inputs:
            wanted = _COUNTS.get(graph.n_inputs, f"{graph.n_inputs} arguments")
            self._fail(token, f"`{name}` takes {wanted}, one for each input, and has {count}")
        index: float | None = 0
        if self._next[0] == "[":
            bracket, index = self._take(), self._builder.number(self._sum())
            if index is None or index % 1 or not -graph.n_outputs <= index < graph.n_outputs:
                last = graph.n_outputs - 1
                self._fail(bracket, f"`{name}` has no such output; expected 0 to {last}")
            self._expect("]", "]")
        elif graph.n_outputs > 1:
            count = graph.n_outputs
            self._fail(token, f"`{name}` has {count} outputs; choose one, as in {name}(...)[0]")
        with self._at(token):
            output = int(index or 0) % graph.n_outputs
            return self._builder.apply(Call(graph, output), *arguments)

    def _table(self, token: re.Match[str]) -> int:
        self._take()
        argument, points, values = self._conditional(), self._constants(), self._constants()
        self._expect(")", ")")
        with self._at(token):
            return self._builder.apply(Interp(points, values), argument)

    def _constants(self) -> tuple[float, ...]:
        """Read a comma, and then a list in square brackets."""
        self._expect(",", "a comma, as in interp(x, [0, 1], [0, 5])")
        self._expect("[", "a list, as in interp(x, [0, 1], [0, 5])")
        numbers: list[float] = []
        while self._next[0] != "]":
            start = self._next
            if (number := self._builder.number(self._sum())) is None:
                self._fail(start, "an entry of the table varies; expected a constant")
            numbers.append(number)
            if self._next[0] != "]":
                self._expect(",", "an operator, a comma or ]")
        self._take()
        return tuple(numbers)

    def _take(self) -> re.Match[str]:
        token, self._next = self._next, next(self._tokens, self._next)
        return token

    def _expect(self, sign: str, wanted: str) -> None:
        if self._next[0] != sign:
            self._unexpected(wanted)
        self._take()

    def _unexpected(self, wanted: str) -> NoReturn:
        word = self._next[0]
        hint = _HINTS.get(word)
        if hint is None and (word == "(" or self._next.lastgroup in ("number", "name")):
            hint = "a product needs its *"
        found = f"`{word[:60]}`" if word else "the end"
        self._fail(self._next, f"found {found}; expected {wanted}{f' ({hint})' if hint else ''}")

    @contextmanager
    def _at(self, token: re.Match[str]) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._fail(token, str(error), type(error))

    def _fail(
        self, token: re.Match[str], cause: str, kind: type[InputError] = InputError
    ) -> NoReturn:
        at, text = token.start(), self._text
        first, last = max(0, at - 40), at + 40
        shown = f"{'...' * (first > 0)}{text[first:last]}{'...' * (last < len(text))}"
        message = f'at character {at + 1} of "{" ".join(shown.split())}": {cause}'
        raise kind("".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)) from None
