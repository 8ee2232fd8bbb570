"""The constants of the minibatch rule. docs/default.md shows where each enters."""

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
    min_vector_share: float = 1 / 30
    """Of the step size, for a vector whose gradient outweighs those of all matrices together."""

    # The step size

    relative_step: float = 0.04
    """The first step size, as a fraction of a typical weight."""
    fresh_factor: float = 2.0
    """Fresh weights rest up to this much higher, since longer steps generalise better."""
    max_relative_step: float = 0.4
    """That factor stops at this fraction of their std, or small weights would be drowned."""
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
    least_push: float = 0.14
    """Of those two together, below rest. Noise alone holds the hypergradient near −0.12 there."""
    ceiling: float = 30.0
    """On the step size, over the value that suits the weights. Late feedback would raise it."""

    # Gradients that change for good: turns and surges

    agreement: float = 1.0
    """A hypergradient above this shows that successive batches agree, which an outlier's do not."""
    chance_opposition: float = 3.0
    """Outliers, and the next class of sorted batches, seldom oppose the offset for more steps."""
    regrowth: float = 1.5
    """After a swing the descent outgrows its mean by this. Clipped batches reverse at one size."""
    event_decay: float = 0.002
    """Of the counts of turns and surges in a step. It must be slow enough to span several."""
    max_turns: float = 1.5
    """More recent turns than this suspend the average, whose lag feeds the swings of a GAN."""
    oscillation_hold: float = 4.0
    """Each such turn counts this much more, or the swings would be back in a few hundred steps."""
    oscillating_step: float = 1 / 3
    """The ceiling meanwhile, over the resting step size. No average then damps the swings."""
    surge: float = 2.5
    """A step's descent that is this many times its recent mean comes from other data."""
    free_surges: float = 4.0
    """One change of the data gives up to this many surges, and must not slow the steps."""
    surge_cut: float = 0.7
    """Each further one lowers log(ceiling) by this, until a run of batches is no longer fitted."""
    lowest_ceiling: float = 0.2
    """Over the resting step size. With less, the damage of the first long steps would stay."""

    # Steps that are not finite

    patience: int = 3
    """Skipped steps in a row that may be bad luck. After one more, the weights go back."""
    retreat_steps: float = 2.0
    """They go to the average, or by this many steps if that is further, as it is early in a run."""
    retreat_cut: float = 4.0
    """Divides the step size then, or the next steps would leave the loss's domain again."""

    # Weight averaging

    averaging: float = 6.0
    """The average spans about the last 1 / (this + 1) of the run. A longer one lags."""

    # The window update

    probe_length: float = 0.1
    """Of a step. A shorter one is lost in bfloat16's rounding, and a longer one is noisier."""
    sharpness: float = 0.1
    """The weight of γ M H u in a step. At `probe_length`, it follows the gradient at the probe."""
    window_misfit: float = 2.0
    """Stored pairs that change a direction's curvature or length by this factor do not fit."""
    max_correction: float = 2.0
    """On the corrected step's length, over an ordinary one's. A stored pair may be far off."""

    # Full batches

    alike_cosine: float = 0.5
    """Successive gradients with a larger |cosine| than this may be of the same batch."""
    first_steps: int = 8
    """A full batch is looked for only in these steps, since looking waits for the device."""
