"""Turning `--csv`, `--column`, `--history` and `--horizon` into a case of the LSTM."""

import hashlib
from argparse import Namespace
from dataclasses import replace

from . import BenchmarkError
from .config import Case
from .data.table import read_column
from .tasks import lstm

FLAGS = ("column", "history", "horizon")  # besides --csv


def case_for(offered: list[Case], args: Namespace) -> Case:
    """Return the first case that feeds the network changes, or else the first, on the user's file.

    It is named after the file's content, so an edited file never meets old results.
    """
    case = next((each for each in offered if each.options.get("differencing")), offered[0])
    path = args.csv
    if case.task != "lstm":
        raise BenchmarkError(f"--csv {path}: only lstm takes a series. Leave it out.")
    column = read_column(path, args.column)
    values = column.values
    print(
        f"Read {len(values)} values from column {column.name!r} of {path}: "
        f"{values[0]:g} … {values[-1]:g}"
    )

    digest = hashlib.sha256(path.read_bytes() + (args.column or "").encode()).hexdigest()[:8]
    setting = {name: value for name, value in case.options.items() if name != "series"}
    parts = [path.stem, digest, case.name] if setting else [path.stem, digest]
    if "history" in setting:  # a short series leaves room for less
        longest = lstm.longest_history(len(values), setting.get("differencing", False))
        setting["history"] = max(1, min(setting["history"], longest))
    for name in ("history", "horizon"):
        if getattr(args, name):
            setting[name] = getattr(args, name)
            parts.append(f"{name}{setting[name]}")
    options = setting | {"csv": str(path.resolve()), "column": args.column}
    return replace(case, name="-".join(parts), options=options, group="sweep")
