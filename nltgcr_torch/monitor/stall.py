"""Warning when the paper's method has stopped lowering the loss, as it does at a saddle."""

from nltgcr_torch.utils.messages import Messages

BLOCK = 20  # steps over which the loss is averaged, since that of one minibatch is noisy
PATIENCE = 5  # blocks without progress before the warning
PROGRESS = 0.02  # the relative fall of the loss that counts as progress
TRAINED = 0.5  # a loss that is under this fraction of the first has converged, and not stalled

STALLED = (
    "NLTGCR.paper has not lowered the loss for {steps} steps: it is {loss:.4g}, and was "
    "{first:.4g} at first. The method minimises the gradient's norm, so plateaus and saddles "
    "attract it. {remedy}; or use NLTGCR(params)."
)
NORMALIZE = "To train a network, pass normalize=True and tune lr, starting from 0.1"
TUNE = "If the loss does not fall again, tune lr and let a scheduler decay it"


class StallWatch:
    """Follows the loss from step to step. It is no part of a checkpoint."""

    def __init__(self) -> None:
        self.first: float | None = None
        self.best = 0.0
        self.block: list[float] = []
        self.blocks_without_progress = 0
        self.has_warned = False

    def watch(self, loss: float, is_normalized: bool, messages: Messages) -> None:
        """Note the loss of one step, and warn once if there has been no progress for long."""
        if self.first is None:
            self.first = loss
            self.best = loss
        self.block.append(loss)
        if len(self.block) < BLOCK:
            return
        mean = sum(self.block) / BLOCK
        self.block.clear()

        if mean < self.best - PROGRESS * abs(self.best):
            self.best = mean
            self.blocks_without_progress = 0
        else:
            self.blocks_without_progress += 1
        has_trained = mean <= self.first - (1 - TRAINED) * abs(self.first)
        if self.blocks_without_progress >= PATIENCE and not has_trained and not self.has_warned:
            self.has_warned = True
            steps = self.blocks_without_progress * BLOCK
            remedy = TUNE if is_normalized else NORMALIZE
            message = STALLED.format(steps=steps, loss=mean, first=self.first, remedy=remedy)
            messages.warn_once(message, UserWarning)
