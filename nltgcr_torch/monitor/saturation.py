"""Noticing matrices whose gradient is mostly clipped by value.

Such a gradient keeps only the sign of each entry. Scaling the entries one by one still goes
downhill, but whitening mixes them, and can go uphill for ever. Nor does it show any curvature.
"""

from torch import Tensor

from nltgcr_torch.core.layout import join
from nltgcr_torch.plan.bucket import Bucket, Member
from nltgcr_torch.plan.plan import Plan
from nltgcr_torch.utils.tensors import cast

MAX_SATURATED = 0.25  # of a matrix's entries; clipping fewer leaves the direction much as it was
CHANCE_TIES = 2  # a classifier of two classes has the same magnitudes in both rows


def verdicts(plan: Plan) -> dict[Member, bool]:
    """Return whether each active matrix's gradient is saturated. It waits for the device."""
    buckets = [bucket for _, bucket in plan.busy_buckets() if any(map(_is_judged, bucket.members))]
    if not buckets:
        return {}
    members = [member for bucket in buckets for member in bucket.members]
    ties = join([cast(_ties(bucket), plan.pace) for bucket in buckets]).tolist()
    active = set(plan.active)
    return {
        member: count > _most_ties(member)
        for member, count in zip(members, ties, strict=True)
        if member in active and _is_judged(member)
    }


def _is_judged(member: Member) -> bool:
    """Return whether it is whitened, or would be if its gradient were not saturated."""
    return member.form.is_matrix or member.entry["saturated"]


def _most_ties(member: Member) -> float:
    """Each change of the verdict restarts the preconditioner, so one that holds is slow to end."""
    if member.entry["saturated"]:
        return CHANCE_TIES
    return max(CHANCE_TIES, MAX_SATURATED * member.form.size)


def _ties(bucket: Bucket) -> Tensor:
    """Return how many entries of each member's gradient have the bucket's largest magnitude."""
    stacks, views = bucket.pack(bucket.gradients)
    (magnitudes,) = stacks.chunks
    if len(magnitudes):  # a shard may be empty
        largest = magnitudes.abs_().max()
        magnitudes.eq_(largest).mul_(largest > 0)
    return bucket.layout.sum_over_shards(bucket.squared_norms(views))
