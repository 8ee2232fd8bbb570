"""Whether a step may evaluate its closure twice, and whether the second answer can be trusted.

Programs that were written for one evaluation must keep training. So wherever the second cannot be
made or trusted, the step takes the one-gradient update, and one warning gives the reason.
"""

from typing import Any

from nltgcr_torch.closure.evaluation import CAUSES
from nltgcr_torch.closure.exact import LossClosure
from nltgcr_torch.flat_step import FlatStep, NotFinite
from nltgcr_torch.state import Groups

FALLBACK = (
    "NLTGCR is taking its one-gradient update in place of the window update, which evaluates the "
    "closure twice, because {reason}. Pass window=False to choose that and silence this."
)
CLIPPED = (
    "NLTGCR's closure seems to clip the gradient, which hides the curvature. While it does, the "
    "window update takes steps of a fixed size. Pass max_grad_norm to NLTGCR instead."
)
NO_CLOSURE = "step got no closure"
SHARDED_UNEQUALLY = "only some parameters are sharded; apply fully_shard to the root module too"
MODIFIED = "other code changes the weights between steps"
NOT_FINITE = "the loss or its gradient keeps being NaN or infinite at the second evaluation"


def wants_window(groups: Groups, closure: Any) -> bool:
    """Return whether the options and the kind of closure ask for the window update."""
    options = groups[0]
    if options["window"] is not None:
        return options["window"]
    all_adapt = all(group["adapt"] for group in groups)
    return isinstance(closure, LossClosure) and options["probes"] and all_adapt


def next_test(steps: int) -> int:
    """Return the step at which to test again a closure that has just passed: 100, 1,000 and so on.

    Its noise may be lost in the large gradients at the start, and matter only later.
    """
    return max(100, 10 * steps)


def why_not_repeatable(step: FlatStep) -> str | None:
    """Call the closure again at the same weights. Return what is wrong with it, or None.

    Raises:
        NotFinite: If that call overflowed, which says nothing about the closure.
    """
    assert step.closure is not None
    try:
        differs = step.closure.what_differs(step.layout, step.read)
    except NotFinite:
        raise
    except Exception as error:  # such as a second backward through a graph that has been freed
        return f"a second call of the closure failed ({type(error).__name__}: {error})"
    if differs == "gradient":
        cause = CAUSES["gradient"]
        return f"the closure gave two different gradients at the same weights; likely it {cause}"
    return None
