"""The rows and cells of a text table, as people and spreadsheets save it."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

import charset_normalizer

Row = tuple[int, list[str]]  # line number and cells

MISSING = re.compile(
    r"#[A-Z/0]+[!?]?|n\.?/?a\.?|nan|null|none|nil|missing|[-–—?.:]*", re.IGNORECASE
)
SPACED = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")  # one number, in groups of three


def read_text(path: Path) -> str:
    """Return the file's text, with one spelling for each space, digit and minus sign."""
    text = charset_normalizer.from_path(path, cp_isolation=["utf_8", "utf_16", "cp1252"]).best()
    if text is None:
        raise ValueError("this is not text. If it is a workbook, save it as CSV.")
    plain = unicodedata.normalize("NFKC", str(text))
    return re.sub("[\ufeff\u200b\x1a]", "", plain).replace("−", "-")


def rows_of(text: str) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter that most of them have, or ""."""
    for delimiter in "\t;|,":
        rows = _split(text, delimiter)
        glued = _most(rows, lambda c: _two_numbers(c[0]))  # a decimal comma after a space
        if _most(rows, lambda cells: len(cells) > 1) and not (delimiter == "," and glued):
            return [(line, cells) for line, cells in rows if any(cells)], delimiter
    single = _split(text, "\0")
    if _most(single, lambda cells: SPACED.fullmatch(cells[0])):
        if counts([cells[0].split()[0] for _, cells in single if SPACED.fullmatch(cells[0])]):
            raise ValueError(
                "the spaces may part two columns, or the thousands of one number. Put commas "
                "between the columns."
            )
    elif _most(single, lambda cells: re.search(r"\w\s+\S{0,2}\d[\d.,eE+-]*%?$", cells[0])):
        aligned = _most(single, lambda cells: "  " in cells[0])
        gap = r"\s{2,}" if aligned else r"\s+"
        return [(line, re.split(gap, cells[0])) for line, cells in single if cells[0]], " "
    return single, ""


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader if cells]
    return [(n, cells) for n, cells in rows if cells[0][:1] != "#" or MISSING.fullmatch(cells[0])]


def _most(rows: list[Row], test: Callable[[list[str]], object]) -> bool:
    filled = [cells for _, cells in rows if any(cells)]
    return sum(bool(test(cells)) for cells in filled) > len(filled) / 2


def _two_numbers(cell: str) -> bool:
    return bool(re.fullmatch(r"[\d./-]+\s+-?\d+", cell)) and not SPACED.fullmatch(cell)


def counts(cells: list[str]) -> bool:
    """Whether these are whole numbers in equal steps, as years and row numbers are."""
    if len(cells) < 2 or not all(cell.isdecimal() for cell in cells):
        return False
    steps = {int(b) - int(a) for a, b in zip(cells, cells[1:], strict=False)}
    return len(steps) == 1 and steps != {0}
