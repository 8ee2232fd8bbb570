"""Stand-ins for what only a GPU has."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from nltgcr_torch.utils.precision import is_reduced

aten = torch.ops.aten
PRODUCTS = (aten.mm, aten.bmm, aten.matmul, aten.addmm, aten.baddbmm, aten.baddbmm_)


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
