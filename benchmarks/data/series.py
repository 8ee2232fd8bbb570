"""The paper's two time series, or a user's own."""

from .source import DataSource
from .table import read_series

URL = "https://raw.githubusercontent.com/jbrownlee/Datasets/master/"
LENGTHS = {"airline-passengers": 144, "shampoo": 36}


def series(source: DataSource, name: str) -> list[float]:
    relative = f"series/{name}.csv"
    with source.reading(f"The series {name}", f"{relative} (from {URL}{name}.csv)"):
        values = read_series(source.file(relative, f"{URL}{name}.csv"))
        if len(values) != LENGTHS[name]:
            raise ValueError(f"{len(values)} values instead of {LENGTHS[name]}")
        return values
