"""Algorithm 2 as an optimizer. A step runs lines 7-16 at the current point, then lines 5 and 6."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation
from nltgcr_torch.rules.entries import Entry, PaperRun
from nltgcr_torch.rules.normalization import normalize
from nltgcr_torch.rules.step import NotFinite, Step, clipping
from nltgcr_torch.vectors import dot, whole_shape
from nltgcr_torch.window import Window

WIDE_PROBE = 0.02  # relative to ‖x‖: long enough to outweigh the rounding of 16-bit arithmetic
AUTHORS_EPSILON = 0.1  # with the normalisation, they difference with ε = 0.1 ‖F‖ / ‖x‖
ARMIJO = 1e-4  # the share of the predicted decrease that the line search asks for
SUSPECT = 0.05  # a short probe that changes the gradient by more may have met another batch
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


class Paper:
    """One step. The window is moved out of the parameters' entries, and back in at its end."""

    def __init__(self, step: Step, entries: list[Entry]) -> None:
        self.layout, self.entries, self.n = step.layout, entries, PaperRun.read(entries)
        self.keys = [[f"{side}{i}" for i in range(step.options["m"])] for side in "pv"]
        heavy = any(group["momentum"] for group in step.groups) or "velocity" in entries[0]
        self.keys.append(["velocity"] * heavy)
        fits = True
        for entry, param in zip(entries, self.layout.params, strict=True):
            for key in [k for k, v in entry.items() if isinstance(v, Tensor)]:
                if entry[key].shape != whole_shape(param) or not any(key in k for k in self.keys):
                    fits = False
                    del entry[key]
            fits = fits and all(key in entry for key in self.keys[0])
        p, v, velocity = (self.layout.take(entries, keys) for keys in self.keys)
        self.window = Window(p, v, self.n.pushed, total=self.layout.total)
        self.velocity = velocity[0] if heavy else None
        if not fits:  # parameters have joined or changed, or m has
            self.restart()

    def restart(self) -> None:
        self.n.restarts += bool(len(self.window))
        self.window.restart()

    def step(self, step: Step, idle: bool) -> bool:
        """Say whether all was finite. An `idle` step only gives the entries their keys."""
        n, finite = self.n, True
        try:
            if not idle:
                assert step.closure is not None
                self.iterate(step, step.closure)
                n.steps += 1
        except NotFinite:
            n.skipped, finite = n.skipped + 1, False
        finally:
            velocity = [] if self.velocity is None else [self.velocity]
            for keys, rows in zip(self.keys, (self.window.p, self.window.v, velocity), strict=True):
                self.layout.give(self.entries, keys, rows)
        n.gradients, n.pushed = n.gradients + (0 if idle else step.calls), self.window.pushed
        return finite

    def iterate(self, step: Step, closure: Evaluation) -> None:
        options, n, g = step.options, self.n, step.gradient()
        wide = n.wide or not n.steps & (n.steps - 1) and closure.rounds(self.layout)
        r, p, v = (
            self.normalized_pair(step, g) if options["normalize"] else self.pair(step, g, wide)
        )
        raw, new = Pair(p, v), Pair(*self.window.orthogonalize(p, v))
        rr, gg, pv, y, lengths = self.measure(step, g, r, raw, new)
        repeats = n.repeats
        if not repeats and raw.vv > SUSPECT**2 * rr:
            repeats = closure.repeats(self.layout, step.read)
        if options["normalize"] and raw.vv < torch.finfo(v.dtype).eps * rr:
            raw.vv = new.vv = 0.0  # the normalised gradient changed by rounding alone

        period = options["restart_every"]
        due = bool(period) and n.steps % period == 0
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
        if clip * reach * step.lr() > self.layout.largest:
            raise NotFinite
        if self.velocity is not None:
            d += step.scaled(self.velocity, "momentum")
        length = self.search(step, g, step.hold(d)) if options["line_search"] else 1.0

        if afresh or fall_back or not length:
            self.restart()
        if length and not fall_back:
            self.window.push(new.p, new.v, new.vv**0.5)
        d = d if length == 1 else d.mul_(length)
        if self.velocity is not None:
            self.velocity.copy_(d)
        lost = bool(rr) and not raw.vv
        n.wide, n.lost_probes, n.repeats = bool(wide or lost), n.lost_probes + lost, repeats
        n.last_rr, n.last_error = rr, new.error
        n.curvature = pv / raw.pp if raw.vv and raw.pp else n.curvature
        n.residual_check, n.step_size = check, float(options["lr"]) * size * length
        step.move(d)

    def measure(
        self, step: Step, g: Tensor, r: Tensor, raw: Pair, new: Pair
    ) -> tuple[float, float, float, dict[int, float], dict[int, float]]:
        """Fill in both pairs, and return r·r, g·g, p·v, and y and ‖p‖ of the pairs that stay."""
        window, count = self.window, len(self.window)
        products = [(r, r), (g, g), (raw.p, raw.v), (window.v[window.slot - 1], raw.v)]
        products += [both for x in (raw, new) for both in ((x.p, x.p), (x.v, x.v), (x.v, r))]
        rr, gg, pv, beta, raw.pp, raw.vv, raw.vr, new.pp, new.vv, new.vr, *stored = step.read(
            *(dot(a, b) for a, b in products),
            window.project_locally(r),
            torch.linalg.vector_norm(window.p[:count], dim=1).square(),
        )
        if count and new.vv:
            new.error = math.sqrt((raw.vv + (beta * self.n.last_error) ** 2) / new.vv)
        staying = [i for i in range(count) if i != window.slot]
        lengths = {i: stored[count + i] ** 0.5 for i in staying}
        return rr, gg, pv, {i: stored[i] for i in staying}, lengths

    def clipped_by_the_closure(self, rr: float, pair: Pair) -> bool:
        """Whether ‖F‖ is the same here, at the probe and at the last step: no step can lower it."""
        across = abs(pair.vv - 2 * pair.vr) < SAME_AT_PROBE * math.sqrt(pair.vv * rr)
        return across and abs(rr - self.n.last_rr) < SAME_AS_LAST * rr

    def pair(self, step: Step, g: Tensor, wide: bool) -> tuple[Tensor, Tensor, Tensor]:
        """r = −F(x), a short p along it, and v = Jp."""
        layout = self.layout
        x = layout.gather(layout.params)
        sums = [dot(x, x), dot(g, g), *_short_mantissas(g)]
        xx, gg, short, nonzero = layout.total(torch.stack(sums))
        fine = WIDE_PROBE if wide else min(WIDE_PROBE, layout.rounding**0.5)
        length = (1 + xx.sqrt()) * torch.where(
            short > nonzero / 2, WIDE_PROBE, gg.new_full((), fine)
        )
        return -g, *step.probe(g * (-length / gg.sqrt()))

    def normalized_pair(self, step: Step, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same for the authors' F, whose pieces have unit norm along dimension 0."""
        layout, f = self.layout, normalize(self.layout, g)
        x = layout.gather(layout.params)
        xx, ff = layout.total(torch.stack([dot(x, x), dot(f, f)]))
        p, u = step.probe(f * (-AUTHORS_EPSILON * (ff / torch.where(xx > 0, xx, 1)).sqrt()))
        return -f, p, normalize(layout, g + u).sub_(f)

    def search(self, step: Step, g: Tensor, d: Tensor) -> float:
        """A multiple of d that lowers the loss, or 0. A direction that ascends is reversed."""
        assert step.closure is not None
        if not (sign := step.sign()):
            raise ValueError("line_search=True needs one value of maximize for all groups.")
        d, loss = step.scaled(d, "lr"), sign * step.closure.loss_at(self.layout, None)
        (slope,) = step.read(dot(g, d))
        length = -1.0 if slope > 0 else 1.0
        for _ in range(BACKTRACKS if slope else 0):
            tried = sign * step.closure.loss_at(self.layout, d * length)
            if tried <= loss + ARMIJO * length * slope:
                return length
            length /= 2
        return 0.0


def _short_mantissas(g: Tensor) -> tuple[Tensor, Tensor]:
    """How many nonzero entries end in ten zero bits, as those of autocast do, and of how many."""
    if g.dtype != torch.float32:
        return g.new_zeros(()), g.new_zeros(())
    nonzero = g.count_nonzero()
    return (nonzero - (g.view(torch.int32) & 0x3FF).count_nonzero()).float(), nonzero.float()
