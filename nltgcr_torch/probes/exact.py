"""Exact products of the Hessian with a vector, by `torch.func.jvp` or by double backward."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode


class LossClosure:
    """A closure made from a model and a function that returns its loss.

    Calling it zeroes the model's gradients, computes the loss, calls backward and returns the
    loss, so every optimizer accepts it. The exact `jvp` back ends need it, because they
    differentiate the loss themselves.

    >>> model, x = torch.nn.Linear(2, 1), torch.ones(4, 2)
    >>> closure = LossClosure(model, lambda: model(x).square().mean())
    >>> closure().shape, model.bias.grad.shape
    (torch.Size([]), torch.Size([1]))
    """

    def __init__(self, model: nn.Module, loss: Callable[[], Tensor]) -> None:
        if not isinstance(model, nn.Module) or not callable(loss):
            raise TypeError(
                f"LossClosure got model={type(model).__name__} and loss={type(loss).__name__}. "
                "Pass a module and a function: LossClosure(model, lambda: criterion(model(x), y))."
            )
        self.model, self.loss = model, loss

    def __call__(self) -> Tensor:
        self.model.zero_grad()
        loss = self.loss()
        loss.backward()
        return loss


def check(jvp: str, closure: object, params: Sequence[Tensor]) -> None:
    if not isinstance(closure, LossClosure):
        raise TypeError(
            f"jvp={jvp!r} cannot use a closure that calls backward. Pass "
            "LossClosure(model, lambda: criterion(model(x), y)) to step, or use "
            "jvp='finite-difference'."
        )
    if not {*map(id, params)} <= {*map(id, closure.model.parameters())}:
        raise ValueError(
            "LossClosure's model lacks some of the optimizer's parameters. Pass a module that "
            "holds them all, such as an nn.ModuleList."
        )


def product(
    jvp: str, closure: LossClosure, params: Sequence[Tensor], tangents: Sequence[Tensor]
) -> Sequence[Tensor | None]:
    """J times `tangents`, one tensor for each parameter."""
    try:
        with torch.enable_grad(), _twice_differentiable_kernels():
            return BACK_ENDS[jvp](closure, params, tangents)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise RuntimeError(
            f"jvp={jvp!r} cannot differentiate this loss twice; jvp='finite-difference' works with "
            f"any closure. The cause: {error}"
        ) from error


@contextmanager
def _twice_differentiable_kernels() -> Iterator[None]:
    """Fused attention, and the RNNs of mkldnn and cuDNN, have no second derivative."""
    with ExitStack() as stack:
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        for backend in (torch.backends.mkldnn, torch.backends.cudnn):
            stack.callback(setattr, backend, "enabled", backend.enabled)
            backend.enabled = False  # type: ignore[attr-defined]
        yield


class PlainMeanSquare(TorchFunctionMode):
    """Takes the mean of `mse_loss` apart from its kernel, on which jvp over the gradient fails."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        mean = kwargs.get("reduction") == "mean" and kwargs.get("weight") is None
        if func is nn.functional.mse_loss and mean:
            return func(*args, **kwargs | {"reduction": "none"}).mean()
        return func(*args, **kwargs)


class _Loss(nn.Module):
    """Lets `functional_call` swap the model's parameters while the loss function runs."""

    def __init__(self, closure: LossClosure) -> None:
        super().__init__()
        self.model, self.forward = closure.model, closure.loss


def _forward_over_reverse(
    closure: LossClosure, params: Sequence[Tensor], tangents: Sequence[Tensor]
) -> Sequence[Tensor]:
    module, ours = _Loss(closure), {id(p) for p in params}
    names = {id(p): name for name, p in module.named_parameters()}

    def loss(*weights: Tensor) -> tuple[Tensor, Tensor]:
        # torch.func lets a function write only to tensors that were made inside it.
        tensors = {name: buffer.clone() for name, buffer in module.named_buffers()}
        tensors |= {names[id(p)]: weight for p, weight in zip(params, weights, strict=True)}
        with PlainMeanSquare():
            value = torch.func.functional_call(module, tensors, ())
        return value, value

    gradient = torch.func.grad(loss, tuple(range(len(params))), has_aux=True)
    primals = tuple(p.detach() for p in params)
    _, result, value = torch.func.jvp(gradient, primals, tuple(tangents), has_aux=True)  # type: ignore[misc]
    if any(id(getattr(node, "variable", None)) in ours for node in graph(value)):
        raise RuntimeError(
            "the loss keeps its own reference to a parameter; read it from the model"
        )
    return result


def _double_backward(
    closure: LossClosure, params: Sequence[Tensor], tangents: Sequence[Tensor]
) -> Sequence[Tensor | None]:
    loss = closure.loss()
    for node in graph(loss):
        if isinstance(node, torch.autograd.function.BackwardCFunction):
            node.register_hook(_refuse_a_cut_graph)  # type: ignore[attr-defined]
    gradients = torch.autograd.grad(loss, params, create_graph=True, allow_unused=True)
    curved = [i for i, g in enumerate(gradients) if g is not None and g.requires_grad]
    if not curved:
        return [None] * len(params)
    outputs, weights = [gradients[i] for i in curved], [tangents[i] for i in curved]
    return torch.autograd.grad(outputs, params, weights, allow_unused=True)


def _refuse_a_cut_graph(results: Sequence[Tensor | None], given: Sequence[Tensor | None]) -> None:
    """Autograd would count the curvature behind such a function as zero."""
    for result in (r for r in results if r is not None):
        if not result.requires_grad or type(result.grad_fn).__name__ == "Error":
            raise RuntimeError("the backward of a custom autograd function is not differentiable")


def graph(output: Tensor) -> set[Any]:
    nodes: set[Any] = set()
    pending: list[Any] = [output.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in nodes:
            nodes.add(node)
            pending += [child for child, _ in node.next_functions]
    return nodes


BACK_ENDS = {"forward": _forward_over_reverse, "double-backward": _double_backward}
