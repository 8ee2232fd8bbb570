"""What the two methods share: their view of one step, and their report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation
from nltgcr_torch.state.fields import Numbers
from nltgcr_torch.state.store import Buffers
from nltgcr_torch.vectors import Layout, kinds, local
from nltgcr_torch.window import Window

Groups = Sequence[dict[str, Any]]

# AdamW shrinks the weights by lr · weight_decay. Our lr is a multiplier near 1, so AdamW's default
# rate stands in for it, and the values of weight_decay that people know carry over.
DECAY_RATE = 1e-3


@dataclass
class Stats:
    """What the optimizer has done. A measurement keeps its value until it is taken again.

    Attributes:
        steps: steps taken.
        gradients: gradients used, probes included. An exact product counts as one.
        step_size: `lr` included. The default: the gain γ or, on full batches, the RMS of the last
            step. The paper's method: the factor on the residual.
        curvature: p·Jp / p·p along the last direction that was measured.
        residual_check: the default: the gradient's change over the last pause, against that
            over a step. The paper's method: ‖r − Vy‖ / ‖r‖.
        calm: whether the default has found a full batch, and so uses its window.
        restarts: times that the window was emptied.
        skipped: steps that were dropped for a NaN or an infinity.
        lost_probes: probes that changed no gradient, and so measured nothing.
    """

    steps: int = 0
    gradients: int = 0
    step_size: float = 0.0
    curvature: float = 0.0
    residual_check: float = 1.0
    calm: bool = False
    restarts: int = 0
    skipped: int = 0
    lost_probes: int = 0

    @classmethod
    def of(cls, n: Numbers) -> "Stats":
        measured = n.step_size, n.curvature, n.residual_check, bool(n.full_batch)
        counts = int(n.restarts), int(n.skipped), int(n.lost_probes)
        return cls(int(n.steps), int(n.gradients), *measured, *counts)


class NotFinite(Exception):
    """The loss, the gradient or a probe holds a NaN or an infinity. Nothing has been changed."""


class Step:
    """One call of `step`: the gradient that it found, and the weights that it may move.

    Attributes:
        closure: what can be asked of the closure; None in a plain `step()`.
        moving: for each group, the indices of the parameters that have a gradient and lr ≠ 0.
        skipped: the run's skipped steps, if the rule has read them during this one.
        overflow: whether the rule found a NaN or an infinity, if it looked.
    """

    def __init__(self, layout: Layout, groups: Groups, closure: Evaluation | None) -> None:
        self.layout, self.groups, self.options, self.closure = layout, groups, groups[0], closure
        index = {id(p): i for i, p in enumerate(layout.params) if p.grad is not None}
        self.moving = [
            [index[id(p)] for p in group["params"] if id(p) in index]
            if isinstance(group["lr"], Tensor) or group["lr"]
            else []
            for group in groups
        ]
        self.held = sorted(set(range(len(layout.params))).difference(*self.moving))
        self.skipped, self.overflow = 0.0, False

    @property
    def calls(self) -> int:
        return self.closure.calls if self.closure else 1

    def lr(self) -> float:
        """The largest of any group."""
        return max(float(group["lr"]) for group in self.groups)

    def gradient(self) -> Tensor:
        """The unscaled gradient of the moving parameters, as a new flat vector."""
        g = self.hold(self.layout.gather([p.grad for p in self.layout.params]))
        return self.closure.unscale(g) if self.closure else g

    def hold(self, flat: Tensor) -> Tensor:
        """Zero, in place, the entries of the parameters that this step does not move."""
        if self.held:
            views = self.layout.views(flat)
            torch._foreach_zero_([views[i] for i in self.held])
        return flat

    def probe(self, p: Tensor) -> tuple[Tensor, Tensor]:
        """p as the weights could represent it, and Jp. It overwrites p."""
        assert self.closure is not None
        # A bad gradient is found by `read`; until then the model must not see NaN weights.
        p, v = self.closure.probe(self.layout, self.hold(p.nan_to_num_(0.0, 0.0, 0.0)))
        return p, self.hold(v)

    def read(self, *partial_sums: Tensor) -> list[float]:
        """One transfer to the host: sums over all shards, equal on all ranks.

        Raises:
            NotFinite: on every rank, if a sum or any rank's loss is not finite.
        """
        flag = [self.closure.nan_flag(self.layout)] if self.closure else []
        sums = torch.cat([part.reshape(-1) for part in (*partial_sums, *flag)])
        sums = self.layout.total(sums)
        values = (self.closure.agreed(self.layout, sums) if self.closure else sums).tolist()
        if not all(map(math.isfinite, values)):
            raise NotFinite
        return values[: len(values) - len(flag)]

    def place(self, x: Tensor) -> None:
        """Set the parameters that this step moves to their values in x."""
        held = set(self.held)
        self.layout.scatter(x, [None if i in held else p for i, p in enumerate(self.layout.params)])

    def decay(self, active: Tensor | None = None) -> None:
        """x ← (1 − lr · 1e-3 · weight_decay) x in each group, unless `active` is zero."""
        for group, moving in zip(self.groups, self.moving, strict=True):
            parts = [local(self.layout.params[i]) for i in moving if group["weight_decay"]]
            shrink = group["lr"] * DECAY_RATE * group["weight_decay"]
            for same in kinds(parts):
                factor = 1 - (shrink if active is None else shrink * active)
                if isinstance(factor, Tensor):
                    factor = factor.to(parts[same[0]].device, self.layout.dtype)
                torch._foreach_mul_([parts[i] for i in same], factor)

    def move(self, d: Tensor, momentum: float | None = None) -> None:
        """x ← x + lr · d in each group, or in those that have this momentum."""
        chosen = [i for i, g in enumerate(self.groups) if momentum in (None, g["momentum"])]
        self.layout.add(d, [self.moving[i] for i in chosen], [self.groups[i]["lr"] for i in chosen])

    def scaled(self, d: Tensor, option: str) -> Tensor:
        """d times each group's value of an option, as a new vector."""
        result = self.hold(d.clone())
        views = self.layout.views(result)
        for group, moving in zip(self.groups, self.moving, strict=True):
            if moving:
                torch._foreach_mul_([views[i] for i in moving], float(group[option]))
        return result


class Rule(Buffers, Protocol):
    """A rule changes nothing but its counters in a step that holds a NaN or an infinity."""

    changed: bool  # whether it has other buffers than when its fields were last taken

    def fits(self, groups: Groups) -> bool:
        """Whether the buffers have the form that these options need."""

    def resume(self, whole: bool) -> None:
        """Go on from restored state. It is not `whole` if parameters have joined, say."""

    def will_probe(self) -> bool:
        """Whether the next step evaluates its closure again, if it has one."""

    def step(self, step: Step) -> None: ...


def restart(window: Window, n: Numbers) -> None:
    n.restarts += bool(len(window))
    window.restart()


def clipping(norm: float, limit: float | None) -> float:
    """The factor that brings a gradient's norm under `max_grad_norm`."""
    return 1.0 if limit is None or norm <= limit else limit / norm
