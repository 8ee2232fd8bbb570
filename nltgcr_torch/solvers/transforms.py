"""What the solvers need to know of autograd and `torch.func`, in one place."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack as outside
from torch.autograd import forward_ad

__all__ = ["outside"]  # a context in which no transform is at work

Operator = Callable[[Tensor], Tensor]

UNDER_VMAP = (
    "{name} is under vmap, but a solver decides for each problem when to stop. Stack the problems "
    "along a first dimension, and pass batched=True."
)


def levels() -> int:
    """How many of `torch.func`'s derivatives are being taken around this call."""
    stack = _functorch.get_interpreter_stack() or ()
    return sum(level.key() != _functorch.TransformType.Vmap for level in stack)


def transformed() -> bool:
    return torch._C._are_functorch_transforms_active()


def forward_mode() -> bool:
    """Whether tensors may carry tangents."""
    return forward_ad._current_level >= 0


def plain(tensor: Tensor, name: str = "x") -> Tensor:
    """Without the wrappers of `torch.func`."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise ValueError(UNDER_VMAP.format(name=name))
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def pullback(function: Operator, x: Tensor) -> tuple[Tensor, Operator | None]:
    """Its value, and u ↦ Jᵀu; None if autograd sees no dependence on x.

    Where gradients are enabled, Jᵀu can be differentiated in turn. Plain autograd is quicker and
    takes any function, but `torch.func` forbids it inside its transforms.
    """
    if transformed():
        value, transposed = torch.func.vjp(function, x)[:2]
        return value, lambda u: transposed(u)[0]
    with torch.enable_grad():
        leaf = x if x.requires_grad else x.detach().requires_grad_()
        value = function(leaf)

    def product(u: Tensor) -> Tensor:
        again = torch.is_grad_enabled()
        options = {"retain_graph": True, "create_graph": again, "materialize_grads": True}
        return torch.autograd.grad(value, leaf, u, **options)[0]  # type: ignore[arg-type]

    return value, product if value.requires_grad else None


def pushforward(transposed: Operator, like: Tensor) -> Operator | None:
    """v ↦ Jv from u ↦ Jᵀu, which is linear; None if that cannot be differentiated."""
    return pullback(transposed, torch.zeros_like(like).detach())[1]
