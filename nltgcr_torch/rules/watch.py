"""Notices when someone else moves the weights between steps: to clamp them, or to reload them."""

import torch
from torch import Tensor

from nltgcr_torch.vectors import Layout


class Watch:
    """What it keeps lasts from the end of one step to the start of the next, so it is no state."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.marked: Tensor | None = None
        self.copied: Tensor | None = None

    def checksum(self) -> Tensor:
        """Of the weights' bits. `weight.data.clamp_()` shows in nothing else."""
        whole = torch.int64 if self.layout.dtype == torch.float64 else torch.int32
        return self.layout.gather(self.layout.params).view(whole).sum(dtype=whole)

    def mark(self) -> None:
        self.marked = self.checksum()

    def moved(self) -> Tensor | None:
        """Whether any rank's weights differ from their mark; None if there is none."""
        if self.marked is None:
            return None
        return self.layout.total((self.marked != self.checksum()).to(self.layout.dtype)) > 0

    def copy(self) -> None:
        self.copied = self.layout.gather(self.layout.params)

    def push(self) -> Tensor | None:
        """How the weights have moved since their copy; None if there is none."""
        copied, self.copied = self.copied, None
        return None if copied is None else self.layout.gather(self.layout.params).sub_(copied)
