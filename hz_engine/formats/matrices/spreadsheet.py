"""A matrix in a CSV file, as spreadsheets and people write it. What could be two is refused."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hz_engine.errors import InputError
from hz_engine.formats.matrices.workspace import names
from hz_engine.formats.text import decode
from hz_engine.numerics.arrays import Floats
from hz_engine.spelling import canonical

_TYPED = str.maketrans(
    {**dict.fromkeys("\u00a0\u2009\u202f", " "), "\u2212": "-", "\u2019": "'"}
    | dict.fromkeys("\u200b\ufeff\x1a", "")
    | {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789+-."}  # Full-width forms.
)
#: What stands where a number failed. It is never a label or a comment.
_FAILED = re.compile(
    r"#(?:#+$|N/?[AV]\b|[\w/]+[!?])|Err:|[+-]?(?:nan?|n/a|null|none|true|false|pi)$", re.IGNORECASE
)
_WORD = re.compile(
    r"[^\w=\ufffd]*(?:1/)?(?:[^\W\d]|\ufffd)"
    r"|[\[(]?[%°$€£][\])]?$|[\[(][-1][\])]$"  # %, [°], [-] and (1) are units too.
)
#: What pandas writes above an index, also after it has read a file that had one.
_INDEX = ("", "index", "Unnamed: 0")
_QUOTED = re.compile(r'\s*"(?:[0-9]*"|[^\W\d])')
_INFINITE = re.compile(r"([+-]?)(?:inf|infinity|∞)", re.IGNORECASE)
#: For each decimal mark, a number whose thousands may be set apart.
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:0|[1-9]\d*|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


class _Row(NamedTuple):
    line: int
    cells: list[str]
    #: Whether it starts with a name in quotes, as R writes it, in a file whose numbers have none.
    quoted: bool = False


def read(
    content: bytes, name: str | None, orders: Sequence[Sequence[str]], *, any_rows: bool = False
) -> Floats:
    """Return the table of numbers, or the column or row that has the label `name`."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a workbook, not text; save the sheet as CSV")
    # Only a label can hold a byte that is not ASCII, so its code page does not matter.
    typed = canonical(decode(content, "replace")).translate(_TYPED).split("\n")
    lines = ["" if _is_comment(line.strip()) else line for line in typed]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        lines[0] = ""
    delimiter = declared[1] if declared else _delimiter(lines)
    header, rows = _table(_rows(lines, delimiter))
    used = [k for row in rows for k, cell in enumerate(row.cells) if cell]
    span = range(min(used), max(used) + 1)
    header = _aligned(header, rows, span)
    texts = [k for k in span if _is_text(header, rows, k, span)]
    if not (columns := [k for k in span if k not in texts]):
        raise InputError("the file holds no numbers")
    if not all(_cell(header, k) for k in columns):
        _check_first_row(rows, columns, any_rows=any_rows)
    # numpy writes its header as a comment.
    above = typed[rows[0].line - 2].strip() if rows[0].line > 1 else ""
    comment = above.lstrip("#% ").replace(delimiter, " ").split() if _is_comment(above) else []
    if len(headings := header.cells or comment) != len(columns):
        headings = [_cell(header, k) for k in columns]
    labels = [_cell(row, texts[0]) for row in rows] if texts else []
    if total := next((each for each in labels if re.match(r"(?i)(total|sum)\b", each)), None):
        raise InputError(f"the row {total[:40]!r} is no part of a matrix; remove it")
    name = name and canonical(name)
    for order in orders:
        # A label that picks one of the columns, or of the rows, makes their order idle.
        for what, given in (("columns", headings), ("rows", labels)):
            if name not in given:
                _check_order(what, given, order)
    if name is not None:
        if name not in labels:
            _check_headings(header, columns, span, delimiter)
        rows, columns = _labelled(name, header, labels, rows, columns)
    return _numbers(rows, columns, delimiter)


