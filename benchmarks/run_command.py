"""`run`: turns the flags into jobs, which the ranks of `torchrun` share out."""

import os
from argparse import Namespace
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from . import BenchmarkError, config, files, own_series
from .config import Case, Experiment
from .data.source import DataSource
from .devices import choose_device
from .methods import base_name, method
from .protocol import Comparison
from .report import page
from .study_rows import run_study
from .time_left import TimeLeft

LONGEST_WAIT = timedelta(days=30)  # for the rank with the longest jobs
TRAINING_FLAGS = ("optimizers", "cases", "seeds", "no_tuning", "bf16", "fp16", "csv")


def run(args: Namespace) -> None:
    """Run an experiment, or each of its parts, and show the results."""
    experiment = config.load(args.name, args.budget)
    device = choose_device(args.device)
    rank = int(os.environ.get("RANK", 0))
    torch.set_flush_denormal(True)  # they slow a CPU down several times, for some optimizers only

    if experiment.study:
        refuse_flags(experiment, args, *TRAINING_FLAGS, *own_series.FLAGS, "fused", "epochs")
        if rank == 0:
            folder = args.out / experiment.name / args.budget
            files.prepare_folder(folder)
            print(f"{experiment.about}. Each row is saved in {folder} as it is measured.")
            run_study(experiment, folder, DataSource(args.data_dir), device, args.redo)
            page.show_study(folder)
        return

    parts = [experiment]
    if experiment.parts:
        refuse_flags(experiment, args, "cases", "csv", *own_series.FLAGS)
        parts = [config.load(name, args.budget) for name in experiment.parts]
    cases = {
        args.out / part.name / args.budget / case.name: case
        for part in parts
        for case in choose_cases(part, args)
    }
    run_cases(cases, args, device)
    if rank == 0:
        for folder in cases:
            page.show_case(folder)
        if experiment.parts:
            page.show_together(list(cases), args.out / experiment.name / args.budget)


def run_cases(cases: dict[Path, Case], args: Namespace, device: torch.device) -> None:
    """Run this rank's share of the cases, each into its folder, and wait for the other ranks."""
    rank = int(os.environ.get("RANK", 0))
    ranks = int(os.environ.get("WORLD_SIZE", 1))
    jobs = [
        (case, name) for case in cases.values() for name in choose_optimizers(case, args.optimizers)
    ]
    time_left = TimeLeft()
    options = (DataSource(args.data_dir), device, time_left, precision_of(args), args.redo)
    shares = []
    for folder, case in cases.items():  # all data comes first, so that no download fails at night
        variants = share(case, jobs[rank::ranks])
        if variants:
            comparison = Comparison(case, folder, *options, args.fused)
            comparison.announce(variants)
            shares.append((comparison, variants))
    print(f"About {time_left.of_all()} in all. Each run is saved under {args.out} as it ends.")
    for comparison, variants in shares:
        comparison.run(variants)
    if ranks > 1:
        dist.init_process_group("gloo", timeout=LONGEST_WAIT)
        dist.barrier()
        dist.destroy_process_group()


def precision_of(args: Namespace) -> str:
    if args.fp16:
        return "fp16"
    return "bf16" if args.bf16 else "fp32"


def refuse_flags(experiment: Experiment, args: Namespace, *flags: str) -> None:
    for flag in flags:
        if getattr(args, flag):
            name = flag.replace("_", "-")
            raise BenchmarkError(f"{experiment.name} takes no --{name}. Leave it out.")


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
        chosen = [own_series.case_for(chosen[:1] if args.cases else chosen, args)]
    for flag in () if args.csv else own_series.FLAGS:
        if getattr(args, flag):
            raise BenchmarkError(
                f"--{flag} {getattr(args, flag)} is for a series of your own. Pass --csv too."
            )
    if args.epochs:
        chosen = [replace(case, epochs=args.epochs, gradients=0) for case in chosen]
    return [
        replace(case, seeds=args.seeds or case.seeds, tune=case.tune and not args.no_tuning)
        for case in chosen
    ]


def choose_optimizers(case: Case, names: list[str] | None) -> list[str]:
    chosen = case.optimizers + case.more_optimizers if names == ["all"] else names
    for name in chosen or case.optimizers + case.sweep:
        method(name, case.arguments_of(name))  # a misspelt one must not wait for hours of others
    return list(dict.fromkeys(chosen or case.optimizers))
