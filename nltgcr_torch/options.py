"""The options of a parameter group, and their checks."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from nltgcr_torch.checks import (
    require,
    require_count,
    require_fraction,
    require_number,
    require_positive,
)
from nltgcr_torch.probes import exact
from nltgcr_torch.probes.evaluation import FINITE_DIFFERENCE
from nltgcr_torch.rules.preconditioners import PRECONDITIONERS

ADAM_SIZED = 0.02  # a base rate under this was meant for another optimizer

Check = Callable[[str, Any], None]


def _one_of(*choices: object) -> Check:
    remedy = " or ".join(map(repr, choices))
    return lambda name, value: require(value in choices, name, value, remedy)


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def _rate(name: str, value: Any) -> None:
    single = isinstance(value, torch.Tensor) and value.numel() == 1
    require_number(name, value.item() if single else value)


PER_GROUP: dict[str, Check] = {
    "lr": _rate,
    "momentum": require_fraction,
    "weight_decay": require_number,
}
# One window and one probe span all groups, so these cannot differ between them.
GLOBAL: dict[str, Check] = {
    "m": require_count,
    "jvp": _one_of(FINITE_DIFFERENCE, *exact.BACK_ENDS),
    "max_grad_norm": _optional(require_positive),
    "preconditioner": _one_of(*PRECONDITIONERS),
    "probes": _one_of(False, True),
    "eta": _optional(require_fraction),
    "line_search": _one_of(False, True),
    "restart_every": _optional(require_count),
    "normalize": _one_of(False, True),
}


def check_values(options: dict[str, Any], defaults: dict[str, Any]) -> None:
    for name, check in (PER_GROUP | GLOBAL).items():
        if name in defaults:
            check(name, options[name])
        else:
            remedy = f"it only to the other method; this is the {defaults['method']} one"
            require(name not in options, name, options.get(name), remedy)


def check_shared(groups: Sequence[dict[str, Any]]) -> None:
    for name in GLOBAL:
        for group in groups[1:]:
            if group.get(name) != groups[0].get(name):
                raise ValueError(
                    f"Groups have {name}={group.get(name)!r} and {name}={groups[0].get(name)!r}, "
                    "but it holds for all groups. Pass it to the optimizer, not to a group."
                )


def check_parameters(params: Sequence[torch.Tensor]) -> None:
    for param in params:
        if param.layout != torch.strided:
            raise ValueError(
                f"params has a tensor with layout {param.layout}. Make it dense; sparse gradients "
                "of dense parameters are fine."
            )


def warning_on_rates(rates: Sequence[Any]) -> str | None:
    """What to say if even the largest of these base rates is a rate, not a multiplier."""
    largest = max(map(float, rates))
    if not 0 < largest < ADAM_SIZED:
        return None
    return (
        f"NLTGCR got lr={largest:g}, but its lr is a multiplier on a step size that it finds "
        "itself, so it will barely train. Pass lr=1.0, also as a trainer's learning_rate or a "
        "scheduler's max_lr."
    )
