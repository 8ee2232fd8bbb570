"""Random combinations of ordinary choices. `python -m benchmarks run combinations` runs 1,000."""

import math

import pytest
import torch

from benchmarks.studies.combinations import CHOICES, Combination, Losses, fault, fault_of, train

SEEDS = range(16)


@pytest.mark.parametrize("seed", SEEDS)
def test_it_neither_blows_up_nor_ends_far_above_adamw(seed):
    assert fault_of(seed) is None, Combination.draw(seed)


# Their choices are spelled out, so that they stay the same if the lists of choices change.
KNOWN = {
    "whitening a gradient that is clipped by value": Combination(
        993, "linear", "square", "full", "value", "cuts", torch.float32, "raw", 0.1, "closure"
    ),
    "window steps that must grow": Combination(
        522,
        "linear",
        "absolute",
        "sorted",
        "value",
        "none",
        torch.float32,
        "centred",
        0.0,
        "LossClosure",
    ),
    "sorted batches that are clipped by value": Combination(
        64,
        "convolutional",
        "square",
        "sorted",
        "value",
        "none",
        torch.float32,
        "raw",
        0.0,
        "LossClosure",
    ),
    "clipping in a hook": Combination(
        189,
        "convolutional",
        "Huber",
        "full",
        "value",
        "warm-up",
        torch.float32,
        "raw",
        0.0,
        "LossClosure",
    ),
    "a fitted full batch whose first gradient was small": Combination(
        549,
        "deep",
        "cross-entropy",
        "full",
        "value",
        "warm-up",
        torch.bfloat16,
        "centred",
        0.1,
        "closure",
    ),
    "window steps on repeated batches": Combination(
        812,
        "linear",
        "cross-entropy",
        "repeated",
        "norm",
        "cuts",
        torch.float32,
        "centred",
        0.0,
        "LossClosure",
    ),
    "swings on sorted batches": Combination(
        456,
        "convolutional",
        "cross-entropy",
        "sorted",
        "norm",
        "none",
        torch.float32,
        "raw",
        0.1,
        "step()",
    ),
    "a step size that climbs on repeated batches": Combination(
        347,
        "normalised",
        "cross-entropy",
        "repeated",
        "norm",
        "cosine",
        torch.float32,
        "raw",
        0.1,
        "step()",
    ),
}


@pytest.mark.filterwarnings("ignore:NLTGCR")
@pytest.mark.parametrize("name", KNOWN)
def test_each_kind_of_fault_that_the_combinations_have_shown(name):
    combination = KNOWN[name]
    assert fault(train(combination, is_control=False), train(combination, is_control=True)) is None


def test_the_sample_has_every_value_of_every_choice():
    for name, values in CHOICES.items():
        assert {getattr(Combination.draw(seed), name) for seed in SEEDS} == set(values)


@pytest.mark.parametrize(
    ("peak", "last", "expected"),
    [
        (59, 1.9, None),
        (61, 1.0, "peaks too high"),
        (math.nan, 1.0, "peaks too high"),
        (4, 2.1, "ends too high"),
        (4, math.nan, "ends too high"),
    ],
)
def test_what_counts_as_a_failure(peak, last, expected):
    assert fault(Losses(4, peak, last), control=Losses(first=4, peak=6, last=1)) == expected
