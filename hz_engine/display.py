"""How Jupyter shows sets and results: as tables of what is known already, with no solver."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Final, NamedTuple

import numpy as np

#: A longer table shows its first and its last rows, and a wider one its first columns.
_ROWS: Final = 20
_COLUMNS: Final = 16


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


class Displayed:
    """A value with a table of facts. Those of a dataclass are its public fields."""

    __slots__ = ()

    def _facts(self) -> dict[str, Any]:
        names = (each.name for each in dataclasses.fields(self))  # type: ignore[arg-type]
        return {name: getattr(self, name) for name in names if not name.startswith("_")}

    def _repr_html_(self) -> str:
        facts = [(name, value) for name, value in self._facts().items() if value is not None]
        rows = (_row([name.replace("_", " ")], [value]) for name, value in facts)
        return _table(f"<caption><b>{type(self).__name__}</b></caption>", rows)


def _table(head: str, rows: Iterable[str]) -> str:
    # These classes keep MathJax from reading a name with dollar signs as a formula.
    return f'<table class="tex2jax_ignore mathjax_ignore">{head}{"".join(rows)}</table>'


def _row(headings: Sequence[object], values: Sequence[object]) -> str:
    cells = [f"<th>{_shown(each)}</th>" for each in _narrowed(headings)]
    cells += [f'<td style="text-align: left">{_shown(each)}</td>' for each in _narrowed(values)]
    return f"<tr>{''.join(cells)}</tr>"


def _narrowed(cells: Sequence[object]) -> Sequence[object]:
    return cells if len(cells) <= _COLUMNS else [*cells[: _COLUMNS - 1], "…"]


def _shown(value: object) -> str:
    import html

    if isinstance(value, Displayed):
        return value._repr_html_()
    if isinstance(value, Table):
        rows, half = value.rows, _ROWS // 2
        if len(rows) > _ROWS:
            rows = [*rows[:half], ["⋮"], *rows[-half:]]
        return _table(_row(value.header, []), (_row([], row) for row in rows))
    if isinstance(value, np.ndarray):
        shape = " × ".join(map(str, value.shape))
        value = np.array2string(value, threshold=24) if value.ndim < 2 else f"{shape} numbers"
    return html.escape(str(value)).replace("$", "<span>$</span>")
