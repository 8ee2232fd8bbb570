"""How a group's `lr` and `weight_decay` become the factors of one step.

Weight averaging already does the work of a decaying learning rate, and following a decay on top of
it ends at a higher loss. So the minibatch update compensates for a smooth decay. A sudden cut is
deliberate: it acts in full, and the step size stops adapting, or it would climb back.

`lr` may be a tensor, which is never read from its device. The arithmetic here serves both kinds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.core.settings import Settings
from nltgcr_torch.plan.state import Group

Number = float | Tensor

# AdamW shrinks the weights by lr · weight_decay. Our lr is a multiplier near 1, so AdamW's default
# rate stands in for it, and the values of weight_decay that people know carry over.
ADAMW_DEFAULT_LR = 1e-3
TINY_LR = 1e-30  # stands in for zero as a divisor


@dataclass(frozen=True)
class Rate:
    """What one group's options amount to in this step."""

    lr: Number  # as the user gave it
    multiplier: Number  # of the update: `lr`, with a smooth decay compensated
    adaptation: Number  # from 0 to 1: how quickly the step size may adapt
    last_over_present: Number  # the last step's `multiplier` over this one, if that is under 1
    weight_decay: float  # the decoupled kind
    decay_sum: Number  # of the fractions that it has asked for, this step's included


def is_moving(group: Group) -> bool:
    """Return False if the group's `lr` is the number zero, which holds it still."""
    return isinstance(group["lr"], Tensor) or group["lr"] != 0


def follow(group: Group, settings: Settings) -> Rate:
    """Update the group's record of its schedule for a new step, and return the step's rate."""
    lr = group["lr"]
    if isinstance(lr, Tensor):  # a scheduler changes the group's tensor in place
        lr = lr.detach().reshape(()).to(torch.float32 if lr.is_mps else torch.float64, copy=True)
    one = lr * 0 + 1
    last = group.get("schedule") or {"last_lr": lr, "compensation": one, "adapting": one}
    kept = lr / _at_least(last["last_lr"], TINY_LR)
    is_smooth = kept >= settings.smooth_decay

    compensation = _at_most(last["compensation"] / _at_least(kept, TINY_LR), settings.ceiling)
    compensation = _where(is_smooth, compensation, last["compensation"]) if group["adapt"] else one
    adapting = _where(is_smooth, last["adapting"], 0.0)
    # A rise ends what a decay or a cut began: the step follows `lr`, and its size adapts.
    compensation = _where(kept > 1, one, compensation)
    adapting = _where(kept > 1, one, adapting)

    multiplier = lr * compensation
    last_multiplier = last["last_lr"] * last["compensation"]
    last_over_present = _at_most(last_multiplier / _at_least(multiplier, TINY_LR), 1.0)
    _record(group, {"last_lr": lr, "compensation": compensation, "adapting": adapting})

    # Under a warm-up or a small `lr`, the weights answer a change of the step size more slowly.
    adaptation = adapting * _at_most(multiplier, 1.0) ** 0.5
    decay_sum = count_decay(group, lr)
    return Rate(lr, multiplier, adaptation, last_over_present, decoupled_decay(group), decay_sum)


def count_decay(group: Group, lr: Number) -> Number:
    """Add this step's weight decay to the group's running sum, and return that."""
    total = group.get("schedule", {}).get("decay_sum", 0.0)
    if isinstance(total, Tensor) and isinstance(lr, Tensor):
        total = total.to(lr.device)
    total = total + decay_fraction(lr, decoupled_decay(group))
    _record(group, {"decay_sum": total})
    return total


def _record(group: Group, values: dict[str, Number]) -> None:
    """Store the schedule's numbers. Tensors keep their memory, which a CUDA graph may hold."""
    record = dict(group.get("schedule", {}))
    for name, value in values.items():
        old = record.get(name)
        if not isinstance(value, Tensor):
            record[name] = value
        elif isinstance(old, Tensor) and old.device == value.device:
            old.copy_(value)
        else:
            record[name] = value.clone()
    group["schedule"] = record


def decoupled_decay(group: Group) -> float:
    """Return the group's `weight_decay` if it shrinks the weights directly, or else zero."""
    return group["weight_decay"] if group["decoupled_weight_decay"] else 0.0


def l2_coefficient(group: Group) -> float:
    """Return the group's `weight_decay` if it is added to the gradient, or else zero."""
    return 0.0 if group["decoupled_weight_decay"] else group["weight_decay"]


def multiplier_of(group: Group) -> float:
    """Return the group's `lr` with its compensation. It reads a tensor `lr` from its device."""
    compensation = group.get("schedule", {}).get("compensation", 1.0)
    return float(group["lr"]) * float(compensation)


def fastest_adaptation(rates: Sequence[Rate], like: Tensor) -> Number:
    """Return the largest `adaptation` of any group. A tensor is moved to where `like` is."""
    numbers = [rate.adaptation for rate in rates if not isinstance(rate.adaptation, Tensor)]
    fastest: Number = max(numbers, default=0.0)
    for rate in rates:
        if isinstance(rate.adaptation, Tensor):
            fastest = _at_least(beside(rate.adaptation, like), fastest)
    return fastest


def beside(number: Number, like: Tensor) -> Any:
    """Return the number in a form that can multiply `like`. A CPU scalar can, on any device."""
    if isinstance(number, Tensor) and not number.is_cpu:
        return number.to(like.device, like.dtype if like.is_floating_point() else None)
    return number


def decay_fraction(lr: Number, weight_decay: float) -> Number:
    """Return the fraction of each weight that weight decay removes in a step."""
    return lr * (ADAMW_DEFAULT_LR * weight_decay)


def saved_up_decay(fraction: Number, dtype: torch.dtype, decay_sum: Number) -> Number:
    """Return the decay to apply at this step to weights of this dtype.

    One step's decay is far below the rounding of 16-bit weights. For those it is applied in one
    go, each time that it has added up to two units in the last place.

    Args:
        fraction: What this step asks for.
        decay_sum: What all steps have asked for, this one included.
    """
    if dtype.itemsize > 2:
        return fraction
    portion = 2 * torch.finfo(dtype).eps
    portions = _floor(decay_sum / portion) - _floor(_at_least(decay_sum - fraction, 0.0) / portion)
    return portions * portion


def _floor(value: Number) -> Number:
    return value.floor() if isinstance(value, Tensor) else math.floor(value)


def _at_least(value: Number, bound: Number) -> Number:
    if isinstance(value, Tensor):
        return value.clamp_min(beside(bound, value))
    return bound.clamp_min(value) if isinstance(bound, Tensor) else max(value, bound)


def _at_most(value: Number, bound: float) -> Number:
    return value.clamp_max(bound) if isinstance(value, Tensor) else min(value, bound)


def _where(condition: bool | Tensor, if_true: Number, if_false: Number) -> Number:
    if isinstance(condition, Tensor):
        return torch.where(condition, beside(if_true, condition), beside(if_false, condition))
    return if_true if condition else if_false
