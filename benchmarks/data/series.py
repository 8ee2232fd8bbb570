"""The paper's two time series, or a user's own."""

from pathlib import Path

import torch

from benchmarks.data.source import DataSource
from benchmarks.data.table import read_series

URL = "https://raw.githubusercontent.com/jbrownlee/Datasets/master/"
LENGTHS = {"airline-passengers": 144, "shampoo": 36}


def series(source: DataSource, name: str) -> list[float]:
    relative = Path("series") / f"{name}.csv"
    path = source.root / relative
    with source.reading(f"The series {name}", f"{relative} (from {URL}{name}.csv)"):
        if source.download and not path.exists():
            path.parent.mkdir(exist_ok=True)
            torch.hub.download_url_to_file(f"{URL}{name}.csv", str(path), progress=False)
        path.stat()
        values = read_series(path)
        if len(values) != LENGTHS[name]:
            raise ValueError(f"{len(values)} values instead of {LENGTHS[name]}")
        return values
