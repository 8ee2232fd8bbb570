"""Peak memory of a call, counted the same way on every device."""

import tracemalloc
import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class _Storages(TorchDispatchMode):
    """Adds up the storages that operations create, for as long as they live.

    Those of a CUDA graph's capture lie in a pool, which keeps the most that it has ever held.
    """

    def __init__(self, is_capturing: Callable[[], bool]) -> None:
        super().__init__()
        self.is_capturing = is_capturing
        self.live = self.peak = 0
        self.in_pool = self.pool = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        seen = {t.data_ptr() for t in _storages((args, kwargs))}
        is_pooled = self.is_capturing()
        for storage in _storages(result):
            if storage.data_ptr() not in seen:
                seen.add(storage.data_ptr())
                self.add(storage.nbytes(), is_pooled)
                weakref.finalize(storage, self.add, -storage.nbytes(), is_pooled)
        return result

    def add(self, size: int, is_pooled: bool) -> None:
        if is_pooled:
            self.in_pool += size
            self.pool = max(self.pool, self.in_pool)
        else:
            self.live += size
        self.peak = max(self.peak, self.live + self.pool)


def _storages(tree: Any) -> list[Any]:
    return [leaf.untyped_storage() for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def torch_bytes(
    call: Callable[[], object], is_capturing: Callable[[], bool] = bool
) -> tuple[int, int]:
    """Of the tensors that `call` makes: the most at once, and those that its result keeps."""
    with _Storages(is_capturing) as storages:
        _kept = call()
    return storages.peak, storages.live + storages.pool


def numpy_bytes(call: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
