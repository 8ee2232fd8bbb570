"""The constants of the minibatch step. The ablation study passes others."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Each is a heuristic. docs/default.md names the ablation row or the test that defends it."""

    # Whitening
    rank: int = 32  # k: directions of a side that get scales of their own; time grows with it
    floor: float = 1e-6  # of the mean square, under each root: or rounding would be magnified
    least_share: float = 0.01  # of the newest gradient in a second moment: it must follow bursts
    turn_every: int = 20  # steps between turns of the bases, after twice as many that all turn
    track_every: int = 4  # steps between additions to the sketches that they turn towards
    # The step size
    initial: float = 0.04  # γ₀, as a share of a typical weight
    narrow: float = 32  # trained layers that are wider than this start lower, in proportion
    memory: float = 0.9  # of the path: a longer one lets γ settle several times too low
    sample: int = 4096  # entries of a weight that the path keeps; more would not sharpen h
    speed: float = 0.02  # of log γ in a step: the weights lag behind γ, so more would overshoot
    rise: float = 3.0  # the most that h counts for: a gradient that hardly turns wants far more
    pull: float = 0.09  # towards γ₀: under pure noise any γ meets the condition, and would wander
    ceiling: float = 30.0  # on γ / γ₀: feedback that comes late would raise γ without end
    # The average
    averaging: float = 6.0  # A: it spans about the last 1 / (A + 1) of the run; a longer one lags
    swings: float = 2.0  # more recent ones than this stop it: its lag feeds a game's circling
    forgiving: float = 0.002  # of that count in a step: it must outlast the calm half of a circle

    window: bool = True  # whether a full batch may be handed to the window
    makes_up: bool = True  # whether a falling `lr` is made up for
