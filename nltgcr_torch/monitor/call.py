"""One call of `step`: what it was given, and what it has found so far."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto

from torch import Tensor

from nltgcr_torch.closure.evaluation import ClosureCache, Evaluation
from nltgcr_torch.core.minibatch import GradientCheck
from nltgcr_torch.core.settings import Settings
from nltgcr_torch.monitor.external import ExternalChanges
from nltgcr_torch.plan import entries
from nltgcr_torch.plan.plan import Plan, Planner
from nltgcr_torch.plan.schedule import Rate
from nltgcr_torch.plan.state import Entry, Group, Groups, Run, State
from nltgcr_torch.updates.compilation import Compiler
from nltgcr_torch.updates.gradient import check_gradient
from nltgcr_torch.updates.window.pairs import Pairs
from nltgcr_torch.utils.messages import Messages


class StepResult(Enum):
    """What the host knows of a step."""

    TAKEN = auto()
    SKIPPED = auto()  # for a NaN or an infinity
    UNKNOWN = auto()  # the device decided


class Memory:
    """What lasts from one step to the next, but is no part of a checkpoint.

    Args:
        given_options: As the constructor got them, before any scheduler or trainer.
    """

    def __init__(self, given_options: Group, settings: Settings) -> None:
        self.given_options = given_options
        self.settings = settings
        self.messages = Messages()
        self.planner = Planner(settings)
        self.compiler = Compiler(self.messages)
        self.closure = ClosureCache()
        self.pairs = Pairs()
        self.external = ExternalChanges()

    def forget_state(self) -> None:
        """Drop what follows from a state that has been replaced."""
        self.planner.forget()
        self.external.clear()


@dataclass
class Call:
    """The arguments of a step of the default method, with its plan.

    Attributes:
        found_inf: The flag of a GradScaler whose `step` has called ours.
        rates: By the index of each group that moves.
    """

    groups: Groups
    state: State
    run: Run
    memory: Memory
    closure: Evaluation | None
    found_inf: Tensor | None
    fused: bool
    rates: dict[int, Rate] = field(default_factory=dict)
    plan: Plan = field(init=False)

    @property
    def options(self) -> Group:
        """Those that all groups share."""
        return self.groups[0]

    @property
    def all_adapt(self) -> bool:
        """Whether the step size of every parameter that takes this step adapts."""
        return all(member.adapts for member in self.plan.active)

    def make_plan(self) -> bool:
        """Find a plan that fits the entries as they are now. Return whether anything is to move."""
        plan = self.memory.planner.plan_for(self.groups, self.state, set(self.rates), self.fused)
        if plan is None:
            return False
        self.plan = plan
        plan.begin(self.rates)
        return bool(plan.active)

    def end(self) -> None:
        """Let go of the gradients, which `zero_grad` could not free otherwise."""
        for bucket in self.plan.buckets if hasattr(self, "plan") else ():
            bucket.gradients = []

    def check_gradient(self) -> GradientCheck:
        return check_gradient(
            self.plan, self.options["max_grad_norm"], self.closure, self.found_inf
        )

    def entries(self) -> Iterator[tuple[Tensor, Entry]]:
        """Yield each parameter that has an entry, whether or not it is in the plan."""
        for group in self.groups:
            for param in group["params"]:
                if self.state.get(param):
                    yield param, self.state[param]

    def restart(self, param: Tensor, entry: Entry) -> None:
        """Begin a parameter's minibatch update afresh. Call `make_plan` afterwards."""
        form = entries.form_of(param, entry, self.options["preconditioner"], self.memory.settings)
        entries.restart(entry, param, form)
