"""The command line: `python -m benchmarks list | run | report`."""

import argparse
import sys
from pathlib import Path

from benchmarks import BenchmarkError, config


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="python -m benchmarks", description="Benchmarks of nlTGCR")
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="name the experiments")

    run = commands.add_parser("run", help="run an experiment, or resume it")
    run.add_argument("name", help="an experiment, or the path of a TOML file")
    run.add_argument("--device", choices=("auto", "cpu", "cuda", "mps"), default="auto")
    run.add_argument("--data-dir", type=Path, help="read data from here, and never download")
    run.add_argument("--optimizers", type=_names, help="comma-separated, or 'all'")
    run.add_argument("--cases", type=_names, help="comma-separated, if the experiment has several")
    run.add_argument("--seeds", type=_count, help="how many fresh seeds")
    run.add_argument("--bf16", action="store_true", help="train under bfloat16 autocast")
    run.add_argument("--redo", action="store_true", help="replace these optimizers' finished runs")
    run.add_argument("--csv", type=Path, help="lstm only: your own series")
    run.add_argument("--column", help="the heading of its column")

    report = commands.add_parser("report", help="write one page of tables and plots")
    report.add_argument("--page", type=Path, help="default: results.md in the results' folder")
    for command in (run, report):
        command.add_argument("--out", type=Path, default=Path("results"), help="results' folder")
        command.add_argument("--budget", choices=config.BUDGETS, default="cpu")
    return top


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def main(argv: list[str] | None = None) -> int:
    args = parser().parse_args(argv)
    try:
        if args.command == "list":
            for name in config.names():
                print(f"{name:18}{config.load(name, 'cpu').about}")
        elif args.command == "run":
            from benchmarks.runner import run

            run(args)
        else:
            from benchmarks.report.page import write_page

            print(f"Wrote {write_page(args.out, args.budget, args.page)}")
    except ModuleNotFoundError as error:
        print(f"error: {error}. Install the extra: pip install -e '.[bench]'", file=sys.stderr)
        return 1
    except (BenchmarkError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. Finished runs are saved; the same command resumes.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
