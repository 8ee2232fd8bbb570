"""Lending parts of a stack to the parameters' entries, and noticing when a user takes one away."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nltgcr_torch.utils.distributed import shard_like
from nltgcr_torch.utils.tensors import has_values, local


def lend(view: Tensor, value: Tensor | None, sharded_like: Tensor | None = None) -> Tensor:
    """Copy an entry's value into its place in a stack, and return what the entry is to hold.

    That shares the stack's memory, but has a storage object of its own. With a plain view, `pickle`
    would write the whole stack once for each tensor, and safetensors would refuse them.
    """
    if value is not None:
        view.copy_(local(value).reshape(view.shape))
    if (view.is_cpu or view.is_cuda) and has_values(view) and view.numel():
        start = view.storage_offset() * view.element_size()
        storage = view.untyped_storage()[start : start + view.nbytes]
        view = view.new_empty(0).set_(storage, 0, view.shape, view.stride())
    return view if sharded_like is None else shard_like(view, sharded_like)


class Loans:
    """A record of the tensors that have been lent.

    Args:
        on_loss: Called once, when one of them is freed. The lender must then let go of its
            stacks, or a user who moves the state off the device would free no memory.
    """

    def __init__(self, tensors: Sequence[Tensor], on_loss: Callable[[], None]) -> None:
        have_addresses = all(type(each) is torch.Tensor and has_values(each) for each in tensors)
        self.identify: Callable[[Any], int] = Tensor.data_ptr if have_addresses else id
        self.identities = list(map(self.identify, tensors))
        self.watches: list[weakref.ref] = []
        loans = weakref.ref(self)

        def report(_: weakref.ref) -> None:
            record = loans()
            if record is not None and record.watches:
                record.end()
                on_loss()

        self.watches = [weakref.ref(tensor, report) for tensor in tensors]

    def end(self) -> None:
        """Stop watching the tensors."""
        self.watches = []

    def are(self, values: Sequence[Any]) -> bool:
        """Return whether these values are still the lent tensors, on the same memory."""
        try:
            return list(map(self.identify, values)) == self.identities
        except TypeError:  # one is no tensor
            return False
