"""The optimizers that an experiment can name."""

import math
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree

from benchmarks import BenchmarkError, ablations
from benchmarks.baselines.anderson import AndersonOptimizer
from benchmarks.baselines.averaging import AveragedAdamW
from benchmarks.baselines.line_search import LBFGS, NonlinearCG
from benchmarks.baselines.matrix import Muon, soap
from nltgcr_torch import NLTGCR

WARM_UP = 0.1
STRONG_ADAM = ("adam-warmup-cosine", "adam-averaged")  # the rival is whichever does better


@dataclass(frozen=True)
class Method:
    build: Callable[..., torch.optim.Optimizer]  # called as build(params, lr=...)
    centre: float | None = None  # of the grid of rates; None for a method that runs untuned at 1
    cosine: bool = False  # decay the rate to zero over the budget
    warm_up: bool = False  # raise it from zero over the first `WARM_UP` of the budget
    closure: bool = True  # call step(closure), not backward and then step()

    def schedule(self, gradients: int, budget: int) -> float:
        """The factor on the rate, after this many gradients."""
        ramp = max(1.0, WARM_UP * budget) if self.warm_up else 0.0
        if gradients < ramp:
            return min(1.0, (gradients + 1) / ramp)
        done = (gradients - ramp) / max(1.0, budget - ramp)
        return (1 + math.cos(math.pi * done)) / 2 if self.cosine else 1.0


METHODS = {
    "nltgcr": Method(NLTGCR, closure=False),
    "nltgcr-closure": Method(NLTGCR),
    "nltgcr-cosine": Method(NLTGCR, cosine=True, closure=False),
    "nltgcr-kronecker": Method(partial(NLTGCR, preconditioner="kronecker"), closure=False),
    "nltgcr-no-window": Method(ablations.ablated("no window"), closure=False),
    "nltgcr-no-probe": Method(ablations.ablated("γ fixed at 0.01"), closure=False),
    "nltgcr-no-preconditioner": Method(ablations.ablated("no preconditioner"), closure=False),
    "paper": Method(NLTGCR.paper, 0.3),
    "paper-normalized": Method(partial(NLTGCR.paper, normalize=True), 0.1),
    "sgd": Method(torch.optim.SGD, 1e-1),
    "nesterov": Method(partial(torch.optim.SGD, momentum=0.9, nesterov=True), 3e-2),
    "adam": Method(partial(torch.optim.Adam, foreach=True), 3e-3),
    "adam-cosine": Method(partial(torch.optim.Adam, foreach=True), 1e-2, cosine=True),
    "adam-warmup-cosine": Method(
        partial(torch.optim.AdamW, weight_decay=0.0, foreach=True), 1e-2, cosine=True, warm_up=True
    ),
    "adam-averaged": Method(AveragedAdamW, 1e-2, warm_up=True),
    "prodigy": Method(Prodigy),
    "schedule-free": Method(AdamWScheduleFree, 1e-2),
    "muon": Method(Muon, 3e-3),
    "soap": Method(soap, 3e-3),
    "schedule-free-warmup": Method(partial(AdamWScheduleFree, warmup_steps=60), 3e-2),
    "muon-warmup-cosine": Method(Muon, 1e-2, cosine=True, warm_up=True),
    "soap-warmup-cosine": Method(soap, 1e-2, cosine=True, warm_up=True),
    "lbfgs": Method(LBFGS),
    "nonlinear-cg": Method(NonlinearCG),
    "anderson": Method(AndersonOptimizer, 1e-1),
}


def base_name(name: str) -> str:
    return name.partition(":")[0]


def method(name: str) -> Method:
    """The method called `name`, which may carry arguments, as in "paper:m=5:momentum=0.9"."""
    base, *settings = name.split(":")
    if base not in METHODS:
        raise BenchmarkError(f"Unknown optimizer {base!r}. Choose from: {', '.join(METHODS)}.")
    try:
        arguments: dict[str, Any] = tomllib.loads("\n".join(settings))
        build = partial(METHODS[base].build, **arguments)
        build([torch.zeros(2, 2, requires_grad=True)], lr=1.0)
    except (TypeError, ValueError) as error:
        raise BenchmarkError(f"Bad optimizer {name!r}: {error}. Write it as paper:m=5.") from error
    if "lr" in arguments:
        raise BenchmarkError(f"Bad optimizer {name!r}: the protocol sets lr; leave it out.")
    return replace(METHODS[base], build=build)
