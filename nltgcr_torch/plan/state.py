"""What the optimizer remembers: an entry for each parameter, and one record of the whole run.

An entry of the default method, `optimizer.state[param]`, has these keys:

    the fields of `Scalars`   numbers that stay on the device
    average_offset            z − z̄: how far the plain iterate is from its running average
    update_ema                an EMA of the preconditioned gradients, at a sample of the entries
    second_moment             of a vector: the EMA of its squared gradient
    input_*, output_*         of a matrix: the fields of `Factor`, for each of its sides
    the keys of HOST_VALUES   numbers that stay on the host

Its tensors are views of the plan's stacks.

The run's record is `group["run"]`. Every parameter group holds it, because the tools that save a
run drop the entries of frozen parameters.
"""

from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from torch import Tensor

from nltgcr_torch.stats import NO_UPDATE
from nltgcr_torch.utils.tensors import has_values

Entry = dict[str, Any]
State = MutableMapping[Tensor, Entry]
Group = dict[str, Any]
Groups = Sequence[Group]

WINDOWS = ("window", "full_batch")  # the keys under which an entry holds a window's tensors

HOST_VALUES = {
    "resting_step_size": 0.0,  # γ₀; zero until the weights have been measured
    "host_step": 0,  # `ema_step` as the host counts it, before it learns of skipped steps
    "missed_last_step": False,  # whether the parameter had no gradient at the last step
    "modified_externally": False,  # whether other code, such as a clamp, keeps changing it
    "saturated": False,  # whether many entries of its gradient are clipped to one magnitude
    "eval_shift": 0.0,  # after `eval()`: the multiple of `average_offset` that it subtracted
    "window": 0,  # in the window update: its pairs; see `tensors_of`
    "full_batch": 0,  # in the full-batch update: its pairs, and the last point and gradient
}


SIDES = ("input", "output")


@dataclass
class Detection:
    """The search for repeated batches, which `monitor/detection.py` explains."""

    next_probe: int = 1  # the step that next records its gradient's fingerprint
    fingerprint: list[float] = field(default_factory=list)  # of the last gradient, in a probe
    paused: bool = False  # whether the last step left the weights where they were
    step_change: float = 0.0  # of the fingerprint, over the last step that moved the weights
    repeats: int = 0  # of the gradient, in this pause
    changed: bool = False  # whether the gradient has changed in this pause
    batch_steps: int = 0  # how many steps a batch lasts, if batches are known to repeat and change
    misses: int = 0  # probes in a row that found no repeat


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
    external_updates: float = 0.0  # a decaying count of steps after which other code moved weights


@dataclass
class PaperRecord:
    """The numbers of the paper's method."""

    step_size: float = 0.0  # the last step's factor on the residual, without `lr`
    pushed: int = 0  # pairs since the window's last restart
    closure_tested: bool = False  # whether the closure has been called twice at the same weights
    long_difference: bool = False  # whether finite differences must outweigh 16-bit rounding
    last_residual_squared: float = 0.0
    last_error: float = 1.0  # of the last v, in units of one product's error


@dataclass
class WindowRecord:
    """The numbers of the window update."""

    steps: Any = 0  # since it last took over from another update
    next_test: int = 0  # the run's step count at which the closure must next show that it repeats
    clipped_reviews: int = 0  # in a row, at which the closure seemed to have clipped the gradient
    failed_products: int = 0  # in a row, that were not finite, since the host noticed the first


RECORDS = {"detection": Detection, "search": Search, "paper": PaperRecord, "window": WindowRecord}


@dataclass
class Run:
    """The record of the whole run. `Stats` explains its first eight fields.

    The window update and a capturable step must not wait for the device, so they turn numbers that
    are annotated `Any` into tensors. A checkpoint holds them as plain numbers.
    """

    steps: Any = 0
    gradients: Any = 0
    skipped: Any = 0
    restarts: Any = 0
    lost_probes: Any = 0
    curvature: Any = 0.0
    residual_check: float = 1.0
    update: str = NO_UPDATE
    skipped_in_a_row: int = 0  # since the host noticed the first
    next_full_batch: int = 0  # once that update has given up: the count of steps at its next try
    detection: Detection = field(default_factory=Detection)
    search: Search = field(default_factory=Search)
    paper: PaperRecord = field(default_factory=PaperRecord)
    window: WindowRecord = field(default_factory=WindowRecord)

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

    def to_host(self) -> Self:
        """Turn the numbers that are on the device into plain ones. It waits for the device."""
        for record in (self, self.window):
            for name, value in vars(record).items():
                if isinstance(value, Tensor):
                    setattr(record, name, value.item() if has_values(value) else 0)
        return self


def tensors_of(entry: Entry, update: str) -> dict[str, Tensor]:
    """Return the tensors of the "window" or the "full_batch" update by name, if it is running.

    Both have the pairs `p0`, `v0`, `p1` and so on, the oldest first. The full-batch update also
    has `last_point` and `last_gradient`.
    """
    if not entry.get(update):
        return {}
    (tensors,) = entry[update]
    return tensors


def set_tensors(entry: Entry, update: str, tensors: dict[str, Tensor]) -> None:
    """Store them inside a tuple, which `torch.distributed.checkpoint` saves as one object.

    It loads only the keys that a fresh optimizer has, which knows nothing yet of the loop.
    """
    entry[update] = (tensors,)


def window_keys(side: str, m: int) -> list[str]:
    """Return the keys of the directions ("p") or of their products with the Hessian ("v")."""
    return [f"{side}{index}" for index in range(m)]


def is_full_batch(state: State) -> bool:
    """Return whether the default method is taking its full-batch update."""
    return any(entry.get("full_batch") for entry in state.values() if isinstance(entry, dict))
