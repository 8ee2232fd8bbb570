"""The constants of the minibatch step. The ablation study passes others."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Each is a heuristic. docs/default.md names the ablation row or the test that defends it."""

    # Whitening
    rank: int = 32  # k: directions of a side that get scales of their own; time grows with it
    floor: float = 1e-6  # of the mean square, under each root: keeps rounding from being magnified
    least_share: float = 0.01  # of the newest gradient in a second moment, which must follow bursts
    turn_every: int = 20  # steps between turns of the bases, after twice as many that all turn
    track_every: int = 4  # steps between additions to the sketches that they turn towards
    # The step size
    initial: float = 0.04  # γ₀, as a share of a typical weight
    narrow: int = 32  # trained layers that are wider than this start at γ₀ in inverse proportion
    memory: float = 0.9  # of the path: a longer one lets γ settle several times too low
    speed: float = 0.03  # of log γ in a step: the weights lag behind γ, so more would overshoot
    pull: float = 0.09  # towards γ₀: under pure noise any γ meets the condition, and γ would wander
    ceiling: float = 30.0  # on γ / γ₀: feedback that comes late would raise γ without end
    # The average
    averaging: float = 6.0  # A: it spans about the last 1 / (A + 1) of the run; a longer one lags
    trend: float = 1e9  # an |h| above it is no noise but a trend or a swing, which averaging delays

    sample: int = 4096  # entries of a weight that the path keeps; more would not sharpen h
    window: bool = True  # whether a full batch may be handed to the window
    warm: float = 1.0
    up: float = 3.0
    symmetric: bool = True
    spike: float = 0.0
    sched: int = 0
