"""Random combinations of ordinary choices. `python -m benchmarks run combinations` runs 1,000."""

import math

import pytest

from benchmarks.studies.combinations import CHOICES, Combination, Losses, fault, fault_of

SEEDS = range(16)


@pytest.mark.parametrize("seed", SEEDS)
def test_it_neither_blows_up_nor_ends_far_above_adamw(seed):
    assert fault_of(seed) is None, Combination.draw(seed)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(993, id="whitening a gradient that is clipped by value"),
        pytest.param(522, id="window steps of a fixed size are too slow"),
        pytest.param(64, id="sorted batches that are clipped by value need the average"),
        pytest.param(189, id="clipping in a hook hides the curvature"),
        pytest.param(549, id="a fitted full batch whose first gradient was small"),
        pytest.param(812, id="long window steps on repeated batches"),
        pytest.param(456, id="swings on sorted batches with no average"),
    ],
)
def test_each_kind_of_fault_that_the_combinations_have_shown(seed):
    assert fault_of(seed) is None, Combination.draw(seed)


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
