"""Replaying a step's arithmetic as CUDA graphs, so that the GPU need not wait for Python.

A graph repeats the same kernels on the same memory. So a function that is given to `Graphs.run` may
use only tensors that last, and all that decides which kernels it launches must be in its key.
"""

import gc
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import cuda

from nltgcr_torch.buckets.layout import Layout
from nltgcr_torch.utils.messages import Messages
from nltgcr_torch.utils.tensors import is_capturing

Result = TypeVar("Result")

DEVICE_TYPE = "cuda"
WARM_UP_RUNS = 2  # libraries and caches set themselves up on first use, which cannot be captured
FAILED = (
    "NLTGCR could not capture its step in a CUDA graph ({error}). It takes the same steps without "
    "one, more slowly. Pass fused=False to silence this."
)


def can_capture(layout: Layout) -> bool:
    """Return whether all parameters are ordinary tensors on one CUDA device."""
    devices = {buffer.like.device for buffer in layout.buffers}
    is_one_gpu = len(devices) == 1 and layout.like.device.type == DEVICE_TYPE
    return is_one_gpu and layout.is_plain and layout.is_readable


class Graphs:
    """The graphs of one workspace. They share a pool of memory for their temporaries and results.

    A result therefore holds its values only until the next step begins.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.has_failed = False
        self.warm_up_runs = WARM_UP_RUNS
        self._runs: Counter[Hashable] = Counter()
        self._captured: dict[Hashable, tuple[Any, Any]] = {}  # each graph, with its result
        self._memory: Any = None
        self._stream: Any = None
        self._pool: Any = None

    def require_memory(self, memory: Any) -> None:
        """Drop the graphs unless `memory`, which describes what they read, is as it was."""
        if memory == self._memory:
            return
        if self._captured:  # a loop that keeps moving its weights must not spend its time capturing
            self.warm_up_runs *= 2
        self._memory = memory
        self._runs.clear()
        self._captured.clear()

    def run(
        self,
        key: Hashable,
        function: Callable[[], Result],
        messages: Messages,
        after: Hashable | None = None,
    ) -> Result:
        """Call the function, or replay it if it has been called often enough under this key.

        Args:
            after: The key of an earlier function of this step, whose result this one reads.
        """
        if self.has_failed or is_capturing():  # the user's own graph needs the kernels themselves
            return function()
        if key not in self._captured:
            self._runs[key] += 1
            inputs_last = after is None or after in self._captured
            if self._runs[key] <= self.warm_up_runs or not inputs_last:
                return function()
            try:
                self._captured[key] = self._capture(function)
            except RuntimeError as error:
                self._give_up()
                cause = str(error).partition("\n")[0]
                messages.warn_once(FAILED.format(error=cause), topic=FAILED)
            if self.has_failed:  # a capture runs no kernel, so the step is still to be taken
                return function()
        graph, result = self._captured[key]
        graph.replay()
        return result

    def _capture(self, function: Callable[[], Any]) -> tuple[Any, Any]:
        """Unlike `torch.cuda.graph`, this neither waits for the device nor empties its cache."""
        if not self._captured:
            # cuBLAS keeps scratch memory for each stream. A new one has it from this pool.
            self._stream = cuda.Stream(self.device)
            self._pool = cuda.graph_pool_handle()
        graph = cuda.CUDAGraph()
        users_stream = cuda.current_stream(self.device)
        self._stream.wait_stream(users_stream)
        was_collecting = gc.isenabled()
        gc.disable()  # freeing another graph would spoil the capture
        try:
            with cuda.stream(self._stream):
                # In the default mode, so would a DataLoader's thread that pins memory.
                graph.capture_begin(self._pool, capture_error_mode="thread_local")
                try:
                    result = function()
                finally:
                    graph.capture_end()
        finally:
            if was_collecting:
                gc.enable()
        users_stream.wait_stream(self._stream)
        return graph, result

    def _give_up(self) -> None:
        self.has_failed = True
        self._captured.clear()
        # After a failed capture, torch may refuse to draw random numbers until one has succeeded.
        with suppress(RuntimeError):
            self._capture(lambda: torch.zeros(1, device=self.device))
