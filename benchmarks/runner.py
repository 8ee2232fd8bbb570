"""`run`: turns the flags into jobs, which the ranks of `torchrun` share out."""

import hashlib
import os
from argparse import Namespace
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from . import BenchmarkError, config
from .config import Case, Experiment
from .data.source import DataSource
from .data.table import read_column
from .devices import choose_device
from .methods import base_name, method
from .protocol import Comparison, Plan
from .report.page import show
from .study import run_study

LONGEST_WAIT = timedelta(days=30)  # for the rank with the longest jobs


def run(args: Namespace) -> None:
    experiment, device = config.load(args.name, args.budget), choose_device(args.device)
    folder = args.out / experiment.name / args.budget
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    torch.set_flush_denormal(True)  # they slow a CPU down several times, for some optimizers only
    if experiment.study:
        flags = ("optimizers", "cases", "seeds", "bf16", "csv", "column")
        for flag in (flag for flag in flags if getattr(args, flag)):
            raise BenchmarkError(f"{experiment.name} takes no --{flag}. Edit a copy of its config.")
        if rank == 0:
            print(f"{experiment.about}. Each row is saved in {folder} as it is measured.")
            run_study(experiment, folder, DataSource(args.data_dir), device, args.redo)
            show(experiment, [folder])
        return

    cases = choose_cases(experiment, args)
    jobs = [(case, name) for case in cases for name in choose_optimizers(case, args.optimizers)]
    shares = [(case, share(case, jobs[rank::ranks])) for case in cases]
    plan = Plan(shares, device)
    print(f"Each run is saved in {folder}; the same command resumes.")
    for case, variants in shares:
        data = DataSource(args.data_dir)
        Comparison(
            case, folder / case.name, data, device, plan, "bf16" if args.bf16 else "fp32", args.redo
        ).run(variants)
    if ranks > 1:
        dist.init_process_group("gloo", timeout=LONGEST_WAIT)
        dist.barrier()
        dist.destroy_process_group()
    if rank == 0:
        show(experiment, [folder / case.name for case in cases])


def share(case: Case, jobs: list[tuple[Case, str]]) -> dict[str, list[str]]:
    """This case's optimizers among the jobs, each with the variants that run at its rate."""
    return {
        name: [v for v in case.sweep if base_name(v) == base_name(name) and name in case.optimizers]
        for owner, name in jobs
        if owner is case
    }


def choose_cases(experiment: Experiment, args: Namespace) -> list[Case]:
    cases = {case.name: case for case in experiment.cases}
    for name in set(args.cases or ()) - set(cases):
        raise BenchmarkError(f"--cases {name}: choose from {', '.join(cases)}.")
    chosen = [cases[name] for name in args.cases or cases]
    if args.csv:
        chosen = [own_series(chosen[0], args.csv, args.column)]
    elif args.column:
        raise BenchmarkError(f"--column {args.column} names a column of a file. Pass --csv too.")
    return [replace(case, seeds=args.seeds or case.seeds) for case in chosen]


def own_series(case: Case, path: Path, column: str | None) -> Case:
    """The case is named after the file's content, so an edited file never meets old results."""
    if case.task != "lstm":
        raise BenchmarkError(f"--csv {path}: only lstm takes a series. Leave it out.")
    name, values = read_column(path, column)
    print(
        f"Read {len(values)} values from column {name!r} of {path}: {values[0]:g} … {values[-1]:g}"
    )
    digest = hashlib.sha256(path.read_bytes() + (column or "").encode()).hexdigest()[:8]
    options = {"csv": str(path.resolve()), "column": column}
    return replace(case, name=f"{path.stem}-{digest}", options=options, group="sweep")


def choose_optimizers(case: Case, names: list[str] | None) -> list[str]:
    chosen = case.optimizers + case.more_optimizers if names == ["all"] else names
    for name in chosen or case.optimizers + case.sweep:
        method(name)  # a misspelt one must not wait for hours of others
    return list(dict.fromkeys(chosen or case.optimizers))
