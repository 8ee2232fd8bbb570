"""Counts of what a call asks of torch. They are the same on every device."""

from collections import Counter
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

READS = ("item", "tolist", "cpu", "numpy", "__bool__", "__float__", "__int__", "__index__")


class Operations(TorchDispatchMode):
    """Every dispatched operation, views too."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts[func.__name__] += 1
        return func(*args, **(kwargs or {}))


class Kernels(Operations):
    """The operations that would launch a kernel on a GPU: all but views and allocations."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        launches = not (func.is_view or "empty" in func.__name__ or func.namespace == "profiler")
        self.counts[func.__name__] += launches
        return func(*args, **(kwargs or {}))


class Traffic(Operations):
    """The bytes that each operation reads and writes, which set its time on a GPU.

    What changes in place counts as both. Caches and kernels that fuse would spare some of it.
    """

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__
        # `to` is listed as a view, though a cast is none.
        if (func.is_view and (name != "to" or result is args[0])) or "empty" in name:
            return result
        pairs = zip(func._schema.arguments, args, strict=False)
        written = [value for argument, value in pairs if argument.is_write] or result
        read = args
        if name in ("copy_", "_foreach_copy_"):
            read = args[1:]
        elif name == "index_select":
            read = (result, args[2])
        for part in (read, written):
            tensors = {id(x): x for x in tree_leaves(part) if isinstance(x, Tensor)}
            self.counts[func.__name__] += sum(x.nbytes for x in tensors.values())
        return result


class Reads(TorchFunctionMode):
    """Calls that would make the host wait for a device."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts[func.__name__] += func.__name__ in READS
        return func(*args, **(kwargs or {}))
