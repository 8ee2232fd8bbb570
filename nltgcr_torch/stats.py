"""The report that `optimizer.stats` returns."""

from dataclasses import dataclass, fields
from typing import Any

# The values of `Stats.update`.
NO_UPDATE = "none"
WINDOW = "window"
ONE_GRADIENT = "one-gradient"
FULL_BATCH = "full-batch"
PAPER = "paper"


@dataclass
class Stats:
    """What the optimizer has done. A measurement keeps its value until it is taken again.

    Attributes:
        steps: Steps taken.
        gradients: Gradients used: every call of a closure, and every exact Hessian-vector product.
        step_size: The step size of the first parameter group that moves, `lr` included.
            `NLTGCR.step_sizes` gives every group's, and says what it means for each update.
        curvature: pᵀHp / pᵀp along the last direction p that was measured. The one-gradient
            update measures none.
        residual_check: For the paper's method, ‖r − Vy‖ / ‖r‖. For the default, how much the
            gradient changed when the weights last stood still, relative to its change over a
            step. It is near 0 on a full batch, and near 1 on minibatches.
        full_batch: Whether the default method is taking its full-batch update.
        restarts: Times that the window was emptied.
        skipped: Steps that were dropped for a NaN or an infinity.
        lost_probes: Hessian-vector products that came out as zero, as when rounding swallows a
            finite difference.
        update: Which update the last step took: "window", "one-gradient", "full-batch" or
            "paper". Before the first step it is "none".
    """

    steps: int = 0
    gradients: int = 0
    step_size: float = 0.0
    curvature: float = 0.0
    residual_check: float = 1.0
    full_batch: bool = False
    restarts: int = 0
    skipped: int = 0
    lost_probes: int = 0
    update: str = NO_UPDATE

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Releases up to 0.5.0 had `calm` for `full_batch`, and other fields besides."""
        state = {"full_batch": state.get("calm", False)} | state
        vars(self).update({each.name: state.get(each.name, each.default) for each in fields(self)})
