"""The step on minibatches: d = −γMg, a share of it at once and the rest over later steps.

The *lead* holds what is still to be paid out. Paying it at the rate (A + 1)/(A + t) makes the
weights a running average of the plain iterates, which takes the place of a decaying rate.

Nothing here reads from the device or branches on a value, so it can be compiled or captured. A
step that holds a NaN runs like any other, with a zero gradient and every weight of a mean at zero.
"""

import torch
from torch import Tensor

from nltgcr_torch.rules import gain
from nltgcr_torch.rules.base import Step
from nltgcr_torch.rules.gain import SPIKE
from nltgcr_torch.rules.preconditioners.diagonal import Diagonal, Scaling
from nltgcr_torch.state.fields import FINGERPRINT_SIZE, DefaultNumbers, Number
from nltgcr_torch.vectors import dot

MEMORY = 0.99  # of the path and, at most, of the mean squares: M must follow a burst soon
FLOOR = 1e-6  # added to each RMS, relative to all: keeps 1/RMS bounded
AVERAGING = 6  # A: the average spans about the last 1/(A + 1) of the run; a longer one lags
WARM_UP = 10  # steps; the first mean squares and directions are too rough for a whole step
REVIEW = 20  # steps between the host's looks at the run, each of which waits for the device
ALIKE = 0.5  # |cosine| of successive gradients, above which they may be a full batch's
MISS = 0.1  # the gradient's change over a pause, against that over a step, that is not yet noise


