"""The working memory of a minibatch step. It lasts from step to step, as a CUDA graph needs."""

from torch import Tensor

from nltgcr_torch.buckets.graphs import Graphs
from nltgcr_torch.buckets.layout import Layout


class Workspace:
    """One copy of the model for the one-gradient update, and three for the window update.

    Attributes:
        gradient: The parameters' `.grad`.
        direction: Becomes the change of the weights. Without a window it is `gradient` itself.
        product: Holds the weights during the second call, and then the change of the gradient.
        scale: Undoes the scale of a GradScaler, or is None.
        veto: Zero, or NaN if a loss or a GradScaler says to skip this step. None if neither can.
    """

    def __init__(self, layout: Layout, has_window: bool) -> None:
        self.has_window = has_window
        self.gradient = layout.empty()
        self.direction = layout.empty() if has_window else self.gradient
        self.product = layout.empty() if has_window else self.gradient
        self.graphs = Graphs(layout.like.device)
        self.scale: Tensor | None = None
        self.veto: Tensor | None = None
        self._scale = layout.like.new_ones(())
        self._veto = layout.like.new_zeros(())

    def set_scale(self, scale: Tensor | None) -> None:
        self.scale = None if scale is None else self._scale.copy_(scale)

    def set_veto(self, veto: Tensor | None) -> None:
        self.veto = None if veto is None else self._veto.copy_(veto)
