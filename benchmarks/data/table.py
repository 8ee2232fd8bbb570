"""Reads one column of numbers from a CSV file, as people and spreadsheets save it."""

import csv
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from .. import BenchmarkError
from .dates import is_newest_first
from .spreadsheet import MISSING, SPACED, Row, counts, read_text, rows_of

UNIT = re.compile(r"[$€£¥₹%]")
NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
SUMMARY = re.compile(r"(grand |sub)?totals?\b|sum(me)?\b|gesamt|average\b|mean\b", re.IGNORECASE)
TIME = re.compile(
    r"t|id|index|no\.?|date|datum|time(stamp)?|year|jahr|quarter|month|monat|week|day|period|step",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Column:
    """A column of numbers, with the labels of its rows if another column has those."""

    name: str
    values: list[float]
    times: list[str] | None


def read_series(path: Path, column: str | None = None) -> list[float]:
    return read_column(path, column).values


def read_column(path: Path, column: str | None = None) -> Column:
    """Read `column`, or the only column of numbers that does not count the time.

    Titles, blank rows and footers are skipped. Anything that would need a guess is an error.
    """
    try:
        rows, delimiter = rows_of(read_text(path))
        name, cells, times = _cells(rows, column)
        if not delimiter:
            _check_no_gap([line for line, _ in cells])
        values = _numbers(cells, delimiter)
        if times and is_newest_first(times):
            return Column(name, values[::-1], times[::-1])
        return Column(name, values, times)
    except (OSError, ValueError, csv.Error) as error:
        raise BenchmarkError(f"{path}: {error}") from error


def _bare(cell: str) -> str:
    """Without a currency or percent sign, or spaces between thousands."""
    cell = re.sub(rf"^([+-]?){UNIT.pattern} ?| ?{UNIT.pattern}$", r"\1", cell, count=1)
    return re.sub("[ '’]", "", cell) if SPACED.fullmatch(cell) else cell


def _is_numeric(cell: str) -> bool:
    return NUMERIC.fullmatch(_bare(cell)) is not None


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _form(label: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", label))


def _check_no_gap(lines: list[int]) -> None:
    """A spreadsheet saves an empty cell of a lone column as an empty line."""
    gaps = [a + 1 for a, b in zip(lines, lines[1:], strict=False) if b > a + 1]
    if 0 < len(gaps) < len(lines) - 1:
        raise ValueError(f"line {gaps[0]} is empty, and may be a missing value. Fill or remove it.")


def _cells(
    rows: list[Row], column: str | None
) -> tuple[str, list[tuple[int, str]], list[str] | None]:
    found = Counter(i for _, cells in rows for i, cell in enumerate(cells) if _is_numeric(cell))
    columns = sorted(i for i, count in found.items() if count > max(found.values()) / 2)
    if not columns:
        raise ValueError("no column of plain numbers. Give one, without units.")
    first, last = _extent(rows, columns)
    header, width = rows[first - 1][1] if first else [], 1 + max(columns)
    if len(header) == 1 and width > 1 and columns[0] == 0:
        raise ValueError(
            f"line {rows[first][0]} has {width} numbers under the one heading {header[0]!r}. "
            "Name each column or, if the commas are decimal commas, change them to points."
        )
    body = [(line, cells) for line, cells in rows[first : last + 1] if cells != header]
    usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    for line, cells in body:
        if any(cells[len(header) if len(header) >= max(2, width - 1) else usual :]):
            raise ValueError(f"line {line} has too many cells: {cells}. Quote numbers with commas.")
        if SUMMARY.match(cells[0]):
            raise ValueError(f"line {line} is a {cells[0]!r} row among the data. Remove it.")
    index = _choose(columns, header, [cells for _, cells in body], column)
    name = _cell(header, index) or f"number {index + 1}"
    times = _times(header, [cells for _, cells in body], columns, index)
    return name, [(line, _cell(cells, index)) for line, cells in body], times


def _times(
    header: list[str], body: list[list[str]], numeric: list[int], chosen: int
) -> list[str] | None:
    """Return the label of each row, from the columns that count the time, if there are any."""
    columns = {i: [_cell(cells, i) for cells in body] for i in range(max(map(len, body)))}
    named = []
    distinct = []
    for index, cells in columns.items():
        if index == chosen or not all(cells):
            continue
        if TIME.fullmatch(_cell(header, index)):
            named.append(cells)
        if len(set(cells)) == len(cells) and (index not in numeric or _is_time(cells, index)):
            distinct.append((index in numeric, cells))
    if distinct:  # a date says more than a row's number
        return min(distinct, key=lambda pair: pair[0])[1]
    return [" ".join(parts) for parts in zip(*named, strict=True)] or None  # as in Year, Month


def _extent(rows: list[Row], columns: list[int]) -> tuple[int, int]:
    """The first and the last row of data, with or without their values."""
    full = [k for k, (_, c) in enumerate(rows) if all(_is_numeric(_cell(c, i)) for i in columns)]
    full = [k for k in full if not SUMMARY.match(rows[k][1][0])]
    if not full:
        raise ValueError(
            "no row has a number in every numeric column. Keep one series in the file."
        )
    if len(full) > 1 and not rows[full[0]][1][0] and rows[full[1]][1][0]:
        full = full[1:]  # pandas heads an unnamed series with ",0"
    full = _without_captions(rows, full)
    labels = {re.sub(r"\d+", "0", rows[k][1][0]) for k in full} - {""}
    forms = {_form(label) for label in labels}

    def is_data(cells: list[str]) -> bool:
        """Its label is like the others (a date), or its value is marked as missing."""
        marks = [cells[i] for i in columns if i < len(cells) and MISSING.fullmatch(cells[i])]
        marked = any(not re.fullmatch(r"[-–—.]{3,}|", mark) for mark in marks)  # not a rule
        alike = re.sub(r"\d+", "0", cells[0]) in labels or bool(marks) and _form(cells[0]) in forms
        return not SUMMARY.match(cells[0]) and (alike or marked or cells == [""])

    first, last = full[0], full[-1]
    while first > 0 and is_data(rows[first - 1][1]):
        first -= 1
    while last + 1 < len(rows) and is_data(rows[last + 1][1]):
        last += 1
    return first, last


def _without_captions(rows: list[Row], full: list[int]) -> list[int]:
    """A title or footer may hold a number too ("Sales, 2020"); its label is like no other."""
    forms = {k: _form(rows[k][1][0]) for k in full}
    inner = {forms[k] for k in full[1:-1]}
    for edge, neighbour in ((0, 1), (-1, -2)) if len(inner) == 1 else ():
        line, cells = rows[full[edge]]
        if forms[full[edge]] not in inner and not _is_numeric(cells[0]):
            if abs(full[edge] - full[neighbour]) == 1:
                raise ValueError(f"line {line}, {cells}, may be data or a note. Mend or remove it.")
            full = [k for k in full if k != full[edge]]
    return full


def _choose(
    columns: list[int], header: list[str], body: list[list[str]], column: str | None
) -> int:
    named = {header[i]: i for i in columns if i < len(header)}
    if column is not None:
        wanted = unicodedata.normalize("NFKC", column).strip().casefold()
        for name, index in named.items():
            if name.casefold() == wanted:
                return index
        raise ValueError(f"no numeric column is named {column!r}. Choose from {list(named)}.")
    values = {i: [_cell(cells, i) for cells in body] for i in range(max(map(len, body)))}
    unnamed = [i for i in columns if not TIME.fullmatch(_cell(header, i))]
    candidates = [i for i in unnamed if not _is_time(values[i], i)]
    others = [i for i in values if i not in columns and re.search(r"\d", "".join(values[i]))]
    if not candidates and (not unnamed and len(values) > 1 or others and others[-1] > columns[-1]):
        raise ValueError(
            "its only column of plain numbers seems to count the time. Take units and notes out "
            "of the series, or name that column with --column."
        )
    candidates = candidates or [i for i in unnamed if i > 0] or unnamed or columns
    if len(candidates) > 1 and not header:
        raise ValueError(
            "several columns hold numbers, or the commas are decimal commas. Add a row of "
            "headings, or change decimal commas to points."
        )
    if len(candidates) > 1:
        raise ValueError(f"several columns hold numbers: {list(named)}. Choose one with --column.")
    return candidates[0]


def _is_time(cells: list[str], index: int) -> bool:
    """It counts in equal steps or, in the first column, is a rising stamp such as 202001."""
    stamps = index == 0 and all(re.fullmatch(r"[12]\d{3}[\d.]*", cell) for cell in cells)
    return counts(cells) or stamps and len({*map(len, cells)}) == 1 and cells == sorted(cells)


def _numbers(cells: list[tuple[int, str]], delimiter: str) -> list[float]:
    """Read with a decimal point and with a decimal comma; the file must settle which."""
    units = {unit: line for line, cell in cells for unit in UNIT.findall(cell)}
    if len(units) > 1:
        raise ValueError(f"line {max(units.values())} has another unit: {list(units)}. Use one.")
    readings, failures = [], []
    for point, group in (".,", ",."):
        whole = rf"[1-9]\d{{0,2}}(\{group}\d{{3}})+|\d*"
        form = re.compile(rf"[+-]?(?=.?\d)({whole})(\{point}\d*)?([eE][+-]?\d+)?")
        values = []
        for line, cell in cells:
            plain = _bare(cell)
            fits = form.fullmatch(plain)
            values.append(float(plain.replace(group, "").replace(point, ".")) if fits else math.nan)
            if not math.isfinite(values[-1]):
                failures.append((line, cell))
                break
        else:
            readings.append(values)
    if not readings:
        line, cell = max(failures)
        raise ValueError(f"line {line} has {cell!r} where a number should be. Fill in or mend it.")
    # Where commas part the columns, a point is a decimal point.
    settled = delimiter == "," and not any("," in cell for _, cell in cells)
    if readings[0] != readings[-1] and not settled:
        line, cell = next(c for c, a, b in zip(cells, *readings, strict=True) if a != b)
        raise ValueError(
            f"{cell!r} on line {line} may have a decimal mark or a thousands separator. "
            "Save the numbers without separators, or with another count of decimals."
        )
    return readings[0]