def _check_order(what: str, labels: list[str], order: Sequence[str]) -> None:
    given = [re.split(r"[(\[]", label)[0].strip().casefold() for label in labels]  # Less a unit.
    wanted = [canonical(name).casefold() for name in order]
    if given != wanted and sorted(given) == sorted(wanted):
        raise InputError(
            f"the {what} are {names(labels)}, and count in that order; expected {names(order)}, as"
            " in [plant]; reorder them, or remove the labels if their order is meant"
        )


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "%", "//", "```")) and not _FAILED.match(line)


def _is_label(cell: str) -> bool:
    """A label is a unit, or has a letter before any digit; 1/2, $5 and 3 m are failed numbers."""
    return bool(_WORD.match(cell)) and not _FAILED.match(cell) and not _INFINITE.fullmatch(cell)


def _delimiter(lines: list[str]) -> str:
    """Go by the last line of numbers, since a title may hold any sign."""
    numeric = (line for line in reversed(lines) if re.search(r"(?<![\w.])\.?\d|(?i:\binf)", line))
    plain = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in numeric]
    line = next((each for each in plain if not re.search(r"[^\W\d]{4}", each)), "".join(plain[:1]))
    line = re.sub(r",\s+", ",", line) if ";" not in line else line
    if "," in line and "\t" not in line.strip():
        line = line.strip()
    return next((sign for sign in ";\t|, " if sign in line), ",")


