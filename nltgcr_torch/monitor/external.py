"""Noticing weights that other code changes between steps, as a WGAN's clamp does.

A change through `.data` leaves no mark on a tensor, so the weights are compared by checksums. A
parameter counts as modified if it changed before two steps in a row. The checksums are no part of
a checkpoint.
"""

import itertools

import torch
from torch import Tensor

from nltgcr_torch.core.layout import split
from nltgcr_torch.monitor.timetable import judges_weights
from nltgcr_torch.plan.bucket import Bucket
from nltgcr_torch.plan.plan import Plan
from nltgcr_torch.utils.distributed import is_flat_shard
from nltgcr_torch.utils.tensors import as_integers


def checksum(values: Tensor) -> Tensor:
    """Return the sum of the bits along the last dimension, which any change is likely to alter."""
    bits = as_integers(values)
    return bits.sum(-1, dtype=bits.dtype)


class ExternalChanges:
    """Compares the weights as a step left them with the weights that the next step finds."""

    def __init__(self) -> None:
        self.checksums: dict[Tensor, Tensor] = {}  # by parameter, after the last step
        self.changed_before: dict[Tensor, Tensor] = {}  # whether it changed before the last step
        self.whole_checksum: Tensor | None = None  # of all weights, after a full-batch step

    def clear(self) -> None:
        self.checksums.clear()
        self.changed_before.clear()
        self.whole_checksum = None

    def after_step(self, plan: Plan, step: int) -> None:
        """Note the weights, if one of the next two steps gives a verdict."""
        self.checksums.clear()
        if not plan.is_readable or not (judges_weights(step + 1) or judges_weights(step + 2)):
            self.changed_before.clear()
            return
        for _, bucket in plan.busy_buckets():
            # Users cannot clamp a parameter through FSDP1's flat shards, so they are not watched.
            if not is_flat_shard(bucket.params[0]):
                self.checksums.update(_checksums(bucket))

    def before_step(self, plan: Plan, step: int) -> dict[Tensor, bool]:
        """Return whether each parameter is being modified, if this step gives a verdict on it."""
        verdicts: dict[Tensor, bool] = {}
        for _, bucket in plan.busy_buckets() if self.checksums else ():
            known = self.changed_before if judges_weights(step) else self.checksums
            params = [param for param in bucket.select(bucket.params) if param in known]
            params = [param for param in params if param in self.checksums]
            if not params:
                continue
            now = _checksums(bucket)
            earlier = torch.stack([self.checksums[param] for param in params])
            changed = torch.stack([now[param] for param in params]) != earlier
            if judges_weights(step):
                changed &= torch.stack([self.changed_before[param] for param in params])
                verdicts.update(zip(params, changed.tolist(), strict=True))
            else:
                self.changed_before.update(zip(params, changed.unbind(), strict=True))
        return verdicts


def _checksums(bucket: Bucket) -> dict[Tensor, Tensor]:
    """Return one for each active member, over all ranks."""
    layout = bucket.layout
    (flat,) = bucket.pack(bucket.weights())[0].chunks
    runs = [(len(list(same)), size) for size, same in itertools.groupby(layout.sizes)]
    sums = layout.sum_over_shards(torch.cat([checksum(part) for part in split(flat, runs)]))
    return dict(bucket.select(list(zip(bucket.params, sums.unbind(), strict=True))))
