"""A hash of the code that makes a run, so that runs of old and new code are never mixed silently.

It covers this project's files that the run's task, optimizer or study imports. Comments, docstrings
and layout do not count. Other packages' versions are recorded beside it, in `environment`.
"""

import ast
import hashlib
import importlib.util
import inspect
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

from . import training
from .methods import Method, method

OURS = ("nltgcr_torch", __package__)
DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)


@cache
def of_run(task: str, optimizer: str) -> str:
    chosen = method(optimizer)
    build, arguments = chosen.build, dict[str, object]()
    while isinstance(build, partial):
        arguments, build = build.keywords | arguments, build.func
    flags = {k: v for k, v in vars(chosen).items() if k not in ("build", "centre")}
    loop = [_meaning(inspect.getsource(part)) for part in (training, Method)]
    modules = f"{__package__}.tasks.{task}", build.__module__
    return _digest(modules, build.__qualname__, repr(sorted((flags | arguments).items())), *loop)


@cache
def of_study(study: str) -> str:
    return _digest((f"{__package__}.studies.{study}",))


def _digest(modules: tuple[str, ...], *texts: str) -> str:
    sources, pending = dict[str, str](), list(modules)
    while pending:
        if (name := pending.pop()) not in sources and (path := _file(name)):
            sources[name] = path.read_text(encoding="utf-8")
            pending += _imports(name, sources[name])
    parts = (*texts, *sorted(map(_meaning, sources.values())))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:12]


def _file(module: str) -> Path | None:
    """The source of one of our modules. A package's own file, which only gathers names, is none."""
    package, *parts = module.split(".")
    spec = importlib.util.find_spec(package) if package in OURS and parts else None
    if spec is None or spec.origin is None:
        return None
    path = Path(spec.origin).parent.joinpath(*parts).with_suffix(".py")
    return path if path.is_file() else None


def _imports(module: str, source: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            base = importlib.util.resolve_name(relative, module.rpartition(".")[0])
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))
            if base == "nltgcr_torch":  # follow each public name to its home
                package = importlib.import_module(base)
                found = (getattr(package, alias.name, None) for alias in node.names)
                yield from (getattr(value, "__module__", base) for value in found)


@cache
def _meaning(source: str) -> str:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, DOCUMENTED) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return ast.unparse(tree)
