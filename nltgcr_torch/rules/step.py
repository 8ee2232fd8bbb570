"""What the steps on the window share: their view of one call, and the report on a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation
from nltgcr_torch.vectors import Layout, local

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
        step_size: `lr` included. The default: the first parameter's γ or, on full batches, the
            RMS of the last step. The paper's method: the factor on the residual.
        curvature: p·Jp / p·p along the last direction that was measured. Minibatches measure none.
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


class NotFinite(Exception):
    """The loss, the gradient or a probe holds a NaN or an infinity. Nothing has been changed."""


class Step:
    """One call of `step`: the gradient that it found, and the weights that it may move.

    Attributes:
        closure: what can be asked of the closure; None in a plain `step()`.
        moving: for each group, the indices of the parameters that have a gradient and lr ≠ 0.
    """

    def __init__(self, layout: Layout, groups: Groups, closure: Evaluation | None) -> None:
        self.layout, self.groups, self.options, self.closure = layout, groups, groups[0], closure
        index = {id(p): i for i, p in enumerate(layout.params) if p.grad is not None}
        self.moving = [
            [index[id(p)] for p in group["params"] if id(p) in index] if moves(group) else []
            for group in groups
        ]
        self.held = sorted(set(range(len(layout.params))).difference(*self.moving))
        self.rising = [
            i for g, m in zip(groups, self.moving, strict=True) if g["maximize"] for i in m
        ]

    @property
    def calls(self) -> int:
        return self.closure.calls if self.closure else 1

    def lr(self) -> float:
        """The largest of any group."""
        return max(float(group["lr"]) for group in self.groups)

    def gradient(self) -> Tensor:
        """The unscaled gradient of the moving parameters, as a new flat vector."""
        g = self.signed(self.layout.gather([p.grad for p in self.layout.params]))
        return self.closure.unscale(g) if self.closure else g

    def signed(self, flat: Tensor) -> Tensor:
        """`hold`, and turn round the entries of groups that maximize."""
        if self.rising:
            views = self.layout.views(flat)
            torch._foreach_neg_([views[i] for i in self.rising])
        return self.hold(flat)

    def sign(self) -> int:
        """Of the loss in what this step lowers; 0 if some groups raise it and others lower it."""
        return (not self.rising) - (len(self.rising) == sum(map(len, self.moving)))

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
        return p, self.signed(v)

    def read(self, *partial_sums: Tensor) -> list[float]:
        """One transfer to the host: sums over all shards, equal on all ranks.

        Raises:
            NotFinite: on every rank, if a sum or any rank's loss is not finite.
        """
        flag = [self.closure.nan_flag(partial_sums[0])] if self.closure else []
        sums = torch.cat([part.reshape(-1) for part in (*partial_sums, *flag)])
        sums = self.layout.total(sums)
        values = (self.closure.agreed(sums) if self.closure else sums).tolist()
        if not all(map(math.isfinite, values)):
            raise NotFinite
        return values[: len(values) - len(flag)]

    def place(self, x: Tensor) -> None:
        """Set the parameters that this step moves to their values in x."""
        held = set(self.held)
        self.layout.scatter(x, [None if i in held else p for i, p in enumerate(self.layout.params)])

    def move(self, d: Tensor) -> None:
        """x ← (1 − lr · 1e-3 · weight_decay) x + lr · d in each group."""
        for group, moving in zip(self.groups, self.moving, strict=True):
            if moving and group["weight_decay"]:
                shrink = float(group["lr"]) * DECAY_RATE * group["weight_decay"]
                torch._foreach_mul_([local(self.layout.params[i]) for i in moving], 1 - shrink)
        self.layout.add(d, self.moving, [group["lr"] for group in self.groups])

    def scaled(self, d: Tensor, option: str) -> Tensor:
        """d times each group's value of an option, as a new vector."""
        result = self.hold(d.clone())
        views = self.layout.views(result)
        for group, moving in zip(self.groups, self.moving, strict=True):
            if moving:
                torch._foreach_mul_([views[i] for i in moving], float(group[option]))
        return result


def moves(group: dict[str, Any]) -> bool:
    """An lr on the host that is zero holds a group still. One on a device is not read."""
    return isinstance(group["lr"], Tensor) or group["lr"] != 0


def clipping(norm: float, limit: float | None) -> float:
    """The factor that brings a gradient's norm under `max_grad_norm`."""
    return 1.0 if limit is None or norm <= limit else limit / norm
