"""The step on minibatches, with the symbols of docs/default.md: read, whiten, size, average, apply.

It changes only the tensors that it is given, and neither reads from the device nor branches on a
value. A step that holds a NaN runs like any other, with a zero gradient and every share at zero.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nltgcr_torch.rules.batches import Batch, Scalars, total
from nltgcr_torch.rules.settings import Settings
from nltgcr_torch.rules.whiten import turn, whiten


class Reading(NamedTuple):
    """What is known of the whole gradient before the step."""

    finite: Tensor
    broken: Tensor  # the opposite
    floor: Tensor  # under the second moment of an entry that is scaled alone
    factor: Tensor | None = None  # clips the gradient, and undoes a GradScaler's scale
    lr: float | Tensor = 1.0  # the largest of any group, up to 1

    def cleaned(self, G: Tensor) -> Tensor:
        G = G if self.factor is None else G.mul_(self.factor.to(G.device))
        return G.masked_fill_(self.broken.to(G.device), 0)


def step(batches: Sequence[Batch], read: Reading, paused: bool, s: Settings) -> None:
    """One step of the parameters in these batches. If `paused`, all of it stays pending."""
    n = Scalars(batches)
    taken = read.finite.to(n.age)
    age, span = n.age + taken, n.span + taken
    share = newest_share(age, s).clamp_min_(s.least_share).mul_(taken)
    r = newest_share(span, s).mul_(0 if paused else taken)
    ramp = (age / s.warm).clamp_max(1) if s.warm > 1 else None

    products = []
    for batch, (share_, r_, factor) in zip(batches, n.spread(share, r, n.step_factor if ramp is None else ramp * n.step_factor), strict=True):
        G = read.cleaned(batch.gather(batch.gradients()))
        sample, touched = batch.sample(G), G.bool()
        g = sample * batch.form.stride
        precondition(G, batch, share_, read, s, s.symmetric)
        u = G.mul_(touched)  # masked weights, unused rows and idle experts stay where they are
        del touched

        if batch.adapts:
            path = batch.load("path")
            both = torch.stack([path, sample]).mul_(g).sum(list(range(1, g.ndim + 1)))
            products.append((() if batch.form.ranks else batch.sharding, both))
            batch.store("path", path.addcmul_(path, batch.here(taken), value=s.memory - 1).add_(sample))

        gamma = batch.initial if batch.group["maximize"] else -batch.initial
        d, beta = batch.own(u), batch.group["momentum"]
        d = d.mul_(factor) if batch.adapts else d
        pending = batch.load("pending").add_(d, alpha=gamma)
        if not paused:
            batch.move(d.mul_((1 - beta) * gamma).addcmul_(pending, r_, value=beta), pending, taken)
        batch.store("pending", pending.addcmul_(pending, r_, value=-1))
        del G, u, d, sample, pending

    along, gu = total(products, n.age.new_empty(2)).unbind()
    slope = n.slope.lerp(gu, age.reciprocal().clamp_(1 - s.memory, 1).mul_(taken))
    h = (along / slope).nan_to_num_(0.0)
    change = torch.add(h, n.step_factor.log(), alpha=-s.pull).clamp_(-1, s.up)
    factor = change.mul_(taken * (s.speed * read.lr**0.5)).exp_().mul_(n.step_factor)
    span = torch.where(h.abs() > s.trend, s.memory * span, span)
    n.store(age, span, factor.clamp_max_(s.ceiling), slope, taken=taken)


def newest_share(count: Any, s: Settings) -> Any:
    """In a running mean that forgets a run's start, whose gradients and weights are unlike later."""
    return (s.averaging + 1) / (count + s.averaging)


def precondition(
    G: Tensor, batch: Batch, share: Tensor | None, read: Reading, s: Settings, symmetric: bool
) -> None:
    """G ← MG. With a `share`, G first joins the running means that make M."""
    if not batch.form.ranks:
        moment = batch.load("second_moment")
        if share is not None:
            batch.store("second_moment", moment.lerp_(G.square(), share))
        G.mul_(torch.add(moment, batch.here(read.floor)).rsqrt_())
        return
    for name, matrix in (("input", G.mT), ("output", G)):
        side = batch.side(name, learning=share is not None)
        whiten(matrix, side, share, s.floor, symmetric)
        if share is not None:
            if batch.turns:
                turn(side, batch.here(read.finite))
            batch.store_side(name, side)
