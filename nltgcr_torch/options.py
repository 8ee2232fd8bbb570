"""The options of a parameter group, and their checks."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from nltgcr_torch.closure.exact import EXACT, FINITE_DIFFERENCE
from nltgcr_torch.utils.checks import (
    require,
    require_count,
    require_fraction,
    require_number,
    require_positive,
)
from nltgcr_torch.utils.tensors import has_values

Check = Callable[[str, Any], None]


def _one_of(*choices: object) -> Check:
    def check(name: str, value: Any) -> None:
        require(value in choices, name, value, " or ".join(map(repr, choices)))

    return check


def _optional(check_value: Check) -> Check:
    def check(name: str, value: Any) -> None:
        if value is not None:
            check_value(name, value)

    return check


def _require_rate(name: str, value: Any) -> None:
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item() if has_values(value) else 1.0
    require_number(name, value)


PER_GROUP: dict[str, Check] = {
    "lr": _require_rate,
    "momentum": require_fraction,
    "weight_decay": require_number,
    "decoupled_weight_decay": _one_of(False, True),
    "maximize": _one_of(False, True),
    "adam_lr": _optional(require_positive),
    "adapt": _one_of(False, True),
    "max_step_size": _optional(require_positive),
}
# One window and one gradient norm span all groups, so these cannot differ between them.
SHARED: dict[str, Check] = {
    "m": require_count,
    "jvp": _one_of(FINITE_DIFFERENCE, *EXACT),
    "max_grad_norm": _optional(require_positive),
    "preconditioner": _one_of("low-rank", "diagonal", "kronecker"),
    "window": _one_of(None, False, True),
    "full_batch": _one_of(None, False, True),
    "eta": _optional(require_fraction),
    "line_search": _one_of(False, True),
    "restart_every": _optional(require_count),
    "normalize": _one_of(False, True),
}

# The options that only one of the two methods has, with their default values.
METHOD_OPTIONS: dict[str, dict[str, Any]] = {
    "default": {
        "preconditioner": "low-rank",
        "window": None,
        "adam_lr": None,
        "adapt": True,
        "max_step_size": None,
        "full_batch": None,
    },
    "paper": {"eta": None, "line_search": False, "restart_every": None, "normalize": False},
}


@dataclass(frozen=True)
class AdamOption:
    """An option of AdamW, and those of its values that NLTGCR can honour."""

    accepted: tuple[Any, ...]
    remedy: str
    can_be_ignored: bool = False  # if so, another value in a group's dictionary only gets a warning


KERNEL_CHOICE = AdamOption((None, False, True), "True, False or None")
ADAM_OPTIONS = {
    "foreach": KERNEL_CHOICE,
    "fused": KERNEL_CHOICE,
    "capturable": AdamOption((False, True), "True or False"),
    "differentiable": AdamOption((False,), "False; autograd cannot go through this step"),
    "amsgrad": AdamOption((False,), "False; there is no running maximum", True),
    "betas": AdamOption((None,), "momentum= in place of beta1; beta2 is automatic", True),
    "eps": AdamOption((None,), "no eps; it is automatic, and relative to the gradient", True),
}


# How the step is run is the choice of the program that runs it, so a checkpoint does not set it.
OF_THIS_PROGRAM = ("fused", "capturable")


def check_keywords(keywords: dict[str, Any], method: str) -> None:
    """Check keyword arguments that only one method has, or that come from AdamW."""
    for name, value in keywords.items():
        if name in ADAM_OPTIONS:
            require(value in ADAM_OPTIONS[name].accepted, name, value, ADAM_OPTIONS[name].remedy)
        elif name not in METHOD_OPTIONS[method]:
            raise TypeError(
                f"NLTGCR's {method} method has no option {name}={value!r}. Leave it out."
            )


def check_group(group: dict[str, Any], defaults: dict[str, Any]) -> None:
    """Check a new parameter group."""
    check_values(group, defaults)
    for param in group["params"]:
        if param.layout != torch.strided:
            raise ValueError(
                f"params has a tensor with layout {param.layout}. Make it dense; sparse gradients "
                "of dense parameters are fine."
            )
    for name, option in ADAM_OPTIONS.items():
        if name not in group or group[name] in option.accepted:
            continue
        require(option.can_be_ignored, name, group[name], option.remedy)
        warnings.warn(f"NLTGCR ignores {name}={group[name]!r}. Pass {option.remedy}.", stacklevel=3)


def check_values(options: dict[str, Any], defaults: dict[str, Any]) -> None:
    """Check the values of one group's options, or of the defaults themselves."""
    for name, check in (PER_GROUP | SHARED).items():
        if name in defaults:
            check(name, options[name])
        else:
            remedy = f"it only to the other method; this is the {defaults['method']} one"
            require(name not in options, name, options.get(name), remedy)
    if options.get("full_batch"):
        remedy = "adapt=True with full_batch=True, whose update always chooses its own step size"
        require(options["adapt"], "adapt", options["adapt"], remedy)
    if options.get("capturable"):
        remedy = "capturable=False with the paper's method, whose step reads from the device"
        require(defaults["method"] == "default", "capturable", True, remedy)
        for name in ("window", "full_batch"):
            remedy = f"{name}=None with capturable=True, which always takes the one-gradient update"
            require(not options[name], name, options[name], remedy)


def check_shared(groups: Sequence[dict[str, Any]]) -> None:
    """Check that the groups agree on the options that hold for all of them."""
    for name in (*SHARED, "capturable"):
        first = groups[0].get(name)
        for group in groups[1:]:
            if group.get(name) != first:
                raise ValueError(
                    f"Groups have {name}={group.get(name)!r} and {name}={first!r}, but it holds "
                    "for all groups. Pass it to the optimizer, not to a group."
                )
