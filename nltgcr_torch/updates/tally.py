"""The counts that only the device knows, because a minibatch step does not wait for it."""

from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.buckets.state import Run
from nltgcr_torch.updates.window import Iteration
from nltgcr_torch.utils.tensors import has_values


class Tally:
    """What has happened since `add_to` was last called. Its tensors last, as a CUDA graph needs."""

    def __init__(self, like: Tensor) -> None:
        self.counts = like.new_zeros(4, dtype=torch.int64)
        self.replays, self.skipped, self.restarts, self.lost_probes = self.counts.unbind()
        self.curvature = like.new_full((), torch.nan)
        self._copy: Tensor | None = None  # of `skipped`, on its way to the host
        self._arrival: Any = None

    def count(self, finite: Tensor, iteration: Iteration | None, is_replayed: bool) -> None:
        """Count a step. If it `is_replayed` in the user's CUDA graph, the host cannot."""
        self.skipped.add_(~finite)
        if is_replayed:
            self.replays.add_(1)
        if iteration is not None:
            self.restarts.add_(finite & iteration.restarted)
            self.lost_probes.add_(finite & (iteration.curvature == 0))
            self.curvature.copy_(torch.where(finite, iteration.curvature, self.curvature))

    def add_to(self, run: Run) -> None:
        """Move the counts into the run's record. It waits for the device."""
        if not has_values(self.counts):
            return
        replays, skipped, restarts, lost_probes = self.counts.tolist()
        run.steps += replays - skipped
        run.gradients += replays
        run.skipped += skipped
        run.restarts += restarts
        run.lost_probes += lost_probes
        if not self.curvature.isnan():
            run.curvature = self.curvature.item()
        self.counts.zero_()
        self.curvature.fill_(torch.nan)

    def has_skipped(self) -> bool:
        """Return whether a step had been skipped by the last call, without waiting for the device.

        Each call starts a copy to the host, which the next one reads if it has arrived.
        """
        if self._arrival is not None and not self._arrival.query():
            return False
        if self._copy is not None and self._copy.item():
            return True
        if self.skipped.is_cpu:
            return bool(self.skipped)
        if self.skipped.is_cuda:
            self._copy = self.skipped.to("cpu", non_blocking=True)
            self._arrival = torch.cuda.current_stream(self.skipped.device).record_event()
        return False
