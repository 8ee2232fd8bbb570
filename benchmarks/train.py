"""`train`: one network, with each chosen optimizer at one rate, epoch by epoch."""

import itertools
import math
import os
import signal
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from . import BenchmarkError, config
from .data.source import DataSource
from .devices import choose_device
from .methods import base_name, method
from .protocol import build_task, takes_batches
from .report.plots import plot_training
from .runner import choose_cases
from .task import Metrics
from .training import Training, clock

VERSION = 1  # of the checkpoint, which docs/benchmarks.md describes
WINDOWED = ("nltgcr", "paper", "anderson", "lbfgs")


def train(args: Namespace) -> None:
    experiment, device = config.load(args.name, args.budget), choose_device(args.device)
    case = choose_case(experiment, args)
    rates = choose_rates(case, args)
    torch.set_flush_denormal(True)
    task = build_task(case, DataSource(args.data_dir), device)
    epochs = args.epochs or max(1, round(case.gradients / task.epoch))
    folder, curves = args.out / experiment.name / "train" / case.name, {}
    for name, lr in rates:
        label, chosen = f"{name}, lr {lr:g}", method(name)
        print(f"\n{label}: {epochs} × {task.epoch:,} steps on {task.data}, on {device}")
        settings = [name.replace(":", "_"), f"lr{lr:g}", f"seed{args.seed}"]
        settings += [f"batch{args.batch_size}"] * bool(args.batch_size) + ["bf16"] * args.bf16
        if chosen.cosine or chosen.warm_up:  # the length sets the schedule
            settings.append(f"epochs{epochs}")
        training = Training(task, chosen, lr, args.seed, device, args.bf16)
        fit(training, epochs * task.epoch, folder / f"{'-'.join(settings)}.pt")
        print(f"test: {describe(training.evaluate('test'))}")
        curves[label] = training.curve
    plot_training(curves, task.epoch, f"{experiment.name} on {task.data}", folder / "plot.png")
    print(f"\nCheckpoints: {folder}\nPlot: {folder / 'plot.png'}")


def choose_case(experiment: config.Experiment, args: Namespace) -> config.Case:
    if experiment.study:
        raise BenchmarkError(f"{experiment.name} is a study, not a network. Use `run` for it.")
    flags = Namespace(cases=args.case and [args.case], csv=args.csv, column=args.column, seeds=1)
    case = choose_cases(experiment, flags)[0]
    if args.batch_size and not takes_batches(case):
        raise BenchmarkError(
            f"--batch-size {args.batch_size}: {experiment.name} has one whole batch. Leave it out."
        )
    batches = {"batch_size": args.batch_size} if args.batch_size else {}
    return replace(case, options=case.options | batches)


def choose_rates(case: config.Case, args: Namespace) -> list[tuple[str, float]]:
    """A single --lr skips optimizers that need none, unless no other is there to take it."""
    names = args.optimizer or ["nltgcr"]
    if "nonlinear-cg" in names:
        raise BenchmarkError("--optimizer nonlinear-cg drives its own loop. Use `run` for it.")
    if args.m and not any(name.startswith(WINDOWED) for name in names):
        raise BenchmarkError(f"--m {args.m}: {', '.join(names)} has no window. Leave it out.")
    names = [f"{n}:m={args.m}" if args.m and n.startswith(WINDOWED) else n for n in names]
    centres = [method(n).centre and case.centres.get(base_name(n), method(n).centre) for n in names]
    if args.lr and len(args.lr) not in (1, len(names)):
        raise BenchmarkError(f"--lr has {len(args.lr)} rates. Give one, or {len(names)}.")
    if args.lr and len(args.lr) == len(names):
        return list(zip(names, args.lr, strict=True))
    if args.lr:
        centres = [args.lr[0] if centre or not any(centres) else None for centre in centres]
    return [(name, centre or 1.0) for name, centre in zip(names, centres, strict=True)]


def fit(training: Training, steps: int, path: Path) -> None:
    epoch = training.task.epoch
    if path.exists():
        resume(training, path)
        print(f"resumed at step {training.steps:,} from {path}")
    else:
        training.record()
    if training.steps > steps:
        raise BenchmarkError(f"{path} is past step {steps}. Raise --epochs, or change --out.")
    bar = tqdm(total=steps, initial=training.steps, unit="step", leave=False, disable=None)
    with bar, deferred_interrupt() as interrupt:
        while training.steps < steps and not interrupt.is_set():
            started, training.batch = clock(training.device), next(training.batches)
            training.losses.append(training.step(steps))
            training.steps += 1
            training.seconds += clock(training.device) - started
            bar.update()
            if training.steps % epoch == 0:
                finite = training.record()
                bar.write(f"epoch {training.steps // epoch}: {epoch_line(training)}")
                if not finite:
                    bar.write("The loss is not finite: it diverged. Try a lower --lr.")
                    return
                save(training, path)
        if interrupt.is_set():
            save(training, path)
            raise KeyboardInterrupt


def epoch_line(training: Training) -> str:
    last = {key: math.nan if v[-1] is None else v[-1] for key, v in training.curve.items()}
    validation = describe(last | {"loss": last["validation"]})
    return f"training loss {last['train']:.4g}; validation {validation}; {training.seconds:.1f} s"


def describe(metrics: Metrics) -> str:
    accuracy = f", accuracy {metrics['accuracy']:.2%}" if "accuracy" in metrics else ""
    return f"loss {metrics['loss']:.4g}{accuracy}"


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


def generators(device: torch.device) -> dict[str, Any]:
    return {"cpu": torch} | (
        {} if device.type == "cpu" else {device.type: torch.get_device_module(device)}
    )


def save(training: Training, path: Path) -> None:
    saved: dict[str, Any] = {"version": VERSION, "curve": training.curve, "losses": training.losses}
    saved |= {"model": training.model.state_dict(), "optimizer": training.optimizer.state_dict()}
    saved["counts"] = training.steps, training.gradients, training.seconds
    saved["random"] = {kind: m.get_rng_state() for kind, m in generators(training.device).items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.save(saved, partial := path.with_suffix(f".{os.getpid()}.partial"))
    partial.replace(path)


def resume(training: Training, path: Path) -> None:
    try:
        saved = torch.load(path, training.device, weights_only=True)
        if saved["version"] != VERSION:
            raise ValueError(f"it has version {saved['version']!r}; upgrade nltgcr-torch")
        training.model.load_state_dict(saved["model"])
        training.optimizer.load_state_dict(saved["optimizer"])
    except Exception as error:
        remedy = "Move it away, or choose another --out."
        raise BenchmarkError(f"{path} cannot be resumed ({error}). {remedy}") from error
    training.curve, training.losses = saved["curve"], saved["losses"]
    training.steps, training.gradients, training.seconds = saved["counts"]
    if not training.task.collect:  # a policy's batches cannot be made again; it starts new episodes
        for _ in itertools.islice(training.batches, training.steps):
            pass
    for kind, module in generators(training.device).items():
        if kind in saved["random"]:
            module.set_rng_state(saved["random"][kind].cpu())
