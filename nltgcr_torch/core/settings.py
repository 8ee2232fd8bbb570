"""The constants of the two minibatch updates. docs/default.md shows where each enters."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Each value is a heuristic. They are no part of the public API; the ablation varies them."""

    # The preconditioner

    rank: int = 32
    """The most directions on each side of a matrix that get a scale of their own."""
    matrix_floor: float = 1e-6
    """Added to a matrix's second moments, relative to their mean, or rounding is magnified."""
    vector_floor: float = 1e-12
    """The same for a vector. It can be lower, as no matrix product has rounded its entries."""
    min_ema_weight: float = 0.01
    """The least weight of the newest gradient in a second moment, which must follow bursts."""
    basis_interval: int = 20
    """Steps between updates of the bases. They start at random, so at first every step does."""
    sketch_interval: int = 4
    """Steps between updates of the sketches from which the bases are computed."""

    # The scale of each tensor's update

    min_scale_weight: float = 0.001
    """The least EMA weight of that scale. It is slow, so updates shrink once the data is fitted."""
    scale_floor: float = 1e-5
    """Added to that scale, relative to its peak, or rounding noise would undo a perfect fit."""
    start_up_steps: int = 40
    """These do not count towards that peak, since a run's first gradients can have any size."""
    max_update_rms: float = 2.0
    """The clip on the update, for a gradient that is much larger than the scale expects."""

    # The step size

    relative_step: float = 0.04
    """The resting step size, as a fraction of a typical weight."""
    pretrained_width: float = 32
    """Pretrained layers that are wider than this rest lower, in proportion."""
    update_ema_decay: float = 0.9
    """Of the EMA of updates. With a longer memory, the step size settles several times too low."""
    sample_size: int = 4096
    """Entries of each weight from which the hypergradient is estimated. More do not sharpen it."""
    adaptation_speed: float = 0.02
    """The change of log(step size) in a step. The weights lag behind, so more would overshoot."""
    fast_start_steps: float = 10
    """At step t the speed is at least 1 / (this + t), while the starting value is only a guess."""
    max_change: float = 0.5
    """The most that log(step size) rises in one step, however high that speed is."""
    max_hypergradient: float = 3.0
    """The upper clip on the normalised hypergradient. The lower one is −1."""
    upward_bias: float = 0.05
    """Added below the resting value: the hypergradient is short-sighted, and settles too low."""
    pull_to_rest: float = 0.09
    """Under pure noise the hypergradient is zero at any step size, which would then wander."""
    ceiling: float = 30.0
    """On step size / resting value. Feedback that comes late would raise it without end."""

    # Weight averaging

    averaging: float = 6.0
    """The average spans about the last 1 / (this + 1) of the run. A longer one lags."""
    max_oscillations: float = 2.0
    """More recent oscillations than this suspend the average, whose lag feeds those of a GAN."""
    oscillating_step: float = 2 / 3
    """The step size at each turn meanwhile, over its resting value. No average damps the swings."""
    recent_turn: float = 0.5
    """Above this count the step size is held back, or sorted batches would drive it up."""
    oscillation_decay: float = 0.002
    """Decay of the oscillation count in a step. It must be slow enough to span one oscillation."""

    # The window update

    window_misfit: float = 2.0
    """Stored pairs that change a direction's curvature by this factor do not fit the batch."""
    window_warm_up: float = 20
    """Steps over which the bound on the step rises to `ceiling` resting step sizes."""
    window_ema_weight: float = 0.1
    """Of the newest step, in the geometric EMA of the steps' lengths."""
    window_growth: float = 3.0
    """On a step's length over that EMA. One batch with no curvature would undo a long fit."""

    # Loops

    alike_cosine: float = 0.5
    """Successive gradients with a larger |cosine| than this may be of the same batch."""
    smooth_decay: float = 0.94
    """An `lr` that keeps this fraction or more in a step is decaying. Less is a deliberate cut."""
