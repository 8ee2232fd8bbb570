"""The options of a parameter group, and their checks."""

import warnings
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
    "maximize": _one_of(False, True),
    "adam_lr": _optional(require_positive),
    "adapt": _one_of(False, True),
}
# One window and one probe span all groups, so these cannot differ between them.
GLOBAL: dict[str, Check] = {
    "m": require_count,
    "jvp": _one_of(FINITE_DIFFERENCE, *exact.BACK_ENDS),
    "max_grad_norm": _optional(require_positive),
    "preconditioner": _one_of("low-rank", "diagonal", "kronecker"),
    "probes": _one_of(False, True),
    "eta": _optional(require_fraction),
    "line_search": _one_of(False, True),
    "restart_every": _optional(require_count),
    "normalize": _one_of(False, True),
}

OWN: dict[str, dict[str, Any]] = {  # the options that only one method has, and their defaults
    "default": {"preconditioner": "low-rank", "probes": True, "adam_lr": None, "adapt": True},
    "paper": {"eta": None, "line_search": False, "restart_every": None, "normalize": False},
}
# AdamW's other options: the values that ask for nothing that is lacking, and the remedy for others.
OF_ADAMW: dict[str, tuple[tuple[Any, ...], str]] = {
    "foreach": ((None, False, True), "True, False or None; all give the same batched step"),
    "fused": ((None, False, True), "True, False or None; all give the same batched step"),
    "capturable": ((False,), "False, and step outside the CUDA graph: the host schedules steps"),
    "differentiable": ((False,), "False: autograd cannot go through this step"),
    "amsgrad": ((False,), "False: there is no running maximum"),
    "betas": ((None,), "momentum= for the first, or nothing: the second moments set their memory"),
    "eps": ((None,), "nothing in its place: the floors are relative to the gradient"),
}
HARMLESS = ("amsgrad", "betas", "eps")  # in a group, a step that ignores them is still sound


def check_keywords(keywords: dict[str, Any], method: str) -> None:
    """Those that a signature does not name."""
    for name, value in keywords.items():
        if name in OF_ADAMW:
            require(value in OF_ADAMW[name][0], name, value, OF_ADAMW[name][1])
        elif name not in OWN[method]:
            raise TypeError(
                f"NLTGCR's {method} method has no option {name}={value!r}. Leave it out."
            )


def check_group(group: dict[str, Any], defaults: dict[str, Any]) -> None:
    check_values(group, defaults)
    check_parameters(group["params"])
    for name, (values, remedy) in OF_ADAMW.items():
        if name in HARMLESS and group.get(name, values[0]) not in values:
            warnings.warn(f"NLTGCR ignores {name}={group[name]!r}. Pass {remedy}.", stacklevel=3)
        else:
            require(group.get(name, values[0]) in values, name, group.get(name), remedy)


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
