"""Turning off autocast and TF32, which are meant for a network and not for linear algebra."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch

REDUCED = ("tf32", "bf16")

_backends: Any = torch.backends
MATMUL_SETTINGS = (_backends.cuda.matmul, _backends.mkldnn.matmul)
LAYER_SETTINGS = (
    _backends.cudnn.conv,
    _backends.cudnn.rnn,
    _backends.mkldnn.conv,
    _backends.mkldnn.rnn,
)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which autocast is off for this device."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def without_tf32(layers: bool = False) -> Iterator[None]:
    """Compute float32 matrix products in full precision, and restore the settings afterwards.

    With `layers`, the same goes for convolutions and RNNs. torch's settings belong to the whole
    process, so another thread's products are also exact meanwhile.
    """
    settings = MATMUL_SETTINGS + LAYER_SETTINGS if layers else MATMUL_SETTINGS
    earlier = [setting.fp32_precision for setting in settings]
    if not any(precision in REDUCED for precision in earlier):
        yield
        return

    with ExitStack() as restore:
        for setting, precision in zip(settings, earlier, strict=True):
            restore.callback(_set_precision, setting, precision)
        # torch has two older switches too, and raises an error on reading one that disagrees.
        with suppress(RuntimeError):
            older_precision = torch.get_float32_matmul_precision()
            if older_precision != "highest":
                restore.callback(torch.set_float32_matmul_precision, older_precision)
                torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            if layers and _backends.cudnn.allow_tf32:
                _backends.cudnn.allow_tf32 = False
                restore.callback(setattr, _backends.cudnn, "allow_tf32", True)
        for setting in settings:
            if setting.fp32_precision in REDUCED:
                setting.fp32_precision = "ieee"
        yield


def _set_precision(setting: Any, precision: str) -> None:
    if setting.fp32_precision != precision:
        setting.fp32_precision = precision
