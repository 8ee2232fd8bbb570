"""A parameter's entry in `optimizer.state`, version 3. docs/optimizer.md describes each key."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import torch
from torch import Tensor

from nltgcr_torch.rules.settings import Settings
from nltgcr_torch.rules.whiten import random_basis
from nltgcr_torch.vectors import (
    is_flat_shard,
    is_plain,
    is_sharded,
    like_parameter,
    local,
    state_dtype,
    whole_shape,
)

Entry = dict[str, Any]

SCALARS = ("age", "span", "step_factor", "descent", "swings")  # on the device, like "step"
NUMBERS = {"initial_step_size": 0.0, "calls": 0, "last_step": 0, "projected": False}
NUMBERS |= {"peak_lr": 0.0, "boost": 1.0, "offset": 0.0, "window": 0}
SIDES = ("input", "output")
FINGERPRINT = 61  # sums of every 61st entry: a prime, or rows that sum to zero would cancel
LARGEST_BASIS = 1024  # the longest side that "kronecker" gives a whole basis, which costs side³
SMALL_BASIS = 2**15  # a basis with more entries than this is no larger than its weight


@dataclass
class Run:
    """The counts of the whole run, which `Stats` explains.

    Every entry has a copy, because the tools that save a run drop those of frozen parameters.
    """

    steps: int = 0
    gradients: int = 0
    skipped: int = 0
    restarts: int = 0
    curvature: float = 0.0
    residual_check: float = 1.0

    @classmethod
    def read(cls, entries: Iterable[Entry]) -> Self:
        newest = max(entries, key=lambda entry: entry.get("gradients", -1), default={})
        return cls(**{key: newest[key] for key in cls.__dataclass_fields__ if key in newest})

    def write(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            entry.update(vars(self))


@dataclass
class DefaultRun(Run):
    failures: int = 0  # skipped steps in a row, since the host has noticed
    paused: bool = False  # whether the last step left the weights where they were
    change: float = 0.0  # of the gradient, over the last step that moved them
    next_pause: int = 0  # no pause before this step


@dataclass
class PaperRun(Run):
    step_size: float = 0.0
    lost_probes: int = 0
    pushed: int = 0  # pairs since the window's last restart
    repeats: float = 0.0  # whether the closure repeats itself: 1, −1, or 0 before the test
    wide: bool = False  # whether probes must outweigh 16-bit rounding
    last_rr: float = 0.0  # r·r at the last step
    last_error: float = 1.0  # of the last v, in units of one product's error


@dataclass(frozen=True, eq=False)
class Form:
    """How the default sees the parameters of one shape."""

    shape: tuple[int, ...]  # over all shards, and as real numbers
    matrix: tuple[int, int]  # its rows and columns
    ranks: tuple[int, ...]  # of its input and its output side; none if each entry is scaled alone
    stride: int  # of the path's sample
    shapes: dict[str, tuple[int, ...]]  # of its tensors in the state
    like_weights: tuple[str, ...]  # those that are shaped and sharded like the parameter
    joined: bool = False  # whether it is a vector that shares a batch with those of other lengths

    @property
    def gain(self) -> float:
        """Whitening leaves rows of unit norm. This makes that an RMS of 1, as Adam's step has."""
        return self.matrix[1] ** 0.5 if self.ranks else 1.0


def form_of(param: Tensor, preconditioner: str, s: Settings) -> Form:
    return _form(whole_shape(param), not is_plain(param), preconditioner, s.rank, s.sample)


@lru_cache(maxsize=4096)
def _form(shape: tuple[int, ...], odd: bool, preconditioner: str, rank: int, sample: int) -> Form:
    """An `odd` parameter may be sharded, and then a part of it can keep no sample of the whole."""
    size = math.prod(shape)
    stride = size // sample | 1  # odd, or it would meet only a few of the columns
    shapes = {"pending": shape, "path": (-(-size // stride),)}
    if len(shape) < 2 or not size or preconditioner == "diagonal":
        shapes["second_moment"] = shape
        if stride > 1 and not odd:
            return Form(shape, (1, size), (), stride, shapes, ("pending", "second_moment"))
        shapes["path"] = shape
        return Form(shape, (1, size), (), 1, shapes, (*shapes,), joined=len(shape) == 1)
    (rows, columns), ranks = squarest(shape), []
    for name, own, other in zip(SIDES, (columns, rows), (rows, columns), strict=True):
        whole = preconditioner == "kronecker" and own <= LARGEST_BASIS
        ranks.append(k := own if whole else min(rank, own, max(other, SMALL_BASIS // own)))
        shapes |= {f"{name}_basis": (k, own), f"{name}_sketch": (k, own)}
        shapes[f"{name}_moment"] = (k + own if k < own else k, 1)
    return Form(shape, (rows, columns), tuple(ranks), stride, shapes, ("pending",))


def squarest(shape: tuple[int, ...]) -> tuple[int, int]:
    """The leading dimensions make the rows and the others the columns, cut where they balance.

    So a convolution is outputs × (inputs · kernel), and a stack of experts is one tall matrix.
    """
    cuts = ((math.prod(shape[:i]), math.prod(shape[i:])) for i in range(1, len(shape)))
    return min(cuts, key=sum)


def fit(entry: Entry, param: Tensor, form: Form) -> None:
    """Make the entry fit its parameter: it may be new, or either may have been moved or resized."""
    home = param.device, state_dtype(param)
    try:
        shaped = [entry[key].shape for key in form.shapes] == [*form.shapes.values()]
        if shaped and all([(t.device, t.dtype) == home for t in (entry["age"], entry["pending"])]):
            return
    except KeyError:
        shaped = False
    entry |= {key: moved(value, param) for key, value in entry.items()}
    for key in ("step", *SCALARS):
        entry.setdefault(key, torch.full((), key == "step_factor", device=home[0], dtype=home[1]))
    # FSDP1 saves only scalars, and tensors that are like the weights.
    if not is_flat_shard(param) and len(entry.get("fingerprint", ())) != FINGERPRINT:
        entry["fingerprint"] = entry["age"].new_zeros(FINGERPRINT)
    entry |= NUMBERS | vars(DefaultRun()) | entry
    if not shaped:
        restart(entry, param, form)


def moved(value: Any, param: Tensor) -> Any:
    """A value of the state, on its parameter's device and in the precision that goes with it."""
    if isinstance(value, Tensor):
        return (value if is_sharded(value) else value.to(param.device)).to(state_dtype(param))
    return tuple(moved(part, param) for part in value) if isinstance(value, tuple) else value


def restart(entry: Entry, param: Tensor, form: Form) -> None:
    """Begin the second moments and the path afresh. What is pending stays, if it fits."""
    like = entry["age"].zero_()
    pending = entry.get("pending")
    for key in [k for k in entry if k.startswith(SIDES) or k == "second_moment"]:
        del entry[key]
    for key, shape in form.shapes.items():
        if key == "pending" and pending is not None and pending.shape == shape:
            continue
        if key.endswith("basis"):
            # Along the axes M is diagonal, and only then does it rest at a constrained minimum.
            basis = torch.eye(*shape, device="cpu") if entry["projected"] else random_basis(*shape)
            entry[key] = basis.to(like.dtype).to(like.device)
        elif key in form.like_weights:
            entry[key] = like_parameter(like.new_zeros(local(param).shape), param)
        else:
            entry[key] = like.new_zeros(shape)
    entry["calls"] = 0
