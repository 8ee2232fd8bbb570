"""The Cora citation graph with the Planetoid split."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

from .source import DataSource

PARTS = ("x", "tx", "allx", "y", "ty", "ally", "graph", "test.index")


def cora(source: DataSource) -> Any:
    from torch_geometric.datasets import Planetoid
    from torch_geometric.transforms import NormalizeFeatures

    def read(root: Path) -> Any:
        return Planetoid(str(root), "Cora", transform=NormalizeFeatures())[0]

    with source.reading("Cora", f"Cora/raw/ind.cora.{{{','.join(PARTS)}}}"):
        if source.download:
            return read(source.root)
        # Planetoid writes beside the raw files and downloads any that are missing: give it a copy.
        with tempfile.TemporaryDirectory() as scratch:
            raw = Path(scratch) / "Cora" / "raw"
            raw.mkdir(parents=True)
            for name in (f"ind.cora.{part}" for part in PARTS):
                shutil.copyfile(source.root / "Cora" / "raw" / name, raw / name)
            return read(Path(scratch))
