"""Noticing weights that other code changes between steps, as a WGAN's clamp does.

A change through `.data` leaves no mark on a tensor, so each parameter's sum of magnitudes is
compared. A change within rounding, as SAM leaves behind, is none. A parameter counts as modified
if it changed before two steps in a row. The sums are no part of a checkpoint.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.core.layout import join
from nltgcr_torch.monitor.timetable import judges_weights
from nltgcr_torch.plan.bucket import Bucket, Member
from nltgcr_torch.plan.plan import Plan
from nltgcr_torch.utils.distributed import is_flat_shard
from nltgcr_torch.utils.tensors import cast, local

ROUNDING = 4  # units in the last place, by which adding a value and taking it away may be off


@dataclass
class Sums:
    """The sum of the magnitudes of each of a plan's members, at one moment."""

    identities: list[int]
    values: Tensor

    @classmethod
    def of(cls, plan: Plan) -> "Sums":
        values = join([cast(_sums(bucket), plan.pace) for bucket in plan.buckets])
        return cls([id(member.param) for member in plan.members], values)

    def changes_in(self, plan: Plan) -> Tensor | None:
        """Return a flag for each member that has changed since. With other members, return None."""
        now = Sums.of(plan)
        if now.identities != self.identities or now.values.device != self.values.device:
            return None
        tolerances = [_tolerance(member) for member in plan.members]
        on_host = torch.tensor(tolerances, dtype=now.values.dtype, device="cpu")
        relative, absolute = on_host.to(now.values.device, non_blocking=now.values.is_cuda).T
        return (now.values - self.values).abs_() > absolute.addcmul(relative, now.values)


def _sums(bucket: Bucket) -> Tensor:
    like = bucket.layout.whole_sizes
    # Users cannot clamp a parameter through FSDP1's flat shards, so they are not watched.
    if is_flat_shard(bucket.params[0]):
        return torch.zeros_like(like)
    weights = [local(param) for param in bucket.params]
    sums = torch._foreach_norm(weights, 1, dtype=like.dtype)  # type: ignore[call-arg]
    return bucket.layout.sum_over_shards(torch.stack(sums))


def _tolerance(member: Member) -> tuple[float, float]:
    """Return how far rounding can move a sum: relative to it, and absolutely.

    The entries' errors add up as a random walk, and the sum has an error of its own. An entry near
    zero is rounded like the value that was added to it, which is about a step.
    """
    root = math.sqrt(max(1, member.form.size))
    of_entry = ROUNDING * torch.finfo(member.param.dtype).eps
    of_sum = ROUNDING * torch.finfo(member.entry["step"].dtype).eps
    return of_entry / root + of_sum, of_entry * root * member.entry["resting_step_size"]


class ExternalChanges:
    """Compares the weights as a step left them with the weights that the next step finds."""

    def __init__(self) -> None:
        self.sums: Sums | None = None  # after the last step
        self.changed_before: dict[Tensor, Tensor] = {}  # whether it changed before the last step
        self.versions: dict[int, int] = {}  # autograd's counts of writes, after the last step

    def clear(self) -> None:
        self.sums = None
        self.changed_before = {}
        self.versions = {}

    def after_step(self, plan: Plan, step: int, always: bool = False) -> None:
        """Note the weights, if one of the next two steps gives a verdict, or else `always`."""
        self.versions = {id(member.param): member.param._version for member in plan.members}
        is_due = always or judges_weights(step + 1) or judges_weights(step + 2)
        self.sums = Sums.of(plan) if plan.is_readable and is_due else None
        if always or not is_due:
            self.changed_before = {}

    def before_step(self, plan: Plan, step: int) -> dict[Tensor, bool]:
        """Return whether each parameter is being modified, if this step gives a verdict on it."""
        changed = self.sums.changes_in(plan) if self.sums else None
        if changed is None:
            return {}
        params = [member.param for member in plan.members]
        if not judges_weights(step):
            self.changed_before = dict(zip(params, changed.unbind(), strict=True))
            return {}
        if any(param not in self.changed_before for param in params):
            return {}
        changed &= torch.stack([self.changed_before[param] for param in params])
        return dict(zip(params, changed.tolist(), strict=True))

    def any_changed(self, plan: Plan | None) -> bool:
        """Return whether a weight has changed since a step that noted them. It waits for that."""
        changed = self.sums.changes_in(plan) if self.sums and plan else None
        return changed is not None and bool(changed.any())

    def was_written(self, param: Tensor) -> bool:
        """Return whether autograd has seen a write since the last step, as when weights load."""
        return self.versions.get(id(param), param._version) != param._version
