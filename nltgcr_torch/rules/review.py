"""What the host looks for between steps: skipped steps, clamped weights and a full batch."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.rules.batches import Batch, total
from nltgcr_torch.rules.entries import FINGERPRINT, DefaultRun, Entry
from nltgcr_torch.rules.reading import Reading
from nltgcr_torch.vectors import assign, is_flat_shard, reduce

EVERY = 20  # steps between the host's looks at the run, each of which waits for the device
FIRST = (1, 2, 3, 4, 8)  # a NaN, a full batch or clamped weights should be found early
ALIKE = 0.5  # |cosine| of successive gradients, above which they may be a full batch's
MISS = 0.1  # the gradient's change over a pause, against that over a step, that is not yet noise


def is_due(t: int) -> bool:
    return t % EVERY == 0 or t in FIRST


def unnoticed_skips(entries: Sequence[Entry]) -> list[int]:
    """For each entry, the steps that the device has skipped since the host last looked."""
    device = entries[0]["age"].device
    ages = torch.stack([entry["age"].to(device) for entry in entries]).tolist()
    exact = 2**24  # float32 counts no further
    pairs = zip(entries, ages, strict=True)
    return [entry["calls"] - int(age) if age < exact else 0 for entry, age in pairs]


def checksum(x: Tensor, *dims: int) -> Tensor:
    """Of the bits. A weight that was clamped through `.data` shows in nothing else."""
    whole = torch.int64 if x.dtype == torch.float64 else torch.int32
    return x.view(whole).sum(dims, dtype=whole)


def _checksums(batch: Batch) -> Tensor:
    """Of each parameter, over all ranks."""
    x = batch.stack(batch.weights)
    if not batch.lengths:
        return reduce(checksum(x, 1, 2), batch.sharding)
    bits = checksum(x.unsqueeze(1), 1)
    return reduce(bits.new_zeros(batch.count).index_add_(0, batch.owners(), bits), batch.sharding)


def _watches(t: int) -> bool:
    return t % EVERY == 0 or t == FIRST[-2]


def mark(batches: Sequence[Batch], marks: dict[Any, Tensor], t: int) -> None:
    """After step t: note the weights, if one of the next two steps will look at them."""
    for batch in batches if _watches(t + 1) or _watches(t + 2) else ():
        if not is_flat_shard(batch.params[0]):  # its ranks do not know how the others batch
            marks |= dict(zip(batch.params, _checksums(batch).unbind(), strict=True))


def projected(
    batches: Sequence[Batch], marks: dict[Any, Tensor], t: int
) -> Iterator[tuple[Tensor, Entry, bool]]:
    """If step t looks: whether someone moved each weight before this step and the last."""
    for batch in batches if marks else ():
        if all(p in marks for p in batch.params):
            moved = _checksums(batch) != torch.stack([marks[p] for p in batch.params])
            keys = [("moved", id(p)) for p in batch.params]
            if not _watches(t):
                marks |= dict(zip(keys, moved.unbind(), strict=True))
            elif all(key in marks for key in keys):
                twice = moved & torch.stack([marks[key] for key in keys])
                yield from zip(batch.params, batch.entries, twice.tolist(), strict=True)
    if not _watches(t + 1):
        marks.clear()


def compares(t: int) -> bool:
    """Whether step t compares its gradient with the last."""
    return t == FIRST[1] or t % (2 * EVERY) == 0


def repeats(batches: Sequence[Batch], read: Reading, run: DefaultRun, after_a_pause: bool) -> bool:
    """If gradients look alike, set `run.paused`: a full batch then gives the same one again."""
    prints = [entry["fingerprint"] for batch in batches for entry in batch.entries]
    now = total(((_shards(batch), _fold(batch, read)) for batch in batches), prints[0])
    last = prints[0].clone()
    assign(prints, [torch.where(read.finite.to(now.device), now, last)] * len(prints))
    if not (after_a_pause or compares(run.steps + 1)):
        return False
    size, earlier, change, joint = (
        torch.stack([now, last, now - last, now + last]).norm(dim=1).tolist()
    )
    if after_a_pause:
        run.residual_check = change / run.change if run.change else float(change > 0)
        return change <= MISS * run.change
    run.paused, run.change = abs(joint**2 - change**2) > 4 * ALIKE * size * earlier, change
    return False


def _shards(batch: Batch) -> Sequence[Any]:
    return () if batch.form.ranks else batch.sharding


def _fold(batch: Batch, read: Reading) -> Tensor:
    """The sums of every 61st entry of its gradient."""
    flat = read.cleaned(batch.gather(batch.gradients())).flatten()
    whole = len(flat) - len(flat) % FINGERPRINT
    sums = flat[:whole].view(-1, FINGERPRINT).sum(0)
    sums[: len(flat) - whole] += flat[whole:]
    return sums
