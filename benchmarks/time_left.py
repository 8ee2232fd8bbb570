"""How long the runs that are left will take. Each case's gradients have a price of their own."""

from collections.abc import Hashable
from dataclasses import dataclass

from tqdm import tqdm


@dataclass
class Work:
    """What is left of one case, and what is known of its speed."""

    gradients_left: int
    gradients_timed: int
    seconds_timed: float

    @property
    def seconds_left(self) -> float:
        return self.gradients_left * self.seconds_timed / self.gradients_timed


class TimeLeft:
    """The estimate for one command. Any hashable value can name a case."""

    def __init__(self) -> None:
        self.cases: dict[Hashable, Work] = {}

    def add(self, case: Hashable, gradients: int, seconds_per_gradient: float) -> None:
        """Add a case, with a first measurement of its speed."""
        self.cases[case] = Work(gradients, 1, seconds_per_gradient)

    def extend(self, case: Hashable, gradients: int) -> None:
        """Add a run that was not foreseen."""
        self.cases[case].gradients_left += gradients

    def observe(self, case: Hashable, gradients: int, seconds: float) -> None:
        """Improve the estimate of a case's speed."""
        self.cases[case].gradients_timed += gradients
        self.cases[case].seconds_timed += seconds

    def finish(self, case: Hashable, gradients: int) -> None:
        """Strike off a run that has ended, or that was stored."""
        work = self.cases[case]
        work.gradients_left = max(0, work.gradients_left - gradients)

    def of(self, case: Hashable) -> str:
        """Return the time left for one case, as H:MM:SS or MM:SS."""
        return tqdm.format_interval(self.cases[case].seconds_left)

    def of_all(self) -> str:
        """Return the same for all cases."""
        return tqdm.format_interval(sum(work.seconds_left for work in self.cases.values()))
