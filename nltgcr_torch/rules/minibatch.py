"""The step on minibatches, with the symbols of docs/default.md: read, whiten, size, average, apply.

It changes only the tensors that it is given, and neither reads from the device nor branches on a
value. A step that holds a NaN runs like any other, with a zero gradient and every share at zero.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.rules.batches import Batch, Scalars, total
from nltgcr_torch.rules.reading import Reading
from nltgcr_torch.rules.settings import Settings
from nltgcr_torch.rules.whiten import turn, whiten


def step(batches: Sequence[Batch], read: Reading, paused: bool, s: Settings) -> None:
    """One step of the parameters in these batches. If `paused`, all of it stays pending."""
    n, sums = Scalars(batches), []
    taken = read.finite.to(n.age)
    n.age, n.span = n.age + taken, n.span + taken
    shares = newest_share(n.age, s).clamp_min_(s.least_share).mul_(taken)
    rates = newest_share(n.span, s).clamp_max_(1).mul_(0 if paused else taken)

    for batch, (share, r, factor) in zip(batches, n.spread(shares, rates, n.factor), strict=True):
        G = read.cleaned(batch.gather(batch.gradients()))
        sample = batch.sample(G)
        g = sample * (batch.form.stride * batch.form.gain)
        precondition(G, batch, share, read, s)  # now G and its sample hold u

        gamma = batch.initial * batch.form.gain * (1 if batch.group["maximize"] else -1)
        d, pending, beta = batch.own(G), batch.load("pending"), batch.momentum
        if batch.adapts:
            path, ahead = batch.load("path"), batch.sample(batch.padded(pending)) / gamma
            sums.append(batch.products(g, sample, path, ahead))
            path.addcmul_(path, batch.here(taken), value=s.memory - 1).add_(sample)
            batch.store("path", path)
            d.mul_(factor)

        pending.add_(d, alpha=gamma)
        if not paused:
            batch.move(d.mul_((1 - beta) * gamma).addcmul_(pending, r, value=beta), pending, taken)
        batch.store("pending", pending.addcmul_(pending, r, value=-1))
        del G, d, sample, pending  # before the next batch's are made

    speed = s.speed * read.lr**0.5 * (1 if batches[0].regular else s.rise)
    steer(n, total(sums, n.age.new_empty(3)), taken, speed, s)
    n.store(taken)


def steer(n: Scalars, sums: Tensor, taken: Tensor, speed: float | Tensor, s: Settings) -> None:
    """Move γ towards the Galerkin condition, g·path = 0, and stop averaging a run that swings.

    In a run that has settled, the gradient opposes what is pending by at most half a step's g·u.
    """
    gu, along, ahead = sums.unbind()
    n.descent = n.descent.lerp(gu, n.age.reciprocal().clamp_(1 - s.memory, 1).mul_(taken))
    h = torch.add((along / n.descent).nan_to_num_(0.0), n.factor.log(), alpha=-s.pull)
    swung = ahead < -n.descent * n.factor.clamp_min(1)
    change = h.clamp_(-1, s.rise).mul_(taken * speed)
    n.factor = change.exp_().mul_(n.factor).clamp_max_(s.ceiling)
    n.swings = n.swings.addcmul(n.swings, taken, value=-s.forgiving).add_(swung)
    n.span = torch.where((n.swings > s.swings) & (taken > 0), n.span / 2, n.span)


def newest_share(count: Any, s: Settings) -> Any:
    """In a running mean that forgets the start, which is unlike the rest of the run."""
    return (s.averaging + 1) / (count + s.averaging)


def precondition(G: Tensor, batch: Batch, share: Tensor | None, read: Reading, s: Settings) -> None:
    """G ← MG / gain. With a `share`, G first joins the running means that make M."""
    if not batch.form.ranks:
        moment = batch.load("second_moment")
        if share is not None:
            batch.store("second_moment", moment.lerp_(G * G, share))
        G.mul_(torch.add(moment, batch.here(read.floor)).rsqrt_())
        return
    touched = G.bool()
    for name, matrix in (("input", G.mT), ("output", G)):
        side = batch.side(name, learning=share is not None)
        whiten(matrix, side, share, s.floor)
        if share is not None:
            if batch.turns:
                turn(side, batch.here(read.finite))
            batch.store_side(name, side)
    G.mul_(touched)  # masked weights and unused rows stay still
