"""`LossClosure`, by which a loop asks for the window update."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import nn

from nltgcr_torch.closure.module_state import with_submodules


class LossClosure:
    """A closure made from a model and a function that returns its loss.

    Calling it zeroes the gradients, computes the loss, calls backward and returns what the function
    returned, so every optimizer accepts it. `NLTGCR` takes it as the request for its window update,
    which calls the function twice in a step. The second call leaves no trace in the model. The
    exact `jvp` back ends need it too, because they differentiate the loss themselves.

    Args:
        model: The module that the function runs, or a list of them. Their gradients are zeroed, and
            in a step of `NLTGCR`, so are those of all its parameters.
        loss: A function without arguments that returns the loss, or a tuple of the loss and
            anything else, such as the outputs. It does not call backward, and it uses the same
            batch at every call. `step` returns the result of the first call.

    Examples:
        >>> import torch
        >>> model = torch.nn.Linear(2, 1)
        >>> closure = LossClosure(model, lambda: model(torch.ones(4, 2)).square().mean())
        >>> closure().shape, model.bias.grad.shape
        (torch.Size([]), torch.Size([1]))
    """

    def __init__(self, model: nn.Module | Sequence[nn.Module], loss: Callable[[], Any]) -> None:
        self.parts: list[Any] = list(model) if isinstance(model, list | tuple) else [model]
        if not all(isinstance(part, nn.Module) for part in self.parts) or not callable(loss):
            raise TypeError(
                f"LossClosure got model={type(model).__name__} and loss={type(loss).__name__}. "
                "Pass a module and a function: LossClosure(model, lambda: criterion(model(x), y))."
            )
        self.model = model if isinstance(model, nn.Module) else nn.ModuleList(model)
        self.loss = loss

    def __call__(self) -> Any:
        self._zero_gradients()
        result = self.loss()
        loss_of(result).backward()
        return result

    def _zero_gradients(self) -> None:
        """This is `model.zero_grad()`, in a third of the time."""
        for module in with_submodules(self.parts):
            for param in module._parameters.values():
                if param is not None:
                    param.grad = None


def loss_of(result: Any) -> Any:
    """Return the loss out of what a closure has returned."""
    return result[0] if isinstance(result, tuple) and result else result
