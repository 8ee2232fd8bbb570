"""What both of the default's steps keep of earlier gradients."""

from torch import Tensor

from nltgcr_torch.probes.evaluation import Evaluation
from nltgcr_torch.rules.base import Groups, Stats, clipping
from nltgcr_torch.rules.preconditioners import PRECONDITIONERS
from nltgcr_torch.vectors import Layout

MISS = 0.1  # the share of the gradient's change that may be noise before the window is useless


class History:
    def __init__(self, layout: Layout, groups: Groups, stats: Stats) -> None:
        self.layout, self.stats = layout, stats
        self.preconditioner = PRECONDITIONERS[groups[0]["preconditioner"]](layout)
        self.last_x, self.last_g = layout.zeros(), layout.zeros()
        self.remembers = False  # whether the last step started from last_x

    def remember(self, at: Evaluation) -> None:
        self.layout.gather(self.layout.params, out=self.last_x)
        self.last_g.copy_(at.g)
        self.remembers = True

    def absorb(self, at: Evaluation, gg: float, groups: Groups) -> tuple[Tensor, float]:
        """Clip the gradient and add it to the preconditioner. Returns it, and its norm."""
        clip = clipping(gg**0.5, groups[0]["max_grad_norm"])
        g = at.g if clip == 1 else at.g * clip
        self.preconditioner.absorb(g, clip**2 * gg, self.stats.steps + 1)
        return g, clip * gg**0.5

    def residual_check(self, at: Evaluation) -> list[Tensor]:
        """Go back to the last point with this batch: what differs from last_g there is noise."""
        _, u = at.probe(self.last_x - self.layout.gather(self.layout.params), difference=True)
        change = at.hold(at.g - self.last_g)
        missed = u.add_(change)
        return [missed.dot(missed), change.dot(change)]


def repeats(missed: float, change: float) -> bool:
    """Whether those two squared norms pass the check. A run that has stopped moving does."""
    return missed <= MISS**2 * change