def _rows(lines: list[str], delimiter: str) -> list[_Row]:
    reader = csv.reader(
        (f"{line.strip() if delimiter == ' ' else line}\n" for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
    )
    try:
        rows = [_Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not CSV: {error}") from None
    if sum(line.count('"') for line in lines) % 2 and any("\n" in each for each in rows[-1].cells):
        raise InputError("a quotation mark is never closed")
    rows = [row for row in rows if any(row.cells)]
    if rows and lines[rows[-1].line - 1].rstrip().endswith('"'):
        return rows
    return [row._replace(quoted=bool(_QUOTED.match(lines[row.line - 1]))) for row in rows]


def _table(rows: list[_Row]) -> tuple[_Row, list[_Row]]:
    """Return the header, and the rows of numbers without the titles above and the notes below."""
    numeric = [k for k, row in enumerate(rows) if not all(map(_is_label, filter(None, row.cells)))]
    if not numeric:
        raise InputError("the file holds no numbers")
    first, end = numeric[0], numeric[-1] + 1
    # Text right below the numbers may be one of them, mistyped.
    if end < len(rows) and rows[end].line == rows[end - 1].line + 1:
        end += 1
    top, below = rows[first], rows[first + 1 : end]
    # pandas and R may number the columns, and leave the corner empty if they name the rows too.
    cells = top.cells[: _width(top)]
    counted = [["", *each] for each in _counts(len(cells) - 1)]
    if below and cells in counted[: 1 + top.quoted] and below[0].cells[0]:
        return top, below
    # A title has fewer cells than the header, and the units come below it.
    header = max(rows[:first], key=lambda row: sum(map(bool, row.cells)), default=_Row(0, []))
    return header, rows[first:end]


def _counts(length: int) -> list[list[str]]:
    return [[str(start + k) for k in range(length)] for start in (0, 1)]


def _aligned(header: _Row, rows: list[_Row], span: range) -> _Row:
    """R's write.table has no cell above the names of the rows."""
    if all(row.quoted for row in rows) and all(header.cells) and len(header.cells) == span[-1] > 0:
        return header._replace(cells=["", *header.cells])
    return header


def _check_first_row(rows: list[_Row], columns: list[int], *, any_rows: bool) -> None:
    """Refuse a first row that may number the columns, most readily where any count would fit."""
    top, *below = ([_cell(row, k) for k in columns] for row in rows)
    if not below or not all(re.fullmatch(r"[0-9]{1,4}", cell) for cell in top):
        return
    as_pandas, numbers = top == _counts(len(top))[0], [*map(int, top)]
    stands_out = len(top) > 1 and not any(
        re.fullmatch(r"[+-]?[0-9]+", cell) for row in below for cell in row
    )
    if any_rows:
        doubtful = as_pandas or (stands_out and numbers == sorted(set(numbers)))
    else:
        doubtful = as_pandas and stands_out and len(below) >= len(top)
    if doubtful or (rows[0].quoted and not columns[0] and not rows[1].quoted):
        raise InputError(
            f"line {rows[0].line} may be the numbers of the columns; remove it (in pandas, "
            f"header=False), or write it as {', '.join(f'{k}.0' for k in numbers[:9])} if it is a "
            "row of the matrix"
        )


def _check_headings(header: _Row, columns: list[int], span: range, delimiter: str) -> None:
    """A label picks a column only if the headings cannot have slipped sideways."""
    count = _width(header)
    if 0 < count <= columns[-1] or (delimiter == " " and count > span.stop):
        raise InputError(
            f"line {header.line} has {count} headings for {span.stop} columns; give each column "
            "one, that of an index too"
        )


def _width(row: _Row) -> int:
    return max((k + 1 for k, cell in enumerate(row.cells) if cell), default=0)


def _cell(row: _Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _is_text(header: _Row, rows: list[_Row], column: int, span: range) -> bool:
    """Say whether a column names the rows, remarks on them, or counts them under no heading."""
    cells = [_cell(row, column) for row in rows]
    heading = _cell(header, column)
    if column != span[0] or len(span) == 1:
        return bool(heading) and any(cells) and all(map(_is_label, filter(None, cells)))
    is_index = heading in _INDEX and all(_cell(header, k) for k in span[1:])
    # R quotes the names of the rows, which need not count.
    counts = cells in _counts(len(rows)) or all(row.quoted for row in rows)
    return all(map(_is_label, cells)) or (is_index and counts)


def _labelled(
    name: str, header: _Row, labels: list[str], rows: list[_Row], columns: list[int]
) -> tuple[list[_Row], list[int]]:
    found = [(rows, [k]) for k in columns if _cell(header, k) == name]
    found += [([rows[k]], columns) for k, label in enumerate(labels) if label == name]
    if len(found) != 1:
        known = [*filter(None, (_cell(header, k) for k in columns)), *labels]
        raise InputError(
            f"{len(found)} columns or rows have the label {name!r}, among {names(known)}; "
            "expected one, or leave out `name` for the whole table"
        )
    return found[0]


def _numbers(rows: list[_Row], columns: list[int], delimiter: str) -> Floats:
    # One file has one decimal mark. Each reading goes on until a cell rules it out.
    readings: dict[str, list[float]] = {".": [], ",": []}
    doubt = ""
    for row in rows:
        for k in columns:
            cell = _cell(row, k)
            values = {mark: x for mark in readings if (x := _number(cell, mark)) is not None}
            if not values:
                place = f"line {row.line}, column {k + 1}"
                raise InputError(f"{place} {_fault(cell, delimiter)}")
            if len(set(values.values())) > 1 and ("," in cell or delimiter == ";"):
                doubt = doubt or (
                    f"line {row.line}, column {k + 1} is {cell!r}, which may be "
                    f"{values['.']:.10g} or {values[',']:.10g}"
                )
            readings = {mark: readings[mark] for mark in values}
            for mark, value in values.items():
                readings[mark].append(value)
    if doubt and len(readings) > 1:
        raise InputError(f"{doubt}; show another decimal place, and no thousands separator")
    return np.reshape(next(iter(readings.values())), (len(rows), len(columns)))


def _number(cell: str, mark: str) -> float | None:
    if found := _NUMBERS[mark].fullmatch(cell):
        value = float((cell.replace(found[1], "") if found[1] else cell).replace(",", "."))
        return value if abs(value) < np.inf else None
    return float(f"{found[1]}inf") if (found := _INFINITE.fullmatch(cell)) else None


def _fault(cell: str, delimiter: str) -> str:
    comma = "; with decimal commas, separate the cells with semicolons, or start with a line sep=;"
    if not cell:
        return "is empty; expected a number in every cell, 0 too" + comma * (delimiter == ",")
    if any(_number(cell, mark) is not None for mark in _NUMBERS):
        return f"is {cell[:40]!r}, but the cells before it have another decimal mark; use one"
    is_fraction = delimiter == "," and cell.isdigit()
    return f"is {cell[:40]!r}; expected a plain number, such as -0.5 or 1e-3" + comma * is_fraction
