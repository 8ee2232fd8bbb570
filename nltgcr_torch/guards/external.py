"""Noticing weights that other code changes between steps, as a WGAN's clamp does.

A change through `.data` leaves no mark on a tensor, so the weights are compared by checksums. A
parameter counts as modified if it changed before two steps in a row. The checksums are no part of
a checkpoint.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from nltgcr_torch.distributed import is_flat_shard
from nltgcr_torch.guards.skipped import REVIEW_INTERVAL
from nltgcr_torch.minibatch.buckets import Bucket
from nltgcr_torch.tensors import as_integers

FIRST_VERDICT = 4  # the step at which weights are first judged; after that, at each review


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

    def after_step(self, buckets: Sequence[Bucket], step: int) -> None:
        """Note the weights, if one of the next two steps gives a verdict."""
        self.checksums.clear()
        if not (_gives_verdict(step + 1) or _gives_verdict(step + 2)):
            self.changed_before.clear()
            return
        for bucket in buckets:
            # Users cannot clamp a parameter through FSDP1's flat shards, so they are not watched.
            if not is_flat_shard(bucket.params[0]):
                self.checksums.update(zip(bucket.params, _checksums(bucket).unbind(), strict=True))

    def before_step(self, buckets: Sequence[Bucket], step: int) -> dict[Tensor, bool]:
        """Return whether each parameter is being modified, if this step gives a verdict on it."""
        verdicts: dict[Tensor, bool] = {}
        for bucket in buckets:
            params = bucket.params
            if not all(param in self.checksums for param in params):
                continue
            changed = _checksums(bucket) != torch.stack([self.checksums[param] for param in params])
            if not _gives_verdict(step):
                self.changed_before.update(zip(params, changed.unbind(), strict=True))
            elif all(param in self.changed_before for param in params):
                changed &= torch.stack([self.changed_before[param] for param in params])
                verdicts.update(zip(params, changed.tolist(), strict=True))
        return verdicts


def _gives_verdict(step: int) -> bool:
    return step == FIRST_VERDICT or step % REVIEW_INTERVAL == 0


def _checksums(bucket: Bucket) -> Tensor:
    """Return one for each parameter, over all ranks."""
    layout = bucket.layout
    flat = layout.pack(bucket.weights).flat
    sums = [checksum(stack.view(flat, stack.size)) for stack in layout.stacks]
    return layout.sum_over_shards(torch.cat(sums))
