"""`train`: one network, with each chosen optimizer at one rate, epoch by epoch."""

import math
import signal
import threading
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from . import BenchmarkError, checkpoints, config, files
from .data.source import DataSource
from .devices import choose_device
from .methods import method
from .protocol import build_task, known_rate, takes_batches
from .report import forecasts, plots
from .run_command import choose_cases, precision_of
from .training import Training

WINDOWED = ("nltgcr", "paper", "anderson", "lbfgs")
MAX_EVALUATIONS = 100  # in a run; on a full batch, every step is an epoch
MAX_LINES = 20  # that a run prints, and checkpoints that it writes


def train(args: Namespace) -> None:
    """Train each chosen optimizer's network, or resume it, and test it at its best weights."""
    experiment = config.load(args.name, args.budget)
    device = choose_device(args.device)
    case = choose_case(experiment, args)
    rates = choose_rates(case, args)
    torch.set_flush_denormal(True)
    task = build_task(case, DataSource(args.data_dir), device)
    epochs = args.epochs or max(1, round(case.budget(task.epoch) / task.epoch))
    steps = args.steps or epochs * task.epoch
    length = f"{steps:,}" if args.steps else f"{epochs:,} × {task.epoch:,}"
    folder = args.out / experiment.name / "train" / case.name
    files.prepare_folder(folder)
    setup = {"task": case.task, "options": case.options, "data_digest": task.data_digest}

    diverged = []
    curves = {}
    predictions = {}
    for name, lr in rates:
        label = f"{name}, lr {lr:g}"
        print(f"\n{label}: {length} steps on {task.data}, on {device}")
        path = folder / checkpoint_name(name, lr, epochs, args)
        arguments = checkpoints.arguments_at(path) if path.exists() else case.arguments_of(name)
        chosen = method(name, arguments)
        settings = (args.seed, device, precision_of(args), args.fused, "steps")
        Training(task, chosen, lr, *settings).warm_up()
        training = Training(task, chosen, lr, *settings)
        fit(training, steps, path, setup | {"arguments": arguments})
        if not training.is_finite:
            diverged.append(label)
            continue
        print(f"test: {describe(training.test())}, at the best validation loss")
        curves[label] = training.curve
        if task.forecast is not None:
            predictions[label] = task.forecast(training.model)

    if curves:
        title = plots.title_on(experiment.name, task.data)
        plots.plot_training(curves, task.epoch, title, folder / "plot.png")
        print(f"\nCheckpoints, with the best weights: {folder}\nPlot: {folder / 'plot.png'}")
    if predictions:
        forecasts.save(predictions, task.data, folder)
    if diverged:
        raise BenchmarkError(f"{'; '.join(diverged)}: the loss is not finite. Try a lower --lr.")


def checkpoint_name(name: str, lr: float, epochs: int, args: Namespace) -> str:
    """Return a file name that holds each flag on which the run depends."""
    settings = [name.replace(":", "_"), f"lr{lr:g}", f"seed{args.seed}"]
    if args.batch_size:
        settings.append(f"batch{args.batch_size}")
    if precision_of(args) != "fp32":
        settings.append(precision_of(args))
    if args.fused:
        settings.append("fused")
    if method(name).cosine or method(name).warm_up:  # the length sets the schedule
        settings.append(f"steps{args.steps}" if args.steps else f"epochs{epochs}")
    return f"{'-'.join(settings)}.pt"


def choose_case(experiment: config.Experiment, args: Namespace) -> config.Case:
    if not experiment.cases:
        raise BenchmarkError(f"{experiment.name} is not one network. Use `run` for it.")
    cases = [args.case] if args.case else None
    flags = Namespace(**vars(args) | {"cases": cases, "seeds": 1, "no_tuning": True})
    case = choose_cases(experiment, flags)[0]
    if args.batch_size and not takes_batches(case):
        raise BenchmarkError(
            f"--batch-size {args.batch_size}: {experiment.name} has one whole batch. Leave it out."
        )
    batches = {"batch_size": args.batch_size} if args.batch_size else {}
    return replace(case, options=case.options | batches)


def choose_rates(case: config.Case, args: Namespace) -> list[tuple[str, float]]:
    """Return each optimizer's name, with `--m` worked in, and its rate."""
    names = args.optimizer or ["nltgcr"]
    if "nonlinear-cg" in names:
        raise BenchmarkError("--optimizer nonlinear-cg drives its own loop. Use `run` for it.")
    if args.m:
        if not any(name.startswith(WINDOWED) for name in names):
            raise BenchmarkError(f"--m {args.m}: {', '.join(names)} has no window. Leave it out.")
        names = [f"{name}:m={args.m}" if name.startswith(WINDOWED) else name for name in names]

    known = [(name, known_rate(case, name)) for name in names]
    if not args.lr:
        return known
    if len(args.lr) == len(names):
        return list(zip(names, args.lr, strict=True))
    if len(args.lr) != 1:
        raise BenchmarkError(f"--lr has {len(args.lr)} rates. Give one, or {len(names)}.")
    # A single rate skips the optimizers that need none, unless no other is there to take it.
    takers = [name for name in names if method(name).centre is not None] or names
    return [(name, args.lr[0] if name in takers else rate) for name, rate in known]


def fit(training: Training, steps: int, path: Path, setup: dict[str, Any]) -> None:
    """Train up to this many steps, from the checkpoint at `path` if there is one."""
    if path.exists():
        checkpoints.resume(training, path, setup)
        print(f"resumed at step {training.steps:,} from {path}")
    if training.steps > steps:
        raise BenchmarkError(f"{path} is past step {steps}. Raise --epochs, or change --out.")

    epoch = training.task.epoch
    evaluation_interval = epoch * math.ceil(steps / epoch / MAX_EVALUATIONS)
    line_interval = evaluation_interval * math.ceil(steps / evaluation_interval / MAX_LINES)

    def after_point() -> None:
        is_due = training.steps == steps or training.steps % line_interval == 0
        if is_due or not training.is_finite:
            tqdm.write(progress_line(training))
        if is_due and training.is_finite:
            checkpoints.save(training, path, setup)

    with deferred_interrupt() as interrupt:
        training.train(steps, evaluation_interval, "", after_point, interrupt.is_set)
        if interrupt.is_set() and training.is_finite:
            checkpoints.save(training, path, setup)
    if interrupt.is_set():
        raise KeyboardInterrupt


def progress_line(training: Training) -> str:
    last = {
        name: math.nan if values[-1] is None else values[-1]
        for name, values in training.curve.items()
    }
    epochs, extra_steps = divmod(training.steps, training.task.epoch)
    where = f"step {training.steps}" if extra_steps else f"epoch {epochs}"
    validation = describe(last | {"loss": last["validation"]})
    seconds = f"{training.seconds:.1f} s"
    return f"{where}: training loss {last['train']:.4g}; validation {validation}; {seconds}"


def describe(metrics: Mapping[str, float | None]) -> str:
    values = {name: math.nan if value is None else value for name, value in metrics.items()}
    text = f"loss {values['loss']:.4g}"
    if "accuracy" in values:
        text += f", accuracy {values['accuracy']:.2%}"
    if "rmse" in values:
        text += f", RMS error {values['rmse']:.4g} (naive forecast {values['naive_rmse']:.4g})"
    return text


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Ctrl-C waits for the end of the step, so that what is saved is one moment."""
    interrupt = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield interrupt
        return
    earlier = signal.signal(signal.SIGINT, lambda *_: interrupt.set())
    try:
        yield interrupt
    finally:
        signal.signal(signal.SIGINT, earlier)
