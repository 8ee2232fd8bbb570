"""What the host decides about a step, as lasting tensors on the device.

The arithmetic reads options only from here, and each tensor is written only when its values change.
A scheduler, or a parameter that sits a step out, therefore changes no kernel.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.buckets.layout import Layout
from nltgcr_torch.buckets.state import Entry, Group, Groups
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.utils.tensors import is_capturing

NEEDS_WARM_UP = (
    "NLTGCR's options or parameters have changed since its last step, and a CUDA graph cannot "
    "capture the copy from the host that this needs. Take another warm-up step first."
)


class Table:
    """Rows of numbers that come from the host."""

    def __init__(self, rows: int, columns: int, like: Tensor) -> None:
        self.values = like.new_zeros(rows, columns)
        self.rows = self.values.unbind()
        self._made_from: Any = None

    def is_stale(self, source: Any) -> bool:
        """Return whether `write` must be called, for values that follow from this source."""
        return source != self._made_from

    def write(self, rows: Sequence[Sequence[float]], source: Any) -> None:
        if is_capturing():
            raise RuntimeError(NEEDS_WARM_UP)
        on_host = torch.tensor(rows, dtype=self.values.dtype, device="cpu")
        self.values.copy_(on_host, non_blocking=self.values.is_cuda)  # so as not to wait
        self._made_from = source


class GroupOptions:
    """The groups' options. Each is a vector over the parameters, or one value if all agree.

    Attributes:
        lr, momentum: As given.
        decay: The decoupled `weight_decay`, or None if no group has any.
        l2: The other kind, likewise.
        sign: −1 where the group maximizes, or None if none does.
        adapts: 1 where the step size adapts.
        max_grad_norm: A single value, or None.
        kind: Which of them are None, and so which kernels a step needs.
    """

    def __init__(self, layout: Layout, group_count: int) -> None:
        self.table = Table(7, group_count, layout.like)
        indices = [member.group_index for member in layout.members]
        self.group_indices = layout.like.new_tensor(indices, dtype=torch.int64)

    def update(self, groups: Groups, may_share: bool) -> None:
        """Bring the values on the device up to date.

        Args:
            may_share: Whether one value may stand for several groups while they agree.
        """
        device = self.table.values.device
        # Reading a tensor would wait for its device, unless that is the host.
        tensors = {
            index: group["lr"]
            for index, group in enumerate(groups)
            if isinstance(group["lr"], Tensor) and (device.type == "cpu" or not group["lr"].is_cpu)
        }
        columns = [
            (
                -1.0 if index in tensors else float(group["lr"]),
                group["momentum"],
                decoupled_decay(group),
                group["weight_decay"] - decoupled_decay(group),
                -1.0 if group["maximize"] else 1.0,
                float(group.get("adapt", True)),
                group["max_grad_norm"] or 0.0,
            )
            for index, group in enumerate(groups)
        ]
        rows = list(zip(*columns, strict=True))
        if self.table.is_stale(rows):
            self.table.write(rows, rows)
        for index, lr in tensors.items():
            self.table.rows[0][index].copy_(lr.reshape(()))

        self.are_shared = [len(set(row) if may_share else row) == 1 for row in rows]
        self.are_shared[0] &= len({id(lr) for lr in tensors.values()}) <= 1
        self.has_decay = any(rows[2])
        self.has_l2 = any(rows[3])
        self.has_sign = min(rows[4]) < 0
        self.clips = any(rows[6])
        self.kind = (self.has_decay, self.has_l2, self.has_sign, self.clips)

    def _option(self, index: int) -> Tensor:
        row = self.table.rows[index]
        return row[:1] if self.are_shared[index] else row.index_select(0, self.group_indices)

    @property
    def lr(self) -> Tensor:
        return self._option(0)

    @property
    def momentum(self) -> Tensor:
        return self._option(1)

    @property
    def decay(self) -> Tensor | None:
        return self._option(2) if self.has_decay else None

    @property
    def l2(self) -> Tensor | None:
        return self._option(3) if self.has_l2 else None

    @property
    def sign(self) -> Tensor | None:
        return self._option(4) if self.has_sign else None

    @property
    def adapts(self) -> Tensor:
        return self._option(5)

    @property
    def max_grad_norm(self) -> Tensor | None:
        return self.table.rows[6][0] if self.clips else None


class StepSizeLimits:
    """What bounds each parameter's step size, as vectors over the parameters.

    Attributes:
        resting: γ₀.
        max_log_scale: The ceiling on log(γ / γ₀).
        guard_slack: Infinity if the guards on the step size do not act, and zero otherwise.
        is_matrix: 1 for a weight matrix.
        min_share: 1 if the parameter takes its whole step size in any case, and zero otherwise.
        has_shares: Whether there are both matrices and others, which may take less.
    """

    def __init__(self, layout: Layout, settings: Settings) -> None:
        self.members = layout.members
        self.settings = settings
        self.table = Table(5, len(layout.members), layout.like)
        self.resting, self.max_log_scale, self.guard_slack, self.is_matrix, self.min_share = (
            self.table.rows
        )
        self.has_shares = len({member.is_weight_matrix for member in self.members}) > 1

    def update(self, groups: Groups, active: list[bool]) -> None:
        """Bring the values on the device up to date."""
        source = (
            active,
            [(group["adam_lr"], group["max_step_size"]) for group in groups],
            [member.entry["resting_step_size"] for member in self.members],
        )
        if not self.table.is_stale(source):
            return

        # Without a weight matrix the resting step size is only a guess, and no place to return to.
        pairs = zip(self.members, active, strict=True)
        has_matrix = any(member.is_weight_matrix and steps for member, steps in pairs)
        columns = []
        for member in self.members:
            group = groups[member.group_index]
            resting = resting_step_size(member.entry, group) or 1.0  # it has not stepped yet
            highest = highest_step_size(member.entry, group, self.settings) or 1.0
            is_whole = member.is_weight_matrix or not has_matrix or group["adam_lr"] is not None
            slack = 0.0 if has_matrix else math.inf
            columns.append(
                (resting, math.log(highest / resting), slack, member.is_weight_matrix, is_whole)
            )
        rows = [list(map(float, row)) for row in zip(*columns, strict=True)]
        self.table.write(rows, source)


def is_moving(group: Group) -> bool:
    """Return False if the group's `lr` is the number zero, which holds it still."""
    return isinstance(group["lr"], Tensor) or group["lr"] != 0


def decoupled_decay(group: Group) -> float:
    """Return the group's `weight_decay` if it shrinks the weights directly, or else zero."""
    return group["weight_decay"] if group["decoupled_weight_decay"] else 0.0


def resting_step_size(entry: Entry, group: Group) -> float:
    """Return γ₀: the user's `adam_lr`, or else the value that the weights suggested."""
    return group["adam_lr"] or entry["resting_step_size"]


def highest_step_size(entry: Entry, group: Group, settings: Settings) -> float:
    """Return the ceiling on the step size, which `max_step_size` may lower."""
    own = settings.ceiling * group["adam_lr"] if group["adam_lr"] else entry["highest_step_size"]
    return min(own, group["max_step_size"] or math.inf)
