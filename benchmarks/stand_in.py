"""Stand-ins for CUDA graphs, with which a CPU runs all of the optimizer's code for them."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from nltgcr_torch.buckets import graphs

# These read from the device, or copy from the host.
FORBIDDEN = ("item", "_local_scalar_dense", "is_nonzero", "nonzero", "equal", "lift_fresh")


class IdleGraph:
    """Its replay does nothing, which leaves the host's work. The steps are then nonsense."""

    is_capturing = False

    def capture_begin(self, pool: Any = None, capture_error_mode: str = "global") -> None:
        IdleGraph.is_capturing = True

    def capture_end(self) -> None:
        IdleGraph.is_capturing = False

    def replay(self) -> None:
        pass


class RecordedGraph(TorchDispatchMode):
    """It replays a list of operations on the same memory, with none of the Python that made them.

    As on a GPU, a capture changes nothing and may read nothing. What a graph has allocated holds
    garbage until its replay, and again after that of an earlier graph of the same pool.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Any] = []
        self.allocated: dict[int, Any] = {}  # storages, by their addresses
        self.overwritten: dict[int, Any] = {}  # other storages, each with its earlier bytes

    def capture_begin(self, pool: Any = None, capture_error_mode: str = "global") -> None:
        self.pool = [] if pool is None else pool
        self.pool.append(self.allocated)
        self.place = len(self.pool)
        self.__enter__()

    def capture_end(self) -> None:
        self.__exit__(None, None, None)
        for storage, earlier in self.overwritten.values():
            storage.copy_(earlier)
        self.overwritten.clear()
        _spoil(self.allocated)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.overloadpacket.__name__ in FORBIDDEN:
            raise RuntimeError(f"{func} is not permitted during a capture")
        kwargs = kwargs or {}
        names = [argument.name for argument in func._schema.arguments]
        given = dict(zip(names, args, strict=False)) | kwargs
        written = [given.get(each.name) for each in func._schema.arguments if each.is_write]
        for address, storage in _storages(written).items():
            if address not in self.allocated and address not in self.overwritten:
                self.overwritten[address] = (storage, storage.clone())

        result = func(*args, **kwargs)
        inputs = _storages(given)
        new = {address: x for address, x in _storages(result).items() if address not in inputs}
        self.allocated |= new
        if written or new:
            # Aliases keep the memory that the tensors have now, whatever is assigned to `.data`.
            call = tree_map_only(Tensor, Tensor.detach, (args, kwargs, result if new else None))
            self.operations.append((func, *call))
        return result

    @torch.inference_mode()
    def replay(self) -> None:
        for func, args, kwargs, recorded in self.operations:
            result = func(*args, **kwargs)
            if isinstance(recorded, Tensor):
                recorded.copy_(result)
            elif recorded is not None:
                torch._foreach_copy_(list(recorded), list(result))
        for allocated in self.pool[self.place :]:
            _spoil(allocated)


def _storages(tree: Any) -> dict[int, Any]:
    tensors = [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]
    return {tensor.untyped_storage().data_ptr(): tensor.untyped_storage() for tensor in tensors}


def _spoil(storages: dict[int, Any]) -> None:
    for storage in storages.values():
        storage.fill_(255)  # NaN, in every floating-point dtype


@contextmanager
def graphs_on_the_cpu(graph: type) -> Iterator[None]:
    """Let `fused=True` capture steps on the CPU, in this kind of graph."""
    stream = SimpleNamespace(wait_stream=lambda other: None)
    cuda = SimpleNamespace(
        CUDAGraph=graph,
        Stream=lambda device: stream,
        current_stream=lambda device: stream,
        stream=lambda stream: nullcontext(),
        graph_pool_handle=list,
    )
    with patch.multiple(graphs, DEVICE_TYPE="cpu", cuda=cuda):
        yield
