"""The fields of `optimizer.state`, version 2. docs/optimizer.md describes the format.

A parameter's entry has its own tensors, under the keys named here, and the run's numbers. Every
entry has those, because tools that save a run drop the entries of frozen parameters.

The numbers are stored by position: a field may be renamed, but not moved, and a new one needs a
new version.
"""

from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

VERSION = 2

COUNTERS = ("step", "gradients", "skipped")  # the first three numbers, each under a key of its own
NUMBERS = "numbers"  # the others, as one vector

# Shaped and sharded like the parameter:
SQUARE, LEAD, PATH, VELOCITY = "square", "lead", "path", "velocity"
PAIRS = ("p{}", "v{}")  # the paper's window
WINDOW = "window"  # the default's, as a tuple of every p and then every v; empty on minibatches
# Sums of every 61st entry of the last gradient: a prime, or rows that sum to zero would cancel.
FINGERPRINT, FINGERPRINT_SIZE = "fingerprint", 61  # the same in every entry
# Of a matrix, and whole on every rank:
BASES, SUMS = ("basis0", "basis1"), ("covariance0", "covariance1")  # for its rows and its columns
EDGES, FREE, DAMPING = "edges", "free", "damping"

Number = Any  # a float on the host, or a tensor without dimensions on the device


@dataclass
class Numbers:
    """What both methods count and measure. `Stats` explains these."""

    steps: Number = 0.0
    gradients: Number = 0.0
    skipped: Number = 0.0
    step_size: Number = 0.0
    curvature: Number = 0.0
    residual_check: Number = 1.0
    full_batch: Number = 0.0
    restarts: Number = 0.0
    lost_probes: Number = 0.0
    pushed: Number = 0.0  # pairs since the window's last restart
    repeats: Number = 0.0  # whether the closure repeats itself: 1, −1, or 0 before the test

    def values(self) -> list[Number]:
        return [getattr(self, field.name) for field in fields(self)]

    @classmethod
    def on_device(cls, vector: Tensor) -> Self:
        return cls(*vector.clone().unbind())

    @classmethod
    def on_host(cls, vector: Tensor) -> Self:
        return cls(*vector.tolist())

    def store(self, vector: Tensor) -> None:
        """Write numbers that are on the host."""
        vector.copy_(torch.tensor(self.values(), dtype=vector.dtype, device="cpu"))

    def allocate(self, device: torch.device) -> Tensor:
        dtype = torch.float32 if device.type == "mps" else torch.float64  # MPS has no float64
        return torch.tensor(self.values(), dtype=dtype, device=device)


@dataclass
class PaperNumbers(Numbers):
    wide: Number = 0.0  # whether probes must outweigh 16-bit rounding
    last_rr: Number = 0.0  # r·r at the last step
    last_error: Number = 1.0  # of the last v, in units of one product's error


@dataclass
class DefaultNumbers(Numbers):
    age: Number = 0.0  # steps since the minibatch step last began
    span: Number = 0.0  # steps that the average of the weights covers
    failures: Number = 0.0  # skipped steps in a row
    prior: Number = 0.0  # γ₀; 0 until the weights have been looked at
    gain: Number = 0.0  # γ
    level: Number = 0.0  # the mean of g·u
    energy: Number = 0.0  # the mean of g·g
    drift: Number = 0.0  # the mean of the Galerkin error
    caution: Number = 0.0  # how much the run has lately swung to and fro, as in a game
    height: Number = 0.0  # the mean loss; negative once the loss has proved no measure of height
    probed_height: Number = 0.0  # of the loss above its minimum along u, at the last probe
    loss: Number = 0.0  # the last one that stood
    loss_repeats: Number = 0.0  # whether it did so at the last pause
    paused: Number = 0.0  # whether the last step left the weights where they were
    change: Number = 0.0  # of the gradient, over the last step that moved them
    next_pause: Number = 0.0  # no pause before this step
    radius: Number = 0.0  # the full-batch step's trust radius
    has_last: Number = 0.0  # whether it has a last point
    retries: Number = 0.0  # from that point
    doubts: Number = 0.0  # signs, since the last pause, that the batch is not full
    pushes: Number = 0.0  # recent steps after which someone else moved the weights
    entered: Number = 0.0  # the step at which the full-batch step last took over
    wait: Number = 0.0  # steps for which it stayed away after that
