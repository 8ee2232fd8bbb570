"""The paper's experiments and more: a command line, and `race` for a model of your own.

In a clone this package is `benchmarks`. Installed, it is `nltgcr_bench`.
"""

from typing import Any

__all__ = ["race"]


class BenchmarkError(Exception):
    """A problem that the user can mend. The command line prints it without a traceback."""


def __getattr__(name: str) -> Any:
    """`race` needs the bench extra, which `list` and `check` do not."""
    if name != "race":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .racing import race

    return race
