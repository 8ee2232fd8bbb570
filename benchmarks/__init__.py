"""The paper's experiments and more. The interface is the command line: `python -m benchmarks`."""

__all__: list[str] = []


class BenchmarkError(Exception):
    """A problem that the user can mend. The command line prints it without a traceback."""
