import re
import zipfile

import pytest

from benchmarks import BenchmarkError
from benchmarks.data.table import read_series

VALUES = [266.5, 145.9, 1183.1, 119.0, 180.3, 168.5]
CLEAN = "Month,Sales\n" + "".join(f"2020-0{i},{v}\n" for i, v in enumerate(VALUES, 1))
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN.encode(),
    "BOM and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": EUROPEAN.encode(),
    "thousands": EUROPEAN.replace("1183", "1.183").replace("Sales", "Umsätze").encode("cp1252"),
    "title": ("Sales, 2020\n\n" + CLEAN).encode(),
    "blank rows": CLEAN.replace("\n", "\n,\n\n").encode(),
    "footer": (CLEAN + "Total,2063.3\n\nSource: the shop's books\n").encode(),
    "currency": re.sub(r",(?=\d)", ",€", CLEAN).encode("cp1252"),
    "percent": re.sub(r"(?<=\d)\n", " %\n", CLEAN).encode(),
    "years last": (
        "Sales,Jahr\n" + "".join(f"{v},{y}\n" for y, v in enumerate(VALUES, 1990))
    ).encode(),
    "spaces": CLEAN.replace(",", " ").encode(),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ",").encode(),
    "aligned": CLEAN.replace(",", "     ").replace("Month", "The month").encode(),
    "pandas": CLEAN.replace("Month,Sales", ",0").encode(),
    "one bare column": "\n".join(map(str, VALUES)).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_reads_as_the_clean_file(form, tmp_path):
    (path := tmp_path / "series.csv").write_bytes(SAVED[form])
    assert read_series(path) == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("119.0", "n/a"), "line 5 has 'n/a'"),
        (CLEAN.replace("168.5", ""), "line 7 has ''"),
        (CLEAN.replace("1183.1", "1,183.1"), "line 4 has too many cells"),
        ("t;x\n1;1,234\n2;5,678\n", "decimal mark or a thousands separator"),
        ("t,a,b\n1,2,3\n2,4,5\n", "--column"),
        (CLEAN + "Source: our books, 2021\n", "line 8.*data or a note"),
        ("Sales\n1.5\n2.5\n#N/A\n", "line 4 has '#N/A'"),
        ("Sales\nNA\n1.5\n2.5\n", "line 2 has 'NA'"),
        ("Sales\n1.5\n\n2.5\n3.5\n", "line 3 is empty"),
        ("Month,Sales\nJan,1.5\nFeb,2.5\nMar,\n", "line 4 has ''"),
        ("Year,Mass\n2001,5 kg\n2002,7 kg\n", "count the time"),
        ("t,x\n1,$5\n2,€7\n", "another unit"),
        ("266,5\n145,9\n183,1\n", "decimal commas"),
        ("t;x\n1;1.200\n2;1.350\n", "thousands separator"),
        ("1 266.5\n2 145.9\n3 183.1\n", "spaces"),
        ("", "no column"),
    ],
)
def test_what_would_need_a_guess_is_named(text, message, tmp_path):
    (path := tmp_path / "series.csv").write_text(text)
    with pytest.raises(BenchmarkError, match=message):
        read_series(path)


def test_a_column_is_chosen_by_its_heading(tmp_path):
    (path := tmp_path / "series.csv").write_text("t,a,b\n1,2,3\n2,4,5\n")
    assert read_series(path, "B") == [3, 5]


def test_a_workbook_is_named(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "series.xlsx", "w", zipfile.ZIP_DEFLATED) as workbook:
        workbook.writestr("xl/worksheets/sheet1.xml", CLEAN)
    with pytest.raises(BenchmarkError, match="workbook"):
        read_series(path)
