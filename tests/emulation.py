"""Stand-ins for what only a GPU has, and for what it has differently."""

from contextlib import contextmanager

import torch
from torch import Tensor
from torch.nn import init
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from nltgcr_torch.utils.precision import is_reduced

aten = torch.ops.aten
PRODUCTS = (aten.mm, aten.bmm, aten.matmul, aten.addmm, aten.baddbmm, aten.baddbmm_)
DRAWS = (torch.rand, torch.randn, torch.randint, torch.randperm, torch.rand_like, torch.randn_like)
FILLS = (Tensor.uniform_, Tensor.normal_, init.uniform_, init.normal_, init.kaiming_uniform_)


class RoundedProducts(TorchDispatchMode):
    """While CUDA's setting allows TF32, the factors of a matrix product keep ten bits."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in PRODUCTS and is_reduced("matmul", torch.device("cuda")):
            *others, left, right = args
            if left.dtype == torch.float32 and min(left.ndim, right.ndim) > 1:
                args = (*others, to_ten_bits(left), to_ten_bits(right))
        return func(*args, **(kwargs or {}))


def to_ten_bits(values):
    mantissa, exponent = values.frexp()
    return torch.ldexp((mantissa * 2048).round() / 2048, exponent)


@contextmanager
def tensor_cores():
    """Allow TF32, and round as a GPU then would."""
    torch.set_float32_matmul_precision("high")
    try:
        with RoundedProducts():
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


class DrawnOnTheCpu(TorchFunctionMode):
    """Gives weights and data the CPU's random numbers on any device. Dropout keeps the device's."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func in DRAWS and kwargs.get("generator") is None:
            like = args[0].device if func in (torch.rand_like, torch.randn_like) else self.device
            device = kwargs.pop("device", None) or like
            drawn = func(*args, device="cpu", **kwargs)
            return drawn.detach().to(device).requires_grad_(drawn.requires_grad)
        if func in FILLS and kwargs.get("generator") is None:
            tensor = args[0] if args else kwargs.pop("tensor")
            drawn = func(torch.empty_like(tensor, device="cpu"), *args[1:], **kwargs)
            with torch.no_grad():
                return tensor.copy_(drawn)
        return func(*args, **kwargs)