class Minibatch:
    def __init__(self, preconditioner: Diagonal, numbers: Tensor) -> None:
        self.layout, self.preconditioner, self.numbers = (
            preconditioner.layout,
            preconditioner,
            numbers,
        )
        self.lead, self.path = self.layout.zeros(), self.layout.zeros()
        self.fingerprint = self.lead.new_zeros(FINGERPRINT_SIZE)
        counts = DefaultNumbers(gradients=1.0, skipped=1.0, failures=1.0, residual_check=0.0)
        self.skip = counts.allocate(numbers.device)  # what a skipped step adds to the numbers

    def direction(
        self, g: Tensor, loss: Tensor | None, lr: Tensor, limit: float | None
    ) -> tuple[Tensor, Tensor]:
        """u = Mg, and the numbers that `move` needs. It overwrites g."""
        n = DefaultNumbers.on_device(self.numbers)
        gg, along, marks = self.layout.totals(
            [dot(g, g), dot(g, self.path), self.layout.fold(g, FINGERPRINT_SIZE)]
        )
        finite = gg.isfinite() if loss is None else (gg + loss).isfinite()
        gg, along = torch.where(finite, gg, 0).to(n.age), along.to(n.age)
        clip = finite if limit is None else (limit / gg.sqrt()).clamp_max(1) * finite
        g.nan_to_num_(0.0, 0.0, 0.0).mul_(clip.to(g))
        gg, along = (gg, along) if limit is None else (gg * clip**2, along * clip)

        n.age = n.age + 1
        share = newest_share(n.age) * finite
        n.energy = torch.lerp(n.energy, gg, share)
        u, gu = self.preconditioner.apply(g, Scaling(self.floor(n.energy), share.to(g), keep=True))
        # The step on a spike is cut, or it can kill ReLU units.
        cut = (SPIKE * (n.energy / gg).sqrt()).nan_to_num(1.0).clamp_max(1)
        length, n.step_size = -n.gain * (n.age / WARM_UP).clamp_max(1) * cut, lr * n.gain
        # Once the data is fitted, most gradients are next to nothing. They must not raise γ.
        along = along * (SPIKE**2 * gg / n.energy).nan_to_num(1.0).clamp_max(1)
        gain.steer(n, gu.to(n.age), along, (1 - MEMORY**n.age) / (1 - MEMORY), lr)
        if loss is not None:
            gain.bound(n, loss.to(n.age))
        torch.addcmul(u, self.path, 1 - (1 - MEMORY) * finite.to(u), out=self.path)

        self.look_for_repeats(n, marks, finite, loss)
        n.steps = n.steps + 1
        n.failures = n.retries = torch.zeros_like(n.age)
        self.commit(n, finite)
        active = finite * (1 - n.paused)
        paid = active * (AVERAGING + 1) / (AVERAGING + n.span)
        return u, torch.stack([length, paid, active]).nan_to_num(0.0).to(u)

    def move(self, step: Step, u: Tensor, numbers: Tensor) -> None:
        length, paid, active = numbers.unbind()
        self.lead.addcmul_(u, length)
        step.decay(active)
        momenta = {group["momentum"] for group in step.groups}
        for momentum in momenta:
            d = torch.mul(u, (1 - momentum) * length * active, out=u if len(momenta) == 1 else None)
            step.move(d.addcmul_(self.lead, paid, value=momentum), momentum)
        self.lead.mul_(1 - paid)

    def stood(self) -> Tensor:
        """Whether the last step was taken, not skipped; on the device."""
        return DefaultNumbers(*self.numbers.unbind()).failures == 0

    def give_way(self, push: Tensor, size: float) -> None:
        """Forget the way that led to a bound, or its constant slope would raise γ without end."""
        blocked = push.mul_(self.path.sign()) > size / WARM_UP
        self.path.masked_fill_(blocked, 0)
        self.lead.masked_fill_(blocked, 0)
        counts = [s.of(blocked).sum((1, 2)).to(push) for s in self.layout.stacks if s.rows]
        self.preconditioner.constrain(self.layout.totals(counts))

    def way_back(self, n: DefaultNumbers) -> Tensor:
        """About one recent step, reversed. Half of what was still to come is dropped."""
        back = self.path * (n.gain * min(1, n.age / WARM_UP) * (1 - MEMORY))
        back.sub_(self.lead, alpha=(AVERAGING + 1) / (AVERAGING + max(1, n.span)))
        self.lead.div_(2)
        return back

    def floor(self, energy: Tensor, relative: float = FLOOR) -> Tensor:
        tiny = torch.finfo(self.layout.dtype).tiny ** 0.5
        return (relative * (energy / max(1, self.layout.count)).sqrt() + tiny).to(self.layout.dtype)

    def look_for_repeats(
        self, n: DefaultNumbers, marks: Tensor, finite: Tensor, loss: Tensor | None
    ) -> None:
        """If gradients look alike, rest for a step: a full batch then gives the same one again.

        The pause comes just before a review, and its step waits in the lead.
        """
        last = self.fingerprint
        now, before, both = marks.dot(marks), last.dot(last), marks.dot(last)
        change = (marks - last).norm().to(n.age)
        n.residual_check = torch.where(
            n.paused > 0, (change / n.change).nan_to_num(0.0, 1.0), n.residual_check
        )
        n.full_batch, n.change = n.paused * (change <= MISS * n.change), change
        due = (n.age == 2) | (n.age % (2 * REVIEW) == REVIEW - 1)
        alike = both.abs() > ALIKE * now.sqrt() * before.sqrt()
        n.paused = (due & alike & (n.steps >= n.next_pause) & (n.pushes == 0)).to(n.age)
        last.copy_(torch.where(finite, marks, last))

    def commit(self, n: DefaultNumbers, finite: Tensor) -> None:
        n.gradients = n.gradients + 1
        self.numbers.copy_(torch.where(finite, torch.stack(n.values()), self.numbers + self.skip))


def newest_share(age: Number) -> Number:
    """In the means that make M. Like the weights' average, they forget the run's start.

    The first gradients are often a hundred times the later ones, and the first bases smear them
    over every coefficient. In an even mean they would hold the steps down for hundreds more.
    """
    share = (AVERAGING + 1) / (AVERAGING + age)
    return share.clamp_min(1 - MEMORY) if isinstance(share, Tensor) else max(share, 1 - MEMORY)
