"""The optimizers that an experiment can name."""

import importlib
import math
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from nltgcr_torch import NLTGCR

from . import BenchmarkError, changed_settings
from .baselines.anderson import AndersonOptimizer
from .baselines.averaging import AveragedAdamW
from .baselines.departures import Departing
from .baselines.line_search import LBFGS, NonlinearCG
from .baselines.matrix import Muon, soap
from .baselines.nanogpt import RecipeAdamW
from .baselines.sharpness import SharpnessAware

WARM_UP = 0.1
WINDOW = "nltgcr-window"
TUNED_ADAM = ("adam-warmup-cosine", "adam-averaged")  # the baseline is whichever does better


@dataclass(frozen=True)
class Method:
    """An optimizer, with its schedule and the way in which it is called and evaluated."""

    build: Callable[..., torch.optim.Optimizer]  # called as build(params, lr=...)
    centre: float | None = None  # of the grid of rates; None for a method that runs untuned at 1
    cosine: bool = False  # decay the rate by a cosine over the budget
    warm_up: float = 0.0  # raise it from zero over this fraction of the budget
    last: float = 0.0  # where the cosine ends, as a fraction of the rate
    average: bool = True  # evaluate at the optimizer's averaged weights, if it offers them
    closure: bool = False  # call step(closure), not backward and then step()
    loss_closure: bool = False  # that closure must be a `LossClosure`
    exact: bool = False  # it takes exact Hessian-vector products
    gradients_per_step: int = 1  # as a rule; it serves only to estimate the time

    @property
    def has_half_run(self) -> bool:
        """Whether the first half of a run is a whole run, on the gradients of a plain optimizer."""
        return self.gradients_per_step == 2 and not (self.cosine or self.warm_up)

    def schedule(self, spent: int, budget: int) -> float:
        """Return the factor on the rate, once this much of the budget is spent."""
        ramp = max(1.0, self.warm_up * budget) if self.warm_up else 0.0
        if spent < ramp:
            return min(1.0, (spent + 1) / ramp)
        done = (spent - ramp) / max(1.0, budget - ramp)
        left = (1 + math.cos(math.pi * done)) / 2 if self.cosine else 1.0
        return self.last + (1 - self.last) * left


