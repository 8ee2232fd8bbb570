"""What the optimizer remembers: an entry for each parameter, and one record of the whole run.

Every value in an entry, `optimizer.state[param]`, is a tensor or a number. The tensors are views of
the buffers' lasting memory.

    key                       what it is
    the fields of `Scalars`   numbers that stay on the device
    the keys of HOST_VALUES   numbers that stay on the host
    average_offset            z − z̄: how far the plain iterate is from its running average
    update_ema                an EMA of the preconditioned gradients, at a sample of the entries
    second_moment             of a vector: the EMA of its squared gradient
    input_*, output_*         of a matrix: the fields of `Factor`, for each of its sides
    rounding_error            of 16-bit weights: the part of the steps that they could not hold
    train_weights             after `eval()`: the weights under training

    p0, p1, ..., v0, v1, ...  the window: its directions, and their products with the Hessian
    a0, a1, ...               in the window update: the step to each pair's minimum
    last_point, last_gradient in the full-batch update: the last accepted point, and its gradient
    velocity                  in the paper's method: the last step, if there is momentum

The paper's method has only the window, `velocity` and `rounding_error`.

The run's record is `group["run"]`. Every parameter group holds it, because the tools that save a
run drop the entries of frozen parameters.
"""

import re
from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from torch import Tensor

from nltgcr_torch.stats import NO_UPDATE

Entry = dict[str, Any]
State = MutableMapping[Tensor, Entry]
Group = dict[str, Any]
Groups = Sequence[Group]


@dataclass
class Scalars:
    """The numbers that each parameter keeps on the device, as vectors over the parameters."""

    step: Tensor  # steps taken
    ema_step: Tensor  # steps since the preconditioner's EMAs began
    average_step: Tensor  # steps in the weight average; oscillation shortens it
    log_step_scale: Tensor  # log(step size / its resting value)
    descent: Tensor  # the EMA of gradient · update, which normalises the hypergradient
    update_scale: Tensor  # a slow EMA of the preconditioned gradient's mean square
    peak_scale: Tensor  # the highest `update_scale` since the start-up
    opposition: Tensor  # a decaying count of gradients that opposed `average_offset`
    turns: Tensor  # a decaying count of lasting changes of the gradient that this has shown
    just_turned: Tensor  # 1 if the last step confirmed one
    surges: Tensor  # a decaying count of steps whose gradients grew suddenly, and agreed
    skipped_in_a_row: Tensor  # steps since the last finite one
    weights_sum: Tensor  # of their magnitudes after a step, if the next is to compare it; or zero
    clamp_score: Tensor  # above zero while other code changes the weights between steps
    is_saturated: Tensor  # 1 if many entries of the gradient are clipped to one magnitude


SCALAR_KEYS = tuple(scalar.name for scalar in fields(Scalars))
CLOCKS = 3  # the first scalars, which count steps

HOST_VALUES = {
    "resting_step_size": 0.0,  # γ₀; zero until the weights have been measured
    "highest_step_size": 0.0,  # the ceiling on the step size, from the same measurement
    "host_step": 0,  # `ema_step` as the host counts it, which includes skipped steps
    "eval_shift": 0.0,  # after `eval()`: the multiple of `average_offset` that it subtracted
}

SIDES = ("input", "output")
WINDOW_KEY = re.compile(r"[pva]\d+|last_point|last_gradient|velocity")


def pair_keys(count: int) -> list[str]:
    """Return the keys of this many directions, and then those of their products."""
    return [f"{side}{index}" for side in "pv" for index in range(count)]


def minimum_keys(count: int) -> list[str]:
    """Return the keys of the steps to the minima along this many directions."""
    return [f"a{index}" for index in range(count)]


@dataclass
class Detection:
    """The search for a full batch in the first steps. `updates/full_batch/detection.py` has it."""

    has_ended: bool = False
    steps: int = 0  # that it has looked at
    fingerprint: list[float] = field(default_factory=list)  # of the last gradient
    paused: bool = False  # whether the last step left the weights where they were
    step_change: float = 0.0  # of the fingerprint, over the last step that moved the weights


@dataclass
class Search:
    """The numbers of the full-batch update. `grad_squared` is g·g."""

    batch_started: int = 0  # the run's step count when this batch began
    pairs: int = 0  # in the window
    radius: float = 0.0  # of the trust region
    step_size: float = 0.0  # the RMS of the last step
    has_last_point: bool = False  # whether a point has been accepted
    asymmetry: float = 1.0  # of the recent steps; 0 if the loss is quadratic, and at most 1
    misfit: float = 0.0  # a slow EMA of the same
    retries: int = 0  # steps from that point that were rejected
    loss: float = 0.0  # at that point
    loss_repeats: bool = True  # whether the loss came out the same at the last check
    peak_grad_squared: float = 0.0
    last_grad_squared: float = 0.0
    mean_grad_squared: float = 0.0
    step_change: float = 0.0  # of the gradient, over the last step
    checking: bool = False  # whether the weights are at the last point, to see its gradient again
    long_check_ends: int = 0  # the count of steps up to which a check lasts; it is set only once
    noise_evidence: int = 0  # signs, since the last check, that the batch is not full
    suspect_growth: float = 1.0  # a gradient that grows by more than this may be a new batch's
    weights_norm: float = 0.0  # as the last step left them, or zero if that is not known
    external_updates: float = 0.0  # a decaying count of steps after which other code moved weights
    skipped_in_a_row: int = 0


@dataclass
class PaperRecord:
    """The numbers of the paper's method."""

    step_size: float = 0.0  # the last step's factor on the residual, without `lr`
    pushed: int = 0  # pairs since the window's last restart
    long_difference: bool = False  # whether finite differences must outweigh 16-bit rounding
    last_residual_squared: float = 0.0
    last_error: float = 1.0  # of the last v, in units of one product's error


RECORDS = {"detection": Detection, "search": Search, "paper": PaperRecord}


@dataclass
class Run:
    """The record of the whole run. `Stats` explains its first eight fields."""

    steps: int = 0
    gradients: int = 0
    skipped: int = 0
    restarts: int = 0
    lost_probes: int = 0
    curvature: float = 0.0
    residual_check: float = 1.0
    update: str = NO_UPDATE
    highest_lr: float = 0.0  # of any group so far
    highest_lr_step: int = 0  # at which it was reached
    closure_tested: bool = False  # whether the closure has been called twice at the same weights
    left_full_batch: bool = False  # whether that update has handed over, which is for good
    detection: Detection = field(default_factory=Detection)
    search: Search = field(default_factory=Search)
    paper: PaperRecord = field(default_factory=PaperRecord)

    @classmethod
    def read(cls, groups: Groups) -> Self:
        """Return the record that these groups hold, or a new one."""
        saved = next((group["run"] for group in groups if "run" in group), None)
        if saved is None:
            return cls()
        parts = {name: record(**saved[name]) for name, record in RECORDS.items()}
        return cls(**(saved | parts))

    def write(self, groups: Groups) -> None:
        """Store the record as plain dictionaries, which `weights_only=True` can load."""
        saved = vars(self) | {name: dict(vars(getattr(self, name))) for name in RECORDS}
        for group in groups:
            group["run"] = saved
