"""The default with one part taken out. These reach into the package, and are no part of its API."""

from typing import Any

from torch import Tensor

from nltgcr_torch import NLTGCR
from nltgcr_torch.rules.base import Groups
from nltgcr_torch.rules.default import DefaultRule
from nltgcr_torch.rules.minibatch import NoisyStep
from nltgcr_torch.rules.preconditioners import Diagonal
from nltgcr_torch.vectors import Layout

FIXED_GAIN = 1e-2  # the rate that tuning most often picks for Adam on this suite


class NoWindow(DefaultRule):
    """Every step is the noisy one."""

    def check_due(self, step: int) -> bool:
        return False


class FixedGain(NoisyStep):
    def will_probe(self) -> bool:
        return False


class NoProbe(DefaultRule):
    """The noisy step has one gain for all tensors and tasks. The residual check stays."""

    def __init__(self, layout: Layout, groups: Groups) -> None:
        super().__init__(layout, groups)
        self.noisy = FixedGain(self.history, self.noisy.lead, self.noisy.last_probe)
        self.noisy.gain.gain = FIXED_GAIN


class Scalar(Diagonal):
    def _mean_square(self, g: Tensor, step: int, square: Tensor) -> Tensor:
        return super()._mean_square(g.square().mean().sqrt().expand_as(g), step, square)


class NoPreconditioner(DefaultRule):
    """One RMS for all coordinates."""

    def __init__(self, layout: Layout, groups: Groups) -> None:
        super().__init__(layout, groups)
        self.history.preconditioner = Scalar(layout)

    def fits(self, groups: Groups) -> bool:
        return True


def with_rule(rule: type[DefaultRule]) -> type[NLTGCR]:
    class Ablated(NLTGCR):
        def _new_rule(self, groups: Groups, state: Any) -> DefaultRule:
            return rule(super()._new_rule(groups, state).layout, groups)

    return Ablated
