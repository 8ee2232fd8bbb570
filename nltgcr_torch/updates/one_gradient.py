"""The one-gradient update: gather each bucket's gradient, turn it into an update, and apply that.

`core/minibatch.py` has the arithmetic of each stage.
"""

from dataclasses import dataclass

from torch import Tensor

from nltgcr_torch.core.basis import Phase, follow_eigenvectors
from nltgcr_torch.core.layout import Stacks
from nltgcr_torch.core.minibatch import MinibatchStep, StepInputs
from nltgcr_torch.core.preconditioner import Sketching, Statistics
from nltgcr_torch.plan.bucket import Bucket
from nltgcr_torch.plan.plan import Plan
from nltgcr_torch.updates.compilation import Compiler, own_arithmetic

# A captured step must be the same at every replay, so the device alone decides what is due.
EVERY_PHASE = Phase(sketches=True, bases=True, is_masked=True)


@dataclass
class Lesson:
    """What `follow_eigenvectors` needs of a bucket's step."""

    statistics: list[Statistics]
    ema_weights: Tensor
    ema_steps: Tensor

    @classmethod
    def of(cls, step: MinibatchStep, index: int, statistics: list[Statistics]) -> "Lesson":
        ema_steps = step.of(index, step.scalars.ema_step)
        return cls(statistics, step.of(index, step.ema_weights), ema_steps)

    def teach(self, bucket: Bucket, phase: Phase) -> None:
        """Update the bucket's sketches and bases, if that is due."""
        preconditioner = bucket.state.preconditioner
        follow_eigenvectors(
            preconditioner, self.statistics, self.ema_weights, self.ema_steps, phase
        )


def one_gradient_update(
    plan: Plan,
    inputs: StepInputs,
    compiler: Compiler,
    paused: bool = False,
    capturable: bool = False,
) -> None:
    """Update the weights and the state.

    Args:
        paused: If so, the weights stay as they are.
    """

    def finish(bucket: Bucket, updates: list[Tensor], offset: Stacks, lesson: Lesson) -> None:
        lesson.teach(bucket, phases[bucket])
        bucket.apply(None if paused else updates, offset, plan.rates, inputs.check.finite)

    phases = {bucket: EVERY_PHASE if capturable else bucket.phase() for bucket in plan.buckets}
    with own_arithmetic(plan):
        if plan.is_fused:  # one call for all buckets
            operands = [bucket.operands() for bucket in plan.buckets]
            gradients, updates, weights = zip(*operands, strict=True)
            offsets = [bucket.offset() for bucket in plan.buckets]
            lessons = compiler.call(_all_buckets, plan, inputs, (gradients, weights, offsets))
            for done in zip(plan.buckets, updates, offsets, lessons, strict=True):
                finish(*done)
            return

        step = MinibatchStep(inputs)
        for index, bucket in plan.busy_buckets():  # one at a time, which needs the least memory
            gradient, views, own_weights = bucket.operands()
            offset = bucket.offset()
            sketching = phases[bucket].sketching
            lesson = _one_bucket(step, index, gradient, own_weights, offset, sketching)
            finish(bucket, views, offset, lesson)
            del gradient, views, own_weights, offset, lesson
        step.follow_hypergradient()


def _one_bucket(
    step: MinibatchStep,
    index: int,
    gradient: Stacks,
    weights: Stacks | None,
    offset: Stacks,
    sketching: Sketching,
) -> Lesson:
    """Turn a bucket's gradient into its update, in place."""
    learned = step.direction(index, gradient, weights, step.step_sizes, sketching)
    step.move(index, gradient, offset, learned)
    return Lesson.of(step, index, learned.statistics)


def _all_buckets(
    inputs: StepInputs, gradients: list[Stacks], weights: list[Stacks | None], offsets: list[Stacks]
) -> list[Lesson]:
    """The whole arithmetic of a step, as the one function that `fused=True` compiles."""
    step = MinibatchStep(inputs)
    lessons = [
        _one_bucket(step, index, gradients[index], weights[index], offsets[index], Sketching.LATER)
        for index in step.indices
    ]
    step.follow_hypergradient()
    return lessons
