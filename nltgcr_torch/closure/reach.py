"""What a closure can reach. An optimizer is given no modules, yet a replay must restore them.

The search follows the closure's own references: its cells, the globals that its code names, and
the attributes of what it finds. It needs no hooks, so it sees through `torch.compile`.
"""

import gc
import itertools
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

MOST_OBJECTS = 5000  # nearest first; a model is never far from its closure, but a data set may be
LONGEST = 200  # a longer container holds data
PLAIN = frozenset((str, bytes, int, float, complex, bool, type(None), CodeType))
FIRST = (Tensor, nn.Module)  # these are searched before all else
OWN_ATTRIBUTES = frozenset(vars(nn.Module()))
LIBRARIES = frozenset(
    (
        "torch",
        "numpy",
        "transformers",
        "lightning",
        "lightning_fabric",
        "lightning_utilities",
        "pytorch_lightning",
        "torchmetrics",
        "accelerate",
        "nltgcr_torch",
    )
)


@dataclass
class Reach:
    """The modules and tensors that a closure may change."""

    modules: list[nn.Module] = field(default_factory=list)
    leaves: list[Tensor] = field(default_factory=list)  # those that backward can give a `.grad`
    advances_iterator: bool = False  # whether a function calls `next` on an iterator that it holds


def reach(closure: object) -> Reach:
    """Search outwards from the closure, nearest objects first."""
    found = Reach()
    seen = {id(closure): closure}  # it holds the objects, so that no id is used again
    pending: deque[Any] = deque([closure])
    budget = MOST_OBJECTS
    # `isinstance` would ask each object for its `__class__`, which runs the code of proxies.
    while pending and budget:
        item = pending.popleft()
        if issubclass(type(item), Tensor):
            if item.requires_grad and item.is_leaf:
                found.leaves.append(item)
            continue
        if issubclass(type(item), nn.Module):
            found.modules.append(item)
        else:
            budget -= 1
        if type(item) is FunctionType and _advances_iterator(item):
            found.advances_iterator = True

        for child in _children(item):
            if type(child) in PLAIN or id(child) in seen:
                continue
            seen[id(child)] = child
            if issubclass(type(child), FIRST):
                pending.appendleft(child)
            else:
                pending.append(child)
    return found


def added_attributes(module: nn.Module) -> dict[str, Any]:
    """Return the attributes that this module has and a bare one lacks."""
    attributes = vars(module)
    added = itertools.filterfalse(OWN_ATTRIBUTES.__contains__, attributes)
    return {key: attributes[key] for key in added}


def _is_numbers(value: Any) -> bool:
    """Return True for the likes of a kernel's size, of which a network holds hundreds."""
    return type(value) is tuple and PLAIN.issuperset(map(type, value))


def _children(item: Any) -> Iterable[Any]:
    kind = type(item)
    if kind is FunctionType:
        return _of_function(item)
    if issubclass(kind, nn.Module):
        others = [value for value in added_attributes(item).values() if not _is_numbers(value)]
        return [*item._modules.values(), *item._parameters.values(), *others, kind]
    if issubclass(kind, Optimizer) and "param_groups" in vars(item):
        return []  # its parameters count only if the closure reaches them in another way
    if issubclass(kind, type):
        return [] if _is_library(item.__module__) else [*vars(item).values(), *item.__bases__]
    holds_data = kind in (list, tuple, dict, set) and len(item) > LONGEST
    if issubclass(kind, ModuleType) or holds_data:
        return []
    return gc.get_referents(item)[:LONGEST]


def _of_function(function: FunctionType) -> Iterator[Any]:
    yield from function.__closure__ or ()
    yield from (function.__defaults__, function.__kwdefaults__, vars(function))
    if _is_library(function.__globals__.get("__name__")):
        return
    names = _names(function.__code__)
    for value in [function.__globals__[name] for name in names if name in function.__globals__]:
        yield value
        if type(value) is ModuleType and not _is_library(value.__name__):
            yield from (vars(value)[name] for name in names if name in vars(value))


def _advances_iterator(function: FunctionType) -> bool:
    """Return whether it seems to draw its own batch, which a second call would use up."""
    names = function.__code__.co_names
    if "next" not in names or _is_library(function.__globals__.get("__name__")):
        return False
    held = gc.get_referents(*(function.__closure__ or ()))
    held += [*(function.__defaults__ or ()), *map(function.__globals__.get, names)]
    kinds = {type(value) for value in held} - {itertools.count}  # a counter holds no batches
    return any(hasattr(kind, "__next__") for kind in kinds)


@lru_cache(maxsize=MOST_OBJECTS)
def _names(code: CodeType) -> tuple[str, ...]:
    """Return the globals and attributes that this code names, or any function inside it."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _names(constant)
    return tuple(dict.fromkeys(names))


def _is_library(module: object) -> bool:
    """Return whether this is the name of a module whose globals hold no user's model."""
    package = str(module).partition(".")[0]
    return package in sys.stdlib_module_names or package in LIBRARIES
