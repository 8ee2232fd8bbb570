"""What the two step rules share: their state, their report, and the move itself."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation
from nltgcr_torch.vectors import Layout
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
        gradients: evaluations of the closure, probes included. An exact product counts as one.
        step_size: `lr` included. The default: the gain γ or, when calm, the RMS of the last step.
            The paper's method: the factor on the residual.
        curvature: p·Jp / p·p along the last direction that was measured.
        residual_check: the default: the share of the gradient's last change that was
            noise. The paper's method: ‖r − Vy‖ / ‖r‖.
        calm: whether the default found the gradients repeatable, and so uses its window.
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


class Rule(ABC):
    """A step rule changes nothing until `Evaluation.read` has found every number finite."""

    def __init__(self, layout: Layout, groups: Groups, conjugate: bool) -> None:
        self.layout, self.stats, m = layout, Stats(), groups[0]["m"]
        self.window = Window(layout.zeros(m), layout.zeros(m), 0, conjugate, layout.total)

    @abstractmethod
    def will_probe(self) -> bool:
        """Whether the next step evaluates the closure again."""

    @abstractmethod
    def step(self, at: Evaluation, groups: Groups) -> None: ...

    def numbers(self) -> dict[str, Any]:
        """The attributes that a checkpoint keeps, each with the object that has it."""
        return dict.fromkeys(vars(self.stats), self.stats) | {"pushed": self.window}

    def lists(self) -> dict[str, list[float]]:
        """The same for lists of one number for each parameter."""
        return {}

    def vectors(self) -> dict[str, Tensor]:
        """The lasting vectors of the model's size, by their names in a checkpoint."""
        rows = {"p": self.window.p, "v": self.window.v}
        return {f"{name}{i}": row for name, ring in rows.items() for i, row in enumerate(ring)}

    def tensors(self) -> list[dict[str, Tensor]]:
        """For each parameter, its part of the state."""
        views = {name: self.layout.views(flat) for name, flat in self.vectors().items()}
        return [{name: views[name][i] for name in views} for i in range(len(self.layout.params))]

    def fits(self, groups: Groups) -> bool:
        """Whether the state has the form that these options need."""
        return self.window.capacity == groups[0]["m"]

    def forget(self) -> None:
        """Drop what holds only for the set of parameters that it was measured on."""
        restart(self.window, self.stats)

    def move(self, at: Evaluation, d: Tensor, groups: Groups) -> None:
        """x ← (1 − lr · 1e-3 · weight_decay) x + lr · d, in each group."""
        for group, moving in zip(groups, at.moving, strict=True):
            if group["weight_decay"] and moving:
                shrink = group["lr"] * DECAY_RATE * group["weight_decay"]
                torch._foreach_mul_([self.layout.params[i] for i in moving], 1 - shrink)
        self.layout.add(d, at.moving, [group["lr"] for group in groups])

    def scaled(self, d: Tensor, groups: Groups, option: str) -> Tensor:
        """d times each group's value of an option, as a new vector."""
        result = torch.empty_like(d)
        for span, group in zip(self.layout.spans, groups, strict=True):
            torch.mul(d[span], group[option], out=result[span])
        return result


def restart(window: Window, stats: Stats) -> None:
    stats.restarts += bool(len(window))
    window.restart()


def clipping(norm: float, limit: float | None) -> float:
    """The factor that brings a gradient's norm under `max_grad_norm`."""
    return 1.0 if limit is None or norm <= limit else limit / norm
