"""NLTGCR in the transformers `Trainer`. Only this module imports transformers."""

import copy
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Trainer

from nltgcr_torch.closure.evaluation import Evaluation
from nltgcr_torch.optimizer import NLTGCR

__all__ = ["NLTGCRTrainer"]


class NLTGCRTrainer(Trainer):
    """A `Trainer` that gives NLTGCR a closure. Pass `optimizers=(optimizer, None)`.

    `NLTGCR(window=True)` and `NLTGCR.paper` need it; the one-gradient update also works with the
    stock `Trainer`. It collects the micro-batches of a step and evaluates them together, and
    `Trainer` then steps as usual.
    `max_grad_norm` becomes the optimizer's own, unless the optimizer has one.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if not isinstance(self.optimizer, NLTGCR):
            raise TypeError(
                f"NLTGCRTrainer got the optimizer {type(self.optimizer).__name__}. "
                "Pass optimizers=(NLTGCR(model.parameters()), None)."
            )
        if self.args.fp16 or self.is_deepspeed_enabled:
            raise ValueError(
                "With fp16=True or DeepSpeed, Trainer steps the optimizer without a closure. Use "
                "bf16=True and DDP. For fp16, the stock Trainer works with the default method."
            )
        self._nltgcr: NLTGCR = self.optimizer
        self._micro_batches: list[Any] = []
        self._evaluations: list[Evaluation] = []
        for group in self._nltgcr.param_groups:
            group["max_grad_norm"] = group["max_grad_norm"] or self.args.max_grad_norm or None
        self.args = copy.copy(self.args)
        self.args.max_grad_norm = 0.0  # Trainer would clip a step's first gradient only

    def train(self, *args: Any, **kwargs: Any) -> Any:
        """Train as `Trainer.train` does, but hand each step the closure of its micro-batches."""

        def pass_the_closure(optimizer: Any, step_args: Any, step_kwargs: Any) -> Any:
            if not self._evaluations:
                return None
            return (optimizer, self._evaluations.pop()), {}

        self._micro_batches = []
        self._evaluations = []
        with self._nltgcr.register_step_pre_hook(pass_the_closure):
            return super().train(*args, **kwargs)

    def training_step(
        self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None
    ) -> Tensor:
        """Keep a micro-batch. At a step's last one, compute the gradient of them all."""
        self._micro_batches.append(inputs)
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        batches = self._micro_batches
        self._micro_batches = []
        backward = super().training_step

        def closure() -> Tensor:
            model.zero_grad()
            losses = []
            for count, batch in enumerate(batches, 1):
                is_last = count == len(batches)
                with nullcontext() if is_last else self.accelerator.no_sync(model):
                    losses.append(backward(model, dict(batch), num_items_in_batch))
            return torch.stack(losses).sum()

        optimizer = self._nltgcr
        optimizer.train()  # after an evaluation, and before the first call is noted
        evaluation = optimizer._stepper.evaluate(optimizer.param_groups, closure, model=model)
        self._evaluations = [evaluation]
        return evaluation.loss
