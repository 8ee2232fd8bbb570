"""The default with one part changed: its best loss on each task, over that of the whole."""

import statistics
from collections.abc import Iterator
from functools import cache, partial

import torch

from nltgcr_torch import NLTGCR

from .. import changed_settings, config
from ..data.source import DataSource
from ..methods import Method
from ..protocol import TUNING_SEED, build_task
from ..study_rows import Columns, Row
from ..training import Training, stored

POINTS = 10


def rows(
    data: DataSource, device: torch.device, minibatch: list[str], full_batch: list[str], seeds: int
) -> Iterator[Row]:
    cases = config.labelled_cases(minibatch + full_batch)
    task = cache(lambda label: build_task(cases[label], data, device))

    @cache
    def best(label: str, part: str | None) -> float:
        """Of the validation loss or, on a full batch, of the training loss."""
        chosen, lows = Method(changed_settings.ablated(part) if part else NLTGCR), []
        for seed in range(TUNING_SEED + 1, TUNING_SEED + 1 + seeds):
            training = Training(task(label), chosen, 1.0, seed, device)
            curve = training.run(cases[label].budget(task(label).epoch), POINTS)["curve"]
            lows.append(
                min(filter(None, curve["train" if task(label).full_batch else "validation"]))
            )
        return statistics.geometric_mean(lows)

    def measure(labels: list[str], part: str) -> Columns:
        ratios = {label: best(label, part) / best(label, None) for label in labels}
        ratios["geometric mean"] = statistics.geometric_mean(ratios.values())
        return {label: stored(ratio) for label, ratio in ratios.items()}

    for table, names, parts in (
        ("minibatch", minibatch, changed_settings.MINIBATCH),
        ("full-batch", full_batch, changed_settings.FULL_BATCH),
    ):
        labels = list(config.labelled_cases(names))
        for part in parts if labels else ():
            yield Row(table, part, partial(measure, labels, part))
