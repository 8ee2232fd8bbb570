"""Turning the groups' options into the rows of `Controls`, which lie on the device."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

from nltgcr_torch.core.minibatch import Controls
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.plan.bucket import Member
from nltgcr_torch.plan.schedule import l2_coefficient
from nltgcr_torch.plan.state import Entry, Group
from nltgcr_torch.utils.distributed import is_flat_shard

CONTROL_KEYS = tuple(control.name for control in fields(Controls))
# All that the controls depend on, besides the `Mode` and which parameters are active.
OPTIONS = (
    "adam_lr",
    "adapt",
    "decoupled_weight_decay",
    "max_step_size",
    "maximize",
    "momentum",
    "weight_decay",
)
ENTRY_VALUES = ("resting_step_size", "missed_last_step")


@dataclass(frozen=True)
class Mode:
    """What the monitor has decided about this step."""

    paused: bool = False  # if so, the weights stay, and the whole update joins the offset
    batches_repeat: bool = False  # if so, the hypergradient is too high, and γ must stay under γ₀
    has_hypergradient: bool = True  # False in the updates that keep a window


def resting_step_size(entry: Entry, group: Group) -> float:
    """Return γ₀: the user's `adam_lr`, or else the value that the weights suggested."""
    return group["adam_lr"] or entry["resting_step_size"]


def max_log_step_scale(resting: float, group: Group, settings: Settings) -> float:
    """Return the highest log(step size / `resting`) that the group allows."""
    if group["max_step_size"] is None or resting == 0:
        return math.log(settings.ceiling)
    return math.log(min(settings.ceiling, group["max_step_size"] / resting))


def max_oscillations(entries: Sequence[Entry], settings: Settings) -> float:
    """Return the count of recent turns above which the average is suspended.

    There is none under clipping by value, since such a gradient turns even in a settled run.
    """
    is_saturated = any(entry["saturated"] for entry in entries)
    return math.inf if is_saturated else settings.max_oscillations


def control_rows(
    members: Sequence[Member], active: Sequence[Member], mode: Mode, settings: Settings
) -> list[list[float]]:
    """Return a row for each field of `Controls`, with a number for each member."""

    def has_missed(member: Member) -> bool:
        return mode.has_hypergradient and member.entry["missed_last_step"]

    stepping = set(active)
    # Without a weight matrix the resting step size is only a guess, and no place to return to.
    layers = [each for each in active if each.param.ndim > 1 or is_flat_shard(each.param)]
    with_layers = {has_missed(member) for member in layers}
    oscillation_limit = max_oscillations([member.entry for member in members], settings)
    columns = []
    for member in members:
        group = member.group
        sign = -1 if group["maximize"] else 1
        resting = resting_step_size(member.entry, group) or 1.0  # it has not stepped yet
        ceiling = max_log_step_scale(resting, group, settings)
        if mode.batches_repeat:
            ceiling = min(0.0, ceiling)
        missed = has_missed(member)
        at_rest = 0.0 if missed in with_layers else math.inf
        columns.append(
            {
                "active": member in stepping,
                "signed_resting": -sign * resting,
                "max_log_scale": ceiling,
                "turning_log_scale": min(at_rest, ceiling),
                "oscillating_log_scale": min(
                    at_rest + math.log(settings.oscillating_step), ceiling
                ),
                "max_oscillations": oscillation_limit,
                "max_step_size": group["max_step_size"] or math.inf,
                "signed_l2": sign * l2_coefficient(group),
                "adapts": member.adapts,
                "missed": missed,
                # Parameters that step seldom adapt faster.
                "speed_up": settings.max_hypergradient if missed else 1.0,
                "lag": member.momentum / (1 - member.momentum),
                "averages": not mode.paused,
            }
        )
    return [[float(column[key]) for column in columns] for key in CONTROL_KEYS]


def allow_lockstep(rows: list[list[float]]) -> bool:
    """Return whether all members step and adapt, after the same last step, with one momentum."""
    row = dict(zip(CONTROL_KEYS, rows, strict=True))
    are_alike = len(set(row["missed"])) == 1 and len(set(row["lag"])) == 1
    return are_alike and all(row["active"]) and all(row["adapts"])
