"""The sample of entries from which the hypergradient is estimated."""

import math

import torch
from torch import Tensor

from nltgcr_torch.buckets.layout import Buffer
from nltgcr_torch.core.stacks import Segments
from nltgcr_torch.utils.distributed import own_part


class Sample:
    """One buffer's sampled entries: those of each parameter at its form's stride.

    A sharded matrix is sampled as if it were whole, so that the ranks agree with one process. Each
    has zeros in place of the other ranks' entries, until `complete` fills those in.

    Attributes:
        segments: Which sampled entries belong to each member.
        weights: How many entries each sampled one stands for.
    """

    def __init__(self, buffer: Buffer) -> None:
        self.buffer = buffer
        self.is_whole = buffer.buckets[0].has_sharded_matrices
        device = buffer.like.device
        strides = [member.form.sample_stride for member in buffer.members]
        shapes = [shape for bucket in buffer.buckets for shape in bucket.shapes]

        pieces = []
        start = 0
        for member, shape, stride in zip(buffer.members, shapes, strides, strict=True):
            end = start + math.prod(shape)
            if self.is_whole:
                whole = torch.full(member.form.shape, -1, device=device)
                whole[own_part(member.param)] = torch.arange(start, end, device=device).view(shape)
                pieces.append(whole.flatten()[::stride].clone())
            elif max(strides) > 1:
                pieces.append(torch.arange(start, end, stride, device=device))
            start = end

        sizes = [len(piece) for piece in pieces] or [math.prod(shape) for shape in shapes]
        self.segments = Segments(sizes, device)
        distinct = strides if len(set(strides)) > 1 else strides[:1]
        self.weights = self.segments.spread(buffer.like.new_tensor(distinct))
        self.indices = None  # all entries
        if pieces:
            indices = torch.cat(pieces)
            self.is_own = indices >= 0
            self.indices = indices.clamp_min_(0).to(torch.int32 if start < 2**31 else torch.int64)

    def of(self, flat: Tensor) -> Tensor:
        """Return the sampled entries of a flat tensor. They may be its own memory."""
        if self.indices is None:
            return flat
        if not len(flat):  # this rank's shards are empty
            return flat.new_zeros(self.segments.size)
        sampled = flat.index_select(0, self.indices)
        return sampled.mul_(self.is_own) if self.is_whole else sampled

    def complete(self, sampled: Tensor) -> Tensor:
        """Fill in the other ranks' entries of sharded matrices."""
        return self.buffer.sum_over_shards(sampled) if self.is_whole else sampled
