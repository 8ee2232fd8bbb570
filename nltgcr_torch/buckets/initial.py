"""The step sizes that the weights suggest: where it starts, where it rests, and its ceiling.

    suited    γ₁ = 0.04 · geometric mean over the matrices of max(std, 1 / √(3 fan_in))
    start     γ  = 0.04 · geometric mean of std, if that is lower
    resting   γ₀ = up to 2 γ₁, but above γ₁ at most 0.4 · geometric mean of std
    ceiling        30 γ₁

A network that was initialised small thus starts with steps that suit its weights, and rests at
steps that suit its width. Pretrained weights start and rest lower. These functions read from the
device, which happens only at a parameter's first step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean

import torch
from torch import Tensor

from nltgcr_torch.buckets.bucket import Member
from nltgcr_torch.buckets.entries import as_matrix, random_basis
from nltgcr_torch.buckets.state import Groups
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.utils.distributed import all_reduce, own_part, shard_groups, whole_shape
from nltgcr_torch.utils.tensors import has_values, local, state_dtype

MAX_SPECTRAL_RATIO_AT_INIT = 1.1  # no usual initialisation exceeds this
MAX_KURTOSIS_AT_INIT = 3.5
# Weights outside this range, such as zeros or a unit embedding, say nothing of the right step.
MIN_TYPICAL_WEIGHT = 0.01
MAX_TYPICAL_WEIGHT = 0.3
POWER_ITERATIONS = 8


@dataclass
class Matrix:
    """What has been measured of one weight matrix."""

    member: Member
    rows: int
    columns: int
    std: float
    spectral_ratio: float  # its largest singular value, over that of a random matrix like it
    kurtosis: float

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def fan_in(self) -> int:
        return self.size // self.member.form.shape[0]

    @property
    def looks_random(self) -> bool:
        """Whether it could be freshly initialised. A constant matrix, which gives NaNs, could."""
        stands_out = self.spectral_ratio > MAX_SPECTRAL_RATIO_AT_INIT
        return not (stands_out or self.kurtosis > MAX_KURTOSIS_AT_INIT)


@dataclass(frozen=True)
class StepSizes:
    """What has been chosen for one parameter."""

    start: float
    resting: float
    highest: float

    @classmethod
    def at(cls, step_size: float, settings: Settings) -> "StepSizes":
        """Return those that start and rest at this value."""
        return cls(step_size, step_size, settings.ceiling * step_size)


def set_initial_step_sizes(
    new: Sequence[Member], known: Sequence[float], groups: Groups, settings: Settings
) -> None:
    """Give these parameters their step sizes.

    Args:
        known: The resting step sizes of the optimizer's other parameters.
    """
    readable = has_values(local(new[0].param))
    matrices = _measure([member for member in new if readable and _has_rows(member)])
    varied = [matrix for matrix in matrices if math.isfinite(matrix.spectral_ratio)]

    exceptions: dict[Member, StepSizes] = {}
    if _are_pretrained(varied):
        shared, exceptions = _for_pretrained(matrices, varied, settings)
    elif known and not varied:
        shared = StepSizes.at(min(known), settings)
    elif matrices:
        shared = _for_fresh(varied or matrices, settings)
    else:
        typical = root_mean_square([member.param for member in new]) if readable else 0.0
        shared = StepSizes.at(settings.relative_step * _within_range(typical), settings)

    for member in new:
        sizes = exceptions.get(member, shared)
        if sizes.start < sizes.resting and groups[member.group_index]["adam_lr"] is None:
            member.entry["log_step_scale"].fill_(math.log(sizes.start / sizes.resting))
        member.entry["resting_step_size"] = sizes.resting
        member.entry["highest_step_size"] = sizes.highest


def _are_pretrained(matrices: list[Matrix]) -> bool:
    """Return whether most weights lie in matrices whose largest singular value stands out."""
    in_trained = sum(
        matrix.size for matrix in matrices if matrix.spectral_ratio >= MAX_SPECTRAL_RATIO_AT_INIT
    )
    return in_trained > sum(matrix.size for matrix in matrices) / 2


def _for_fresh(matrices: list[Matrix], settings: Settings) -> StepSizes:
    # torch's own initialisation has the std 1 / √(3 fan_in). A smaller matrix must grow to that.
    grown = [max(1 / math.sqrt(3 * matrix.fan_in), matrix.std) for matrix in matrices]
    suited = settings.relative_step * min(MAX_TYPICAL_WEIGHT, geometric_mean(grown))
    stds = [matrix.std for matrix in matrices]
    std = geometric_mean(stds) if min(stds) > 0 else 0.0
    return StepSizes(
        start=min(suited, max(settings.relative_step * std, suited / settings.ceiling)),
        resting=max(suited, min(settings.fresh_factor * suited, settings.max_relative_step * std)),
        highest=settings.ceiling * suited,
    )


def _for_pretrained(
    matrices: list[Matrix], varied: list[Matrix], settings: Settings
) -> tuple[StepSizes, dict[Member, StepSizes]]:
    """Return the step sizes of trained weights, and those of each fresh matrix among them."""
    # A trained layer's inputs are alike, so the steps of its entries add up along its width.
    typical = _within_range(geometric_mean(matrix.std for matrix in varied))
    width = geometric_mean(min(matrix.rows, matrix.columns) for matrix in varied)
    resting = settings.relative_step * typical * min(1, settings.pretrained_width / width)

    fresh = {}
    for matrix in matrices:
        if matrix.looks_random:  # a new head or an adapter, which needs no such care
            grown = max(1 / math.sqrt(12 * max(matrix.rows, matrix.columns)), matrix.std)
            own = max(resting, settings.relative_step * min(grown, typical))
            fresh[matrix.member] = StepSizes.at(own, settings)
    return StepSizes.at(resting, settings), fresh


def _within_range(typical: float) -> float:
    return min(max(MIN_TYPICAL_WEIGHT, typical), MAX_TYPICAL_WEIGHT)


def _has_rows(member: Member) -> bool:
    return len(member.form.shape) > 1 and member.form.size > 1


def _measure(members: list[Member]) -> list[Matrix]:
    if not members:
        return []
    statistics = [_statistics(member.param) for member in members]
    table = torch.stack([row.to(statistics[0].device) for row in statistics]).tolist()
    return [
        Matrix(member, *as_matrix(member.form.shape), *row)
        for member, row in zip(members, table, strict=True)
    ]


def _statistics(param: Tensor) -> Tensor:
    """Return the std, the spectral ratio and the kurtosis of a whole weight matrix."""
    whole = torch.zeros(whole_shape(param), dtype=state_dtype(param), device=param.device)
    whole[own_part(param)] = local(param)
    rows, columns = as_matrix(whole_shape(param))
    matrix = all_reduce(whole, shard_groups(param)).view(rows, columns)
    matrix.sub_(matrix.mean())
    std = matrix.norm() / math.sqrt(rows * columns)
    matrix.div_(std)

    vector = random_basis(1, columns).to(matrix.dtype).to(matrix.device)
    for _ in range(POWER_ITERATIONS):
        vector = vector @ matrix.T @ matrix
        eigenvalue = vector.norm()
        vector = vector / eigenvalue
    spectral_ratio = eigenvalue.sqrt() / (math.sqrt(rows) + math.sqrt(columns))
    kurtosis = matrix.square_().square_().mean()
    return torch.stack([std, spectral_ratio, kurtosis])


def root_mean_square(params: Sequence[Tensor]) -> float:
    """Return the RMS over all entries and all shards, or zero if it is not finite."""
    sums = []
    for param in params:
        values = local(param).to(state_dtype(param))
        own = torch.stack([values.square().sum(), values.new_full((), values.numel())])
        sums.append(all_reduce(own, shard_groups(param)).to(params[0].device))
    squares, count = torch.stack(sums).sum(0).tolist()
    return math.sqrt(squares / max(1, count)) if math.isfinite(squares) else 0.0
