"""What is known of the whole gradient before a step: whether it is finite, and how large."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation
from nltgcr_torch.rules.batches import Batch, total
from nltgcr_torch.rules.settings import Settings
from nltgcr_torch.rules.step import Groups

TINY = torch.finfo(torch.float32).tiny


class Reading(NamedTuple):
    finite: Tensor
    broken: Tensor  # the opposite
    floor: Tensor  # under the second moment of an entry that is scaled alone
    factor: Tensor | None = None  # clips the gradient, and undoes a GradScaler's scale
    lr: float | Tensor = 1.0  # the largest of any batch, up to 1

    def cleaned(self, G: Tensor) -> Tensor:
        """A batch's gradient, scaled in place; or zero, unless every batch's is finite."""
        G = G if self.factor is None else G.mul_(self.factor.to(G.device))
        broken = self.broken if self.broken.device == G.device else self.broken.to(G.device)
        return G.masked_fill_(broken, 0)


def reading(
    batches: Sequence[Batch], groups: Groups, closure: Evaluation | None, s: Settings
) -> Reading:
    """It stays on the device, and is the same on every rank."""
    alike: dict[tuple, list[Tensor]] = defaultdict(list)
    like, partials = batches[0].like, []
    for batch in batches:
        alike[batch.sharding, batch.dtype, batch.device, batch.params[0].dtype] += batch.gradients()
    for (shards, dtype, _, _), gradients in alike.items():
        norms = torch.stack(torch._foreach_norm(gradients, 2, dtype=dtype))  # type: ignore[call-arg]
        gg = norms.dot(norms)
        partials.append((shards, gg if closure is None else gg + closure.nan_flag(gg)))
    gg, factor = total(partials, like), None
    if closure is not None:
        gg = closure.agreed(gg)
    if closure is not None and closure.scaler is not None:
        factor = closure.unscale(torch.ones_like(gg))
        gg = gg * factor * factor
    if (limit := groups[0]["max_grad_norm"]) is not None:
        clip = (limit * gg.rsqrt()).clamp_max_(1)
        gg, factor = gg * clip * clip, clip if factor is None else clip * factor
    count = sum([p.numel() for batch in batches for p in batch.params])
    floor = (gg * (s.floor**2 / max(1, count))).nan_to_num_(0.0, 0.0).clamp_min_(TINY)

    rates = [batch.lr for batch in batches]
    lr = min(1.0, max((rate for rate in rates if not isinstance(rate, Tensor)), default=0.0))
    for rate in rates:
        lr = rate.to(like).reshape(()).clamp(lr).clamp_max(1) if isinstance(rate, Tensor) else lr
    finite = gg < torch.inf
    return Reading(finite, ~finite, floor, factor, lr)
