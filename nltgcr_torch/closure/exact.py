"""Exact products of the Hessian with a vector, by `torch.func.jvp` or by double backward."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from nltgcr_torch.closure.loss_closure import LossClosure, loss_of  # pickles look for it here

FINITE_DIFFERENCE = "finite-difference"
NORMALISATIONS = (
    F.batch_norm,
    F.group_norm,
    F.instance_norm,
    F.layer_norm,
    F.rms_norm,
    F.multi_head_attention_forward,
    F.scaled_dot_product_attention,
)
EXACT = ("forward", "double-backward")


def check_closure(jvp: str, closure: object) -> None:
    """Raise a TypeError unless this closure hands over its loss."""
    if not isinstance(closure, LossClosure):
        raise TypeError(
            f"jvp={jvp!r} cannot use a closure that calls backward. Pass "
            "LossClosure(model, lambda: criterion(model(x), y)) to step, or use "
            "jvp='finite-difference'."
        )


def check_model(jvp: str, closure: LossClosure, params: Sequence[Tensor]) -> None:
    """Raise an error if this back end is known to fail on the closure's model."""
    if jvp != "forward":
        return
    in_model = {id(param) for param in closure.model.parameters()}
    if any(id(param) not in in_model for param in params):
        raise ValueError(
            "jvp='forward' needs all of the optimizer's parameters in LossClosure's model. Pass a "
            "list of modules that hold them all, or use jvp='double-backward'."
        )
    if _has_cuda_gated_rnn(closure.model):
        raise RuntimeError(
            "jvp='forward' cannot run an LSTM or a GRU on CUDA, whose fused cells have no "
            "forward-mode derivative. Use jvp='double-backward' or jvp='finite-difference'."
        )


def _has_cuda_gated_rnn(model: nn.Module) -> bool:
    gated = (nn.LSTM, nn.GRU, nn.LSTMCell, nn.GRUCell)
    layers = (module for module in model.modules() if isinstance(module, gated))
    return any(param.is_cuda for layer in layers for param in layer.parameters())


def product(
    jvp: str,
    closure: LossClosure,
    params: Sequence[Tensor],
    tangents: Sequence[Tensor],
    modules: Sequence[nn.Module],
    written: Sequence[Tensor],
) -> Sequence[Tensor | None]:
    """Return the Hessian times `tangents`, as one tensor for each parameter.

    Args:
        modules: All that the closure may run.
        written: Their tensors to which it may write.

    Raises:
        RuntimeError: If this back end cannot differentiate the loss twice.
    """
    has_rnn = any(isinstance(module, nn.RNNBase) for module in modules)
    try:
        with torch.enable_grad(), _twice_differentiable_kernels(has_rnn):
            if jvp == "forward":
                return _forward_over_reverse(closure, params, tangents, modules, written)
            return _double_backward(closure, params, tangents)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, AttributeError) as error:  # `get_parameter` fails under torch.func
        raise RuntimeError(
            f"jvp={jvp!r} cannot differentiate this loss twice; jvp='finite-difference' works with "
            f"any closure. The cause: {error}"
        ) from error


@contextmanager
def _twice_differentiable_kernels(has_rnn: bool) -> Iterator[None]:
    """Fused attention, and the RNNs of mkldnn and cuDNN, have no second derivative.

    Those two libraries stay on otherwise. Without cuDNN a convolution is slower, and its output
    has another memory format, so a dropout behind it would draw another mask.
    """
    with ExitStack() as stack:
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        for backend in (torch.backends.mkldnn, torch.backends.cudnn) if has_rnn else ():
            stack.callback(setattr, backend, "enabled", backend.enabled)
            backend.enabled = False  # type: ignore[attr-defined]
        yield


class PlainMeanSquare(TorchFunctionMode):
    """Takes the mean of `mse_loss` apart from its kernel, on which jvp over the gradient fails."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_plain_mean = kwargs.get("reduction") == "mean" and kwargs.get("weight") is None
        if func is F.mse_loss and is_plain_mean:
            return func(*args, **kwargs | {"reduction": "none"}).mean()
        return func(*args, **kwargs)


class Float32Normalisation(TorchFunctionMode):
    """Runs normalisations and attention in float32, since autocast mixes their tangents' dtypes."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in NORMALISATIONS or not args:
            return func(*args, **kwargs)
        device = args[0].device.type
        if not torch.is_autocast_enabled(device):
            return func(*args, **kwargs)
        args, kwargs = tree_map_only(Tensor, _at_least_float32, (args, kwargs))
        with torch.autocast(device, enabled=False):
            return func(*args, **kwargs)


def _at_least_float32(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


class _Loss(nn.Module):
    """Lets `functional_call` swap the model's parameters while the loss function runs."""

    def __init__(self, closure: LossClosure, modules: Sequence[nn.Module]) -> None:
        super().__init__()
        self.model = closure.model
        self.others = nn.ModuleList(modules)
        self.forward = closure.loss


def _forward_over_reverse(
    closure: LossClosure,
    params: Sequence[Tensor],
    tangents: Sequence[Tensor],
    modules: Sequence[nn.Module],
    written: Sequence[Tensor],
) -> Sequence[Tensor]:
    module = _Loss(closure, modules)
    ours = {id(param) for param in params}
    # Each module is named once, however many others hold it. torch would not undo a second swap.
    owners = {
        f"{prefix}.{name}": id(tensor)
        for prefix, owner in module.named_modules()
        for name, tensor in (owner._parameters | owner._buffers).items()
    }

    def loss(*weights: Tensor) -> tuple[Tensor, Tensor]:
        # torch.func lets a function write only to tensors that were made inside it.
        swaps = {id(tensor): tensor.clone() for tensor in written}
        swaps |= {id(param): weight for param, weight in zip(params, weights, strict=True)}
        tensors = {name: swaps[key] for name, key in owners.items() if key in swaps}
        with PlainMeanSquare(), Float32Normalisation():
            value = loss_of(torch.func.functional_call(module, tensors, (), tie_weights=False))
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
    loss = loss_of(closure.loss())
    for node in graph(loss):
        if isinstance(node, torch.autograd.function.BackwardCFunction):
            node.register_hook(_refuse_a_cut_graph)  # type: ignore[attr-defined]
    gradients = torch.autograd.grad(loss, params, create_graph=True, allow_unused=True)
    curved = [
        place
        for place, gradient in enumerate(gradients)
        if gradient is not None and gradient.requires_grad
    ]
    if not curved:
        return [None] * len(params)
    outputs = [gradients[place] for place in curved]
    weights = [tangents[place] for place in curved]
    return torch.autograd.grad(outputs, params, weights, allow_unused=True)


def _refuse_a_cut_graph(results: Sequence[Tensor | None], given: Sequence[Tensor | None]) -> None:
    """Autograd would count the curvature behind such a function as zero."""
    for result in (r for r in results if r is not None):
        if not result.requires_grad or type(result.grad_fn).__name__ == "Error":
            raise RuntimeError("the backward of a custom autograd function is not differentiable")


def graph(output: Tensor) -> set[Any]:
    """Return the nodes of the autograd graph that led to this tensor."""
    nodes: set[Any] = set()
    pending: list[Any] = [output.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in nodes:
            nodes.add(node)
            pending += [child for child, _ in node.next_functions]
    return nodes
