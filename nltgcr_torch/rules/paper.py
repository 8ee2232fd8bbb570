"""Algorithm 2 as an optimizer. A step runs lines 7-16 at the current point, then lines 5 and 6."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation, NotFinite
from nltgcr_torch.rules.base import Groups, Rule, clipping, restart
from nltgcr_torch.rules.normalization import normalize
from nltgcr_torch.vectors import Layout

WIDE_PROBE = 0.02  # relative to ‖x‖: long enough to outweigh the rounding of 16-bit arithmetic
AUTHORS_EPSILON = 0.1  # with the normalisation, they difference with ε = 0.1 ‖F‖ / ‖x‖
ARMIJO = 1e-4  # the share of the predicted decrease that the line search asks for
BACKTRACKS = 20
MOST_ERROR = 0.1  # in v, once nearly dependent directions have magnified that of the products
SAME_AT_PROBE, SAME_AS_LAST = 1e-2, 1e-5  # how far rounding lets a clipped norm vary


@dataclass
class Pair:
    """A direction, its image, and their inner products once they are on the host."""

    p: Tensor
    v: Tensor
    pp: float = 0.0
    vv: float = 0.0
    vr: float = 0.0
    error: float = 1.0  # of v against Jp, in units of one product's error


class PaperRule(Rule):
    def __init__(self, layout: Layout, groups: Groups) -> None:
        super().__init__(layout, groups, conjugate=False)
        self.velocity = layout.zeros() if _has_momentum(groups) else None
        self.widen = False  # set by a probe that was lost in rounding
        self.last_rr, self.last_error = 0.0, 1.0

    def will_probe(self) -> bool:
        return True

    def numbers(self) -> dict[str, Any]:
        return super().numbers() | dict.fromkeys(("widen", "last_rr", "last_error"), self)

    def fits(self, groups: Groups) -> bool:
        return super().fits(groups) and (self.velocity is not None or not _has_momentum(groups))

    def vectors(self) -> dict[str, Tensor]:
        return super().vectors() | ({} if self.velocity is None else {"velocity": self.velocity})

    def step(self, at: Evaluation, groups: Groups) -> None:
        options, stats = groups[0], self.stats
        r, p, v = self.normalized_pair(at) if options["normalize"] else self.pair(at)
        raw, new = Pair(p, v), Pair(*self.window.orthogonalize(p, v))
        rr, gg, pv, y, lengths = self.measure(at, r, raw, new)

        period = options["restart_every"]
        due = bool(period) and stats.steps % period == 0
        spoilt = new.error * torch.finfo(v.dtype).eps ** 0.5 > MOST_ERROR
        if afresh := due or spoilt or not new.vv:
            new, y, lengths = raw, {}, {}
        weight = new.vr / new.vv if new.vv else 0.0  # of the new p in Py
        left = rr - weight * new.vr - sum(c * c for c in y.values())  # ‖r − Vy‖²
        check = math.sqrt(max(0.0, left) / rr) if rr else 0.0
        clipped = not options["normalize"] and self.clipped_by_the_closure(rr, raw)
        fall_back = clipped or not new.vv or (options["eta"] is not None and check > options["eta"])

        # The step is formed from the numbers just read, so the window can wait for the search.
        clip = 1.0 if options["normalize"] else clipping(gg**0.5, options["max_grad_norm"])
        if fall_back:
            size = min(1.0, math.sqrt(raw.pp / raw.vv)) if clipped else 1.0
            d, reach = r * (clip * size), size * rr**0.5
        else:
            d, size = new.p * (clip * weight), weight * math.sqrt(raw.pp / rr)
            for slot, coefficient in y.items():
                d.add_(self.window.p[slot], alpha=clip * coefficient)
            reach = abs(weight) * new.pp**0.5 + sum(abs(y[i]) * lengths[i] for i in y)
        if clip * reach * max(group["lr"] for group in groups) > self.layout.largest:
            raise NotFinite
        if self.velocity is not None:
            d += self.scaled(self.velocity, groups, "momentum")
        length = self.search(at, at.hold(d), groups) if options["line_search"] else 1.0

        if afresh or fall_back or not length:
            restart(self.window, stats)
        if length and not fall_back:
            self.window.push(new.p, new.v, new.vv**0.5)
        d = d if length == 1 else d.mul_(length)
        if self.velocity is not None:
            self.velocity.copy_(d)
        if rr and not raw.vv:
            self.widen, stats.lost_probes = True, stats.lost_probes + 1
        self.last_rr, self.last_error = rr, new.error
        stats.curvature = pv / raw.pp if raw.vv and raw.pp else stats.curvature
        stats.residual_check, stats.step_size = check, options["lr"] * size * length
        self.move(at, d, groups)

    def measure(
        self, at: Evaluation, r: Tensor, raw: Pair, new: Pair
    ) -> tuple[float, float, float, dict[int, float], dict[int, float]]:
        """Fill in both pairs, and return r·r, g·g, p·v, and y and ‖p‖ of the pairs that stay."""
        window, count = self.window, len(self.window)
        products = [(r, r), (at.g, at.g), (raw.p, raw.v), (window.v[window.slot - 1], raw.v)]
        products += [both for x in (raw, new) for both in ((x.p, x.p), (x.v, x.v), (x.v, r))]
        rr, gg, pv, beta, raw.pp, raw.vv, raw.vr, new.pp, new.vv, new.vr, *stored = at.read(
            *(a.dot(b) for a, b in products),
            window.project_locally(r),
            torch.linalg.vector_norm(window.p[:count], dim=1).square(),
        )
        if count and new.vv:
            new.error = math.sqrt((raw.vv + (beta * self.last_error) ** 2) / new.vv)
        staying = [i for i in range(count) if i != window.slot]
        lengths = {i: stored[count + i] ** 0.5 for i in staying}
        return rr, gg, pv, {i: stored[i] for i in staying}, lengths

    def clipped_by_the_closure(self, rr: float, pair: Pair) -> bool:
        """Whether ‖F‖ is the same here, at the probe and at the last step: no step can lower it."""
        across = abs(pair.vv - 2 * pair.vr) < SAME_AT_PROBE * math.sqrt(pair.vv * rr)
        return across and abs(rr - self.last_rr) < SAME_AS_LAST * rr

    def pair(self, at: Evaluation) -> tuple[Tensor, Tensor, Tensor]:
        """r = −F(x), a short p along it, and v = Jp."""
        layout, g = self.layout, at.g
        x = layout.gather(layout.params)
        sums = [x.dot(x), g.dot(g), *_short_mantissas(g)]
        xx, gg, short, nonzero = layout.total(torch.stack(sums))
        fine = WIDE_PROBE if self.widen else min(WIDE_PROBE, layout.rounding**0.5)
        length = (1 + xx.sqrt()) * torch.where(
            short > nonzero / 2, WIDE_PROBE, gg.new_full((), fine)
        )
        return -g, *at.probe(g * (-length / gg.sqrt()))

    def normalized_pair(self, at: Evaluation) -> tuple[Tensor, Tensor, Tensor]:
        """The same for the authors' F, whose pieces have unit norm along dimension 0."""
        layout, f = self.layout, normalize(self.layout, at.g)
        x = layout.gather(layout.params)
        xx, ff = layout.total(torch.stack([x.dot(x), f.dot(f)]))
        p, u = at.probe(f * (-AUTHORS_EPSILON * (ff / torch.where(xx > 0, xx, 1)).sqrt()))
        return -f, p, normalize(layout, at.g + u).sub_(f)

    def search(self, at: Evaluation, d: Tensor, groups: Groups) -> float:
        """A multiple of d that lowers the loss, or 0. A direction that ascends is reversed."""
        step, loss = self.scaled(d, groups, "lr"), at.loss_at(None)
        (slope,) = at.read(at.g.dot(step))
        length = -1.0 if slope > 0 else 1.0
        for _ in range(BACKTRACKS if slope else 0):
            if at.loss_at(step * length) <= loss + ARMIJO * length * slope:
                return length
            length /= 2
        return 0.0


def _has_momentum(groups: Groups) -> bool:
    return any(group["momentum"] for group in groups)


def _short_mantissas(g: Tensor) -> tuple[Tensor, Tensor]:
    """How many nonzero entries end in ten zero bits, as those of autocast do, and of how many."""
    if g.dtype != torch.float32:
        return g.new_zeros(()), g.new_zeros(())
    nonzero = g.count_nonzero()
    return (nonzero - (g.view(torch.int32) & 0x3FF).count_nonzero()).float(), nonzero.float()
