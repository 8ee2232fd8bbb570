"""The step size under noise, set from the curvature that probes measure. All of it is heuristic.

The *sharpness* of a direction p = −γMg is p·Jp / −p·g. On the batch that gave g, a step of p lands
on the minimum when it is 1. The *transfer* is the share of that curvature which the next batch has
too. Curvature that only its own batch has is the fitting of single examples, so the less of it
transfers, the lower the sharpness that the gain aims at.

Curvature alone can mislead: steps that are too long saturate a deep network, which flattens its
loss and invites longer ones. So the gain rises slowly, unless there is *agreement*: the share of a
direction's slope that the next batch still finds after the step.
"""

from collections.abc import Sequence
from dataclasses import dataclass

FIRST_GAIN = 1e-3  # Adam's default rate: safe on almost any network before the first probe
SHARPNESS = 7.0  # aimed at when all curvature transfers; with momentum 0.9, 20 is unstable
LEAST_TRANSFER = 0.06  # or the gain would vanish on embeddings, which batches hardly share
LOW_GAIN, HELD_TRANSFER = 5e-4, 0.8  # the least rises to this at low gains, or a wide CNN stalls
FIRST_TRANSFER = 0.3
TRANSFER_MEMORY = 0.7  # one batch's curvature is too noisy to take alone
CEILING = 0.1  # where the loss is flat or dead, the gain tends to this, not to infinity
MOST_GROWTH = 1.2  # per probe, plus the agreement: a chance flat batch must not raise the gain far
MOST_SHRINKING = 4.0  # per probe, so that one odd batch cannot wreck the gain
FIRST_SHARE, WARM_UP = 0.3, 100  # of the sharpness, plus the agreement: early steps lack averaging
AGREEMENT_MEMORY = 0.5  # short, as agreement ends abruptly once the steps are long enough
FIRST_RATE, LAST_RATE, SETTLING = 0.5, 0.25, 200  # the share of the error that a probe corrects
TENSOR_MEMORY = 0.8  # pulls each tensor's factor back to 1
TENSOR_RANGE = 10.0  # bounds that factor: a tensor without curvature must not run away


@dataclass
class Gain:
    NUMBERS = ("gain", "transfer", "agreement", "own_curvature", "own_slope")

    factors: list[float]  # for each parameter tensor
    gain: float = FIRST_GAIN
    transfer: float = FIRST_TRANSFER
    agreement: float = 0.0
    own_curvature: float = 0.0  # |p·u| on the batch that gave p
    own_slope: float = 0.0  # −p·g there

    def observe(
        self, bends: Sequence[float], slopes: Sequence[float], length: float, step: int, lr: float
    ) -> None:
        """Learn from p·u and −p·g of each tensor, for a probe of `length` times the direction."""
        bend, slope = abs(sum(bends)), sum(slopes)
        self.own_curvature, self.own_slope = bend, slope
        agreement = max(0, self.agreement)
        warmth = min(1, FIRST_SHARE + step / WARM_UP + agreement)
        least = min(HELD_TRANSFER, max(LEAST_TRANSFER, LOW_GAIN / self.gain))
        target = SHARPNESS * max(least, self.transfer) * warmth
        excess = (bend / slope / length / target if slope > 0 else 0) + self.gain / CEILING
        if excess > 1:  # a schedule that has shortened the step must not be obeyed twice
            excess = max(1, excess * min(1, lr))
        rate = max(LAST_RATE, FIRST_RATE * (1 - step / SETTLING))
        self.gain *= min(MOST_GROWTH + agreement, max(1 / MOST_SHRINKING, excess**-rate))
        self._even_out(bends, slopes)

    def _even_out(self, bends: Sequence[float], slopes: Sequence[float]) -> None:
        """Move each tensor's factor towards the sharpness of the others."""
        slope = sum(slopes)
        mean = sum(map(abs, bends)) / slope if slope > 0 else 0
        for i, (own_bend, own_slope) in enumerate(zip(bends, slopes, strict=True)):
            if mean and own_slope > 0:
                relative = min(
                    TENSOR_RANGE, max(1 / TENSOR_RANGE, abs(own_bend) / own_slope / mean)
                )
                self.factors[i] = self.factors[i] ** TENSOR_MEMORY / relative ** (1 - TENSOR_MEMORY)

    def observe_transfer(self, bend: float, slope: float) -> None:
        """Learn from p·u and −p·g for the same p on the next batch."""
        if self.own_slope > 0:
            memory = AGREEMENT_MEMORY if self.agreement else 0  # the first stands alone
            share = min(1.0, max(-1.0, slope / self.own_slope))
            self.agreement = memory * self.agreement + (1 - memory) * share
        if self.own_curvature:
            share = min(1.0, abs(bend) / self.own_curvature)
            self.transfer = TRANSFER_MEMORY * self.transfer + (1 - TRANSFER_MEMORY) * share
