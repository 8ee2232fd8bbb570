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
    """Return how many of `torch.func`'s derivatives are being taken around this call."""
    stack = _functorch.get_interpreter_stack() or ()
    return sum(level.key() != _functorch.TransformType.Vmap for level in stack)


def transformed() -> bool:
    return torch._C._are_functorch_transforms_active()


def forward_mode() -> bool:
    """Return whether tensors may carry tangents."""
    return forward_ad._current_level >= 0


def plain(tensor: Tensor) -> Tensor:
    """Return the tensor without the wrappers of `torch.func`."""
    refuse_vmap(tensor, "x")
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def refuse_vmap(tensor: Tensor, name: str) -> None:
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise ValueError(UNDER_VMAP.format(name=name))
        tensor = _functorch.get_unwrapped(tensor)


def seeded_draws(distribution: Callable[..., Tensor], count: int, seed: int) -> Tensor:
    """Return the same random numbers at every call, on the CPU, without the user's generators."""
    generator = torch.Generator().manual_seed(seed)
    with outside():  # vmap refuses random numbers
        return distribution(count, generator=generator, device="cpu")


def pullback(function: Operator, x: Tensor) -> tuple[Tensor, Operator | None]:
    """Return the value, and u ↦ Jᵀu. That is None if autograd sees no dependence on x.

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
        (gradient,) = torch.autograd.grad(
            value,
            leaf,
            u,
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),
            materialize_grads=True,
        )
        return gradient

    return value, product if value.requires_grad else None


def pushforward(transposed: Operator, like: Tensor) -> Operator | None:
    """Return v ↦ Jv from u ↦ Jᵀu, which is linear; or None if that cannot be differentiated."""
    return pullback(transposed, torch.zeros_like(like).detach())[1]
