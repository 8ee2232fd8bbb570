"""Reads one column of numbers from a CSV file, as people and spreadsheets save it."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from pathlib import Path

from benchmarks import BenchmarkError

Row = tuple[int, list[str]]  # line number and cells

DELIMITERS = "\t;|,"
GROUPING = re.compile(r"(?<=\d)[ '’](?=\d{3}\b)")
NUMERIC = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
SUMMARY = re.compile(r"(grand |sub)?totals?\b|sum(me)?\b|gesamt|average\b|mean\b", re.IGNORECASE)


def read_series(path: Path, column: str | None = None) -> list[float]:
    """The numbers under the heading `column`, or in the only column that is not the first.

    Titles, blank rows and footers are skipped. Anything that would need a guess is an error.
    """
    try:
        rows = _rows(_decode(path.read_bytes()))
        return _numbers(_cells(rows, column))
    except (OSError, ValueError, csv.Error) as error:
        raise BenchmarkError(f"{path}: {error}") from error


def _decode(raw: bytes) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook. Save it as CSV.")
    if raw.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        encoding = "utf-32"
    elif raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-16"
    elif raw.count(0) > len(raw) // 4:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"  # digits are the same in every legacy code page
    text = unicodedata.normalize("NFKC", raw.decode(encoding, errors="replace"))
    return re.sub("[\ufeff\u200b\x1a]", "", text).replace("−", "-")


def _rows(text: str) -> list[Row]:
    """The rows that are not blank, split at the first delimiter that most of them have."""
    for delimiter in DELIMITERS:
        reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        rows = [(line, cells) for line, cells in rows if any(cells) and cells[0][:1] != "#"]
        if sum(len(cells) > 1 for _, cells in rows) > len(rows) / 2:
            break
    return rows


def _is_numeric(cell: str) -> bool:
    return NUMERIC.fullmatch(GROUPING.sub("", cell)) is not None


def _cells(rows: list[Row], column: str | None) -> list[tuple[int, str]]:
    counts = Counter(i for _, cells in rows for i, cell in enumerate(cells) if _is_numeric(cell))
    columns = sorted(i for i, count in counts.items() if count > max(counts.values()) / 2)
    if not columns:
        raise ValueError("no column of plain numbers. Give one, without units or currency signs.")
    width = 1 + max(columns)

    def cell(cells: list[str], index: int) -> str:
        return cells[index] if index < len(cells) else ""

    full = [k for k, (_, c) in enumerate(rows) if all(_is_numeric(cell(c, i)) for i in columns)]
    full = [k for k in full if not SUMMARY.match(rows[k][1][0])]
    if not full:
        raise ValueError(
            "no row has a number in every numeric column. Keep one series in the file."
        )
    full = _without_captions(rows, full)
    first, last = full[0], full[-1]
    # A neighbouring row whose label has the form of the others (a date) is data with a bad value.
    forms = {re.sub(r"\d+", "0", rows[k][1][0]) for k in full}
    while first > 0 and re.sub(r"\d+", "0", rows[first - 1][1][0]) in forms - {""}:
        first -= 1
    while last + 1 < len(rows) and re.sub(r"\d+", "0", rows[last + 1][1][0]) in forms - {""}:
        last += 1
    header = rows[first - 1][1] if first else []
    if len(header) == 1 and width > 1 and columns[0] == 0:
        raise ValueError(
            f"line {rows[first][0]} has {width} numbers under the one heading {header[0]!r}. "
            "Name each column or, if the commas are decimal commas, change them to points."
        )
    index = _choose(columns, header, column)
    body = [(line, cells) for line, cells in rows[first : last + 1] if cells != header]
    usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    for line, cells in body:
        if any(cells[len(header) if len(header) >= max(2, width - 1) else usual :]):
            raise ValueError(f"line {line} has too many cells: {cells}. Quote numbers with commas.")
        if SUMMARY.match(cells[0]):
            raise ValueError(f"line {line} is a {cells[0]!r} row among the data. Remove it.")
    return [(line, cell(cells, index)) for line, cells in body]


def _without_captions(rows: list[Row], full: list[int]) -> list[int]:
    """A title or footer may hold a number too ("Sales, 2020"); its label is like no other."""
    forms = {k: re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", rows[k][1][0])) for k in full}
    inner = {forms[k] for k in full[1:-1]}
    for edge, neighbour in ((0, 1), (-1, -2)) if len(inner) == 1 else ():
        line, cells = rows[full[edge]]
        if forms[full[edge]] not in inner and not _is_numeric(cells[0]):
            if abs(full[edge] - full[neighbour]) == 1:
                raise ValueError(f"line {line}, {cells}, may be data or a note. Mend or remove it.")
            full = [k for k in full if k != full[edge]]
    return full


def _choose(columns: list[int], header: list[str], column: str | None) -> int:
    named = {header[i]: i for i in columns if i < len(header)}
    if column is not None:
        wanted = unicodedata.normalize("NFKC", column).strip().casefold()
        for name, index in named.items():
            if name.casefold() == wanted:
                return index
        raise ValueError(f"no numeric column is named {column!r}. Choose from {list(named)}.")
    candidates = [i for i in columns if i > 0] or columns  # the first column counts the time
    if len(candidates) > 1:
        raise ValueError(f"several columns hold numbers: {list(named)}. Choose one with --column.")
    return candidates[0]


def _numbers(cells: list[tuple[int, str]]) -> list[float]:
    """Read with a decimal point and with a decimal comma; the column must settle which."""
    readings, failures = [], []
    for point, group in (".,", ",."):
        whole = rf"[1-9]\d{{0,2}}(\{group}\d{{3}})+|\d*"
        form = re.compile(rf"[+-]?(?=.?\d)({whole})(\{point}\d*)?([eE][+-]?\d+)?")
        values = []
        for line, cell in cells:
            plain = GROUPING.sub("", cell)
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
    # Points with three decimals throughout are how programs write numbers; all else is ambiguous.
    if readings[0] != readings[-1] and not all("." in cell for _, cell in cells):
        line, cell = next(c for c, a, b in zip(cells, *readings, strict=True) if a != b)
        raise ValueError(
            f"{cell!r} on line {line} may have a decimal mark or a thousands separator. "
            "Save the numbers without separators, or with another count of decimals."
        )
    return readings[0]
