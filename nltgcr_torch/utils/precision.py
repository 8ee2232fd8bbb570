"""Turning off autocast and TF32, which are meant for a network and not for linear algebra."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch

REDUCED = ("tf32", "bf16")

_backends: Any = torch.backends
# torch 2.9 added a setting for each library and kind of operation, beside two older switches.
HAS_SETTINGS = hasattr(_backends, "fp32_precision")


def _settings(layers: torch.device | None) -> list[Any]:
    """Return those of matrix products, and of convolutions and RNNs on the device `layers`."""
    if not HAS_SETTINGS:
        return []
    settings = [_backends.cuda.matmul, _backends.mkldnn.matmul]
    if layers is not None:
        library = _backends.cudnn if layers.type == "cuda" else _backends.mkldnn
        settings += [library.conv, library.rnn]
    return settings


def is_reduced(operation: str, device: torch.device) -> bool:
    """Return whether a float32 "matmul", "conv" or "rnn" may run in TF32 or bfloat16 there."""
    if operation != "matmul" and device.type != "cuda":
        return False
    if operation != "matmul":
        cudnn = _backends.cudnn
        return (
            getattr(cudnn, operation).fp32_precision in REDUCED
            if HAS_SETTINGS
            else cudnn.allow_tf32
        )
    if not HAS_SETTINGS:
        return torch.get_float32_matmul_precision() != "highest"
    library = _backends.cuda if device.type == "cuda" else _backends.mkldnn
    return library.matmul.fp32_precision in REDUCED


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Return a context in which autocast is off for this device."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


class _Users:
    """The calls, in any thread, that need full precision. The last one to end restores it."""

    lock = threading.Lock()
    count = 0
    restore = ExitStack()


@contextmanager
def without_tf32(layers: torch.device | None = None) -> Iterator[None]:
    """Compute float32 matrix products in full precision, and restore the settings afterwards.

    torch's settings belong to the whole process, so another thread's products are also exact
    meanwhile.

    Args:
        layers: A device on which the same goes for convolutions and RNNs. On CUDA, torch cannot
            afterwards make those follow `torch.backends.fp32_precision` again.
    """
    with _Users.lock:
        _Users.count += 1
    try:
        with _Users.lock:
            _turn_off_tf32(layers, _Users.restore)
        yield
    finally:
        with _Users.lock:
            _Users.count -= 1
            if not _Users.count:
                _Users.restore.close()


def _turn_off_tf32(layers: torch.device | None, restore: ExitStack) -> None:
    settings = _settings(layers)
    earlier = [setting.fp32_precision for setting in settings]
    if HAS_SETTINGS and not any(precision in REDUCED for precision in earlier):
        return
    for setting, precision in zip(settings, earlier, strict=True):
        restore.callback(_set_precision, setting, precision)
    # torch raises an error on reading an older switch that disagrees with the settings.
    with suppress(RuntimeError):
        older_precision = torch.get_float32_matmul_precision()
        if older_precision != "highest":
            restore.callback(torch.set_float32_matmul_precision, older_precision)
            torch.set_float32_matmul_precision("highest")
    with suppress(RuntimeError):
        if layers is not None and layers.type == "cuda" and _backends.cudnn.allow_tf32:
            _backends.cudnn.allow_tf32 = False
            restore.callback(setattr, _backends.cudnn, "allow_tf32", True)
    for setting in settings:
        if setting.fp32_precision in REDUCED:
            setting.fp32_precision = "ieee"


@contextmanager
def own_arithmetic(is_plain: bool) -> Iterator[None]:
    """Run the optimizer's own arithmetic in full precision, and as quickly as torch allows.

    Without autograd's bookkeeping each small operation is quicker. The collectives of sharded
    parameters need it, so it stays unless all parameters are plain tensors.
    """
    with without_tf32(), torch.inference_mode() if is_plain else nullcontext():
        yield


def _set_precision(setting: Any, precision: str) -> None:
    """Inherit it if that gives the same, or a later change of the global setting would not act."""
    setting.fp32_precision = "none"
    if setting.fp32_precision != precision:
        setting.fp32_precision = precision
