"""The folder that data is read from, and the cache that decoded data is written to."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import torch
from filelock import FileLock

from .. import BenchmarkError


@dataclass(frozen=True)
class DataSource:
    """With a `directory`, data is read from it and never downloaded; it may be read-only."""

    directory: Path | None = None

    @property
    def cache(self) -> Path:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        path = Path(home) / "nltgcr-torch"
        path.mkdir(parents=True, exist_ok=True)
        return path

    @property
    def download(self) -> bool:
        return self.directory is None

    @property
    def root(self) -> Path:
        return self.cache if self.directory is None else self.directory

    def file(self, relative: str, url: str) -> Path:
        """A file that exists, downloaded if need be. Call it while `reading`."""
        path = self.root / relative
        if self.download and not path.exists():
            path.parent.mkdir(exist_ok=True)
            torch.hub.download_url_to_file(url, str(path))
        path.stat()
        return path

    @contextmanager
    def reading(self, name: str, layout: str) -> Iterator[None]:
        """Turn whatever a third-party reader raises into a message that says what to put where.

        Processes take turns here when they may download, or one would read another's half a file.
        """
        try:
            with FileLock(self.cache / "download.lock") if self.download else nullcontext():
                yield
        except (BenchmarkError, ImportError):
            raise
        except Exception as error:
            if self.download:
                problem = f"could not be downloaded into {self.root}"
                remedy = f"Go online, or pass --data-dir DIR with {layout} in DIR."
            else:
                problem = f"is missing or damaged in {self.root}"
                remedy = f"Put {layout} there, or leave out --data-dir to download it."
            cause = f"{type(error).__name__}: {error}"
            raise BenchmarkError(f"{name} {problem} ({cause}). {remedy}") from error