def from_package(package: str, name: str) -> Callable[..., torch.optim.Optimizer]:
    """Return an optimizer that is imported on first use, so that the four networks do without."""

    def build(*args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        return getattr(importlib.import_module(package), name)(*args, **kwargs)

    return build


def schedule_free(*args: Any, **kwargs: Any) -> torch.optim.Optimizer:
    """Return Schedule-Free AdamW, which refuses to step until it is told to train."""
    optimizer: Any = from_package("schedulefree", "AdamWScheduleFree")(*args, **kwargs)
    optimizer.train()
    return optimizer


printed = partial(Method, closure=True, gradients_per_step=2)
windowed = partial(Method, closure=True, loss_closure=True, gradients_per_step=2)
prodigy = from_package("prodigyopt", "Prodigy")
normalized_paper = partial(NLTGCR.paper, normalize=True)
nesterov = partial(torch.optim.SGD, momentum=0.9, nesterov=True)
adam = partial(torch.optim.Adam, foreach=True)
adamw = partial(torch.optim.AdamW, weight_decay=0.0, foreach=True)

METHODS = {
    "nltgcr": Method(NLTGCR),
    "nltgcr-cosine": Method(NLTGCR, cosine=True, warm_up=WARM_UP),
    WINDOW: windowed(NLTGCR),
    "nltgcr-window-cosine": windowed(NLTGCR, cosine=True, warm_up=WARM_UP),
    "nltgcr-window-no-pairs": windowed(changed_settings.WithoutPairs),
    "nltgcr-window-no-sharpness": windowed(partial(changed_settings.Ablated, sharpness=0.0)),
    "paper": printed(NLTGCR.paper, 0.3),
    "paper-normalized": printed(normalized_paper, 0.1),
    "paper-cosine": printed(normalized_paper, 0.1, cosine=True),  # the authors' script
    "departing": printed(Departing, 0.3, loss_closure=True),
    "sgd": Method(torch.optim.SGD, 1e-1),
    "sgd-cosine": Method(torch.optim.SGD, 1e-1, cosine=True),
    "sgd-warmup-cosine": Method(torch.optim.SGD, 1e-1, cosine=True, warm_up=WARM_UP),
    "nesterov": Method(nesterov, 3e-2),
    "nesterov-cosine": Method(nesterov, 3e-2, cosine=True),
    "nesterov-warmup-cosine": Method(nesterov, 3e-2, cosine=True, warm_up=WARM_UP),
    "adam": Method(adam, 3e-3),
    "adam-cosine": Method(adam, 1e-2, cosine=True),
    "adam-warmup-cosine": Method(adamw, 1e-2, cosine=True, warm_up=WARM_UP),
    "adam-averaged": Method(AveragedAdamW, 1e-2, warm_up=WARM_UP),
    "nanogpt-recipe": Method(RecipeAdamW, cosine=True, warm_up=0.05, last=0.1, closure=True),
    "prodigy": Method(prodigy),
    "prodigy-cosine": Method(prodigy, cosine=True),
    "schedule-free": Method(schedule_free, 1e-2),
    "muon": Method(Muon, 3e-3, closure=True),
    "soap": Method(soap, 3e-3),
    "schedule-free-warmup": Method(partial(schedule_free, warmup_steps=60), 3e-2),
    "muon-warmup-cosine": Method(Muon, 1e-2, cosine=True, warm_up=WARM_UP, closure=True),
    "soap-warmup-cosine": Method(soap, 1e-2, cosine=True, warm_up=WARM_UP),
    "sam-warmup-cosine": printed(
        SharpnessAware, 3e-2, cosine=True, warm_up=WARM_UP, loss_closure=True
    ),
    "lbfgs": Method(LBFGS, closure=True),
    "nonlinear-cg": Method(NonlinearCG, closure=True),
    "anderson": Method(AndersonOptimizer, 1e-1, closure=True),
}


def base_name(name: str) -> str:
    """Return an optimizer's name without its arguments."""
    return name.partition(":")[0]


def arguments_in(name: str) -> dict[str, Any]:
    """Return the arguments that an optimizer's name carries."""
    return dict(_parse_argument(setting) for setting in name.split(":")[1:])


def method(name: str, defaults: Mapping[str, Any] | None = None) -> Method:
    """Return the method called `name`, which may carry arguments, as in "paper:m=5:jvp=forward".

    Two arguments are the suite's own. With `average=false` it evaluates the weights under training,
    and with `decay_vectors=false` biases and norms get no weight decay.

    Args:
        defaults: Further arguments. Those in the name come first.
    """
    base = base_name(name)
    if base not in METHODS:
        raise BenchmarkError(f"Unknown optimizer {base!r}. Choose from: {', '.join(METHODS)}.")
    try:
        arguments = dict(defaults or {}) | arguments_in(name)
        average = arguments.pop("average", True)
        build: Callable[..., Any] = partial(_build, METHODS[base].build, **arguments)
        build([torch.zeros(2, 2, requires_grad=True)], lr=1.0)
    except (TypeError, ValueError) as error:
        cause = str(error).removesuffix(".")
        raise BenchmarkError(f"Bad optimizer {name!r}: {cause}. Write it as paper:m=5.") from error
    if "lr" in arguments:
        raise BenchmarkError(f"Bad optimizer {name!r}: the protocol sets lr; leave it out.")
    chosen = replace(METHODS[base], build=build, average=average)
    if arguments.get("jvp", "finite-difference") == "finite-difference":
        return chosen
    # An exact product needs a `LossClosure`, which must not switch the window update on.
    if base.startswith("nltgcr") and not chosen.loss_closure:
        chosen = replace(chosen, build=partial(build, window=False))
    return replace(chosen, closure=True, loss_closure=True, exact=True)


def _build(
    build: Callable[..., torch.optim.Optimizer],
    params: list[torch.Tensor],
    decay_vectors: bool = True,
    **arguments: Any,
) -> torch.optim.Optimizer:
    """Build an optimizer. Without `decay_vectors`, biases and norms get no weight decay."""
    if decay_vectors:
        return build(params, **arguments)
    matrices = {"params": [param for param in params if param.ndim > 1]}
    vectors = {"params": [param for param in params if param.ndim <= 1], "weight_decay": 0.0}
    return build([group for group in (matrices, vectors) if group["params"]], **arguments)


def _parse_argument(setting: str) -> tuple[str, Any]:
    """Split "name=value". The value is read as TOML, and a bare word as a string."""
    name, text = setting.split("=", 1)
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    return name.strip(), value
