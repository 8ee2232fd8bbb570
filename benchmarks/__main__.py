"""The command line: `nltgcr-bench`, or in a clone `python -m benchmarks`."""

import argparse
import math
import re
import sys
from pathlib import Path

from . import BenchmarkError, config
from .iterations import WORKLOADS


def parser() -> argparse.ArgumentParser:
    name = "python -m benchmarks" if __package__ == "benchmarks" else "nltgcr-bench"
    top = argparse.ArgumentParser(prog=name, description="Benchmarks of nlTGCR")
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="name the experiments")

    train = commands.add_parser("train", help="train one network, or resume it")
    train.add_argument("name", help="an experiment, or the path of a TOML file")
    train.add_argument(
        "--optimizer", type=_names, action="extend", help="one or several; default: nltgcr"
    )
    train.add_argument("--lr", type=_rates, help="one for all that need a rate, or one for each")
    length = train.add_mutually_exclusive_group()
    length.add_argument("--epochs", type=_count, help="default: as long as the experiment's runs")
    length.add_argument("--steps", type=_count, help="the length in steps, in place of --epochs")
    train.add_argument("--batch-size", type=_count, help="default: the experiment's")
    train.add_argument("--seed", type=int, default=1, help="of the first weights and the batches")
    train.add_argument("--m", type=_count, help="the window, for the optimizers that have one")
    train.add_argument("--case", help="if the experiment has several; default: its first")

    run = commands.add_parser("run", help="run an experiment, or resume it")
    run.add_argument("name", help="an experiment, or the path of a TOML file")
    run.add_argument("--optimizers", type=_names, help="comma-separated, or 'all'")
    run.add_argument("--cases", type=_names, help="comma-separated, if the experiment has several")
    run.add_argument("--epochs", type=_count, help="for every optimizer; default: the budget's")
    run.add_argument("--seeds", type=_count, help="how many fresh seeds")
    run.add_argument("--redo", action="store_true", help="replace these optimizers' finished runs")
    run.add_argument("--no-tuning", action="store_true", help="use the config's known rates")

    check = commands.add_parser("check", help="check and time the step on this machine's GPU")
    check.add_argument("--width", type=_width, default=768, help="of the transformer that is timed")
    check.add_argument(
        "--fused",
        action=argparse.BooleanOptionalAction,
        help="also try fused=True; default: on CUDA",
    )
    check.add_argument(
        "--networks",
        nargs="*",
        choices=WORKLOADS,
        help="on which to time whole iterations; default: all on CUDA, and otherwise none",
    )
    for command in (train, run, check):
        devices = "auto, cpu, cuda, cuda:N or mps"
        command.add_argument("--device", type=_device, default="auto", help=devices)
    for command in (train, run):
        command.add_argument("--data-dir", type=Path, help="read data from here; never download")
        precision = command.add_mutually_exclusive_group()
        precision.add_argument("--bf16", action="store_true", help="train under bfloat16 autocast")
        precision.add_argument("--fp16", action="store_true", help="the same in float16, scaled")
        command.add_argument(
            "--fused", action="store_true", help="give fused=True to each optimizer that has it"
        )
        command.add_argument("--csv", type=Path, help="lstm only: your own series")
        command.add_argument("--column", help="the heading of its column")
        command.add_argument("--history", type=_count, help="past values to use; default: 12")
        command.add_argument("--horizon", type=_count, help="future values to give; default: 12")

    report = commands.add_parser("report", help="write pages of tables and plots")
    report.add_argument(
        "--page", type=Path, help="the index; default: results.md in the results' folder"
    )
    for command in (train, run, report):
        command.add_argument("--out", type=Path, default=Path("results"), help="results' folder")
        default = None if command is report else "cpu"
        command.add_argument("--budget", choices=config.BUDGETS, default=default)
    return top


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _width(text: str) -> int:
    if _count(text) % 4:
        raise argparse.ArgumentTypeError(f"{text!r} is not a multiple of 4, the count of heads")
    return int(text)


def _rates(text: str) -> list[float]:
    try:
        rates = [float(part) for part in text.split(",")]
    except ValueError:
        rates = [math.nan]
    if not all(0 < rate < math.inf for rate in rates):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0, or a list of them")
    return rates


def _device(text: str) -> str:
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, cpu, cuda, cuda:N or mps")
    return text


def list_experiments() -> None:
    paths = config.paths()
    for title, folder in config.SECTIONS.items():
        print(f"{title}:", file=sys.stderr)  # so that stdout has one line for each name
        for name, path in paths.items():
            if path.parent == folder:
                print(f"  {name:24}{config.load(name, 'cpu').about}", flush=True)


def dispatch(args: argparse.Namespace) -> int:
    """Run a command. Each is imported here, since `list` and `check` need only torch."""
    if args.command == "list":
        list_experiments()
    elif args.command == "train":
        from .train_command import train

        train(args)
    elif args.command == "run":
        from .run_command import run

        run(args)
    elif args.command == "check":
        from .check import check
        from .devices import choose_device

        device = choose_device(args.device)
        is_cuda = device.type == "cuda"
        fused = is_cuda if args.fused is None else args.fused
        networks = list(WORKLOADS) * is_cuda if args.networks is None else args.networks
        return 0 if check(device, args.width, fused, networks) else 1
    else:
        from .report.page import write_page

        print(f"Wrote {write_page(args.out, args.budget, args.page)}")
    return 0


def main(argv: list[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    args = parser().parse_args(argv)
    try:
        return dispatch(args)
    except ModuleNotFoundError as error:
        remedy = "nltgcr-torch[bench], or nltgcr-torch[finetune] for models from transformers"
        print(f"error: {error}. Install the extra: {remedy}", file=sys.stderr)
        return 1
    except (BenchmarkError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        resumes = "the same command resumes"
        if getattr(args, "redo", False):
            resumes = "to resume, run it again without --redo, which would discard that work"
        print(f"Interrupted. The work so far is saved; {resumes}.", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
