"""Algorithm 2 as an optimizer. A step runs lines 7-16 at the current point, then lines 5 and 6."""

import math
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.evaluation import Evaluation, NotFinite
from nltgcr_torch.normalization import normalize
from nltgcr_torch.rule import Groups, Rule, clipping
from nltgcr_torch.vectors import Layout
from nltgcr_torch.window import dependent

WIDE_PROBE = 0.02  # relative to ‖x‖: long enough to outweigh the rounding of 16-bit arithmetic
AUTHORS_EPSILON = 0.1  # with the normalisation, they difference with ε = 0.1 ‖F‖ / ‖x‖
ARMIJO = 1e-4  # the share of the predicted decrease that the line search asks for
BACKTRACKS = 20


class PaperRule(Rule):
    def __init__(self, layout: Layout, groups: Groups) -> None:
        super().__init__(layout, groups, conjugate=False)
        self.velocity = layout.zeros() if _has_momentum(groups) else None
        self.widen = False  # set by a probe that was lost in rounding

    def will_probe(self) -> bool:
        return True

    def numbers(self) -> dict[str, Any]:
        return super().numbers() | {"widen": self}

    def fits(self, groups: Groups) -> bool:
        return super().fits(groups) and (self.velocity is not None or not _has_momentum(groups))

    def vectors(self) -> dict[str, Tensor]:
        return super().vectors() | ({} if self.velocity is None else {"velocity": self.velocity})

    def step(self, at: Evaluation, groups: Groups) -> None:
        options, window, stats = groups[0], self.window, self.stats
        r, p, v = self.normalized_pair(at) if options["normalize"] else self.pair(at)
        new_p, new_v = window.orthogonalize(p, v)
        products = [
            (r, r),
            (p, p),
            (p, v),
            (v, v),
            (v, r),
            (new_p, new_p),
            (new_v, new_v),
            (new_v, r),
        ]
        rr, pp, pv, vv, vr, new_pp, new_vv, new_vr, gg, *stored = at.read(
            *(a.dot(b) for a, b in (*products, (at.g, at.g))),
            window.project_locally(r),
            torch.linalg.vector_norm(window.p[: len(window)], dim=1).square(),
        )
        y, squares = stored[: len(window)], stored[len(window) :]

        period = options["restart_every"]
        restart = bool(period) and stats.steps % period == 0
        if restart or dependent(new_vv**0.5, vv**0.5, v.dtype):
            restart, y, squares, new_p, new_v, new_pp, new_vv, new_vr = (
                True,
                [],
                [],
                p,
                v,
                pp,
                vv,
                vr,
            )
        if new_vv:
            y[window.slot : window.slot + 1] = [new_vr / new_vv**0.5]
            squares[window.slot : window.slot + 1] = [new_pp / new_vv]
        check = math.sqrt(max(0.0, 1 - sum(c * c for c in y) / rr)) if rr else 0.0
        fall_back = not new_vv or (options["eta"] is not None and check > options["eta"])
        reach = (
            rr**0.5 if fall_back else sum(abs(c) * s**0.5 for c, s in zip(y, squares, strict=True))
        )
        if reach * max(group["lr"] for group in groups) > self.layout.largest:
            raise NotFinite

        # The step is formed from the numbers just read, so the window can wait for the search.
        clip = 1.0 if options["normalize"] else clipping(gg**0.5, options["max_grad_norm"])
        if fall_back:
            d, size = r * clip, 1.0
        else:
            d, size = new_p * (clip * new_vr / new_vv), new_vr / new_vv * (pp / rr) ** 0.5
            for slot, coefficient in enumerate(y):
                if slot != window.slot and not restart:
                    d.add_(window.p[slot], alpha=clip * coefficient)
        if self.velocity is not None:
            d += self.scaled(self.velocity, groups, "momentum")
        length = self.search(at, at.hold(d), groups) if options["line_search"] else 1.0

        if restart or fall_back or not length:
            self.restart()
        if length and not fall_back:
            window.push(new_p, new_v, new_vv**0.5)
        d = d if length == 1 else d.mul_(length)
        if self.velocity is not None:
            self.velocity.copy_(d)
        if rr and not vv:
            self.widen, stats.lost_probes = True, stats.lost_probes + 1
        stats.curvature = pv / pp if vv and pp else stats.curvature
        stats.residual_check, stats.step_size = check, options["lr"] * size * length
        self.move(at, d, groups)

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
        """The same for the authors' F, which scales each gradient to unit norm along dimension 0."""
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
