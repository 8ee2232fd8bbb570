"""Gathering the numbers that parameters keep on the device into vectors, and putting them back."""

from collections.abc import Sequence

import torch
from torch import Tensor

from nltgcr_torch.minibatch.buckets import Bucket
from nltgcr_torch.state import SCALAR_KEYS, Scalars
from nltgcr_torch.tensors import cast


def load_scalars(buckets: Sequence[Bucket]) -> Scalars:
    """Return each scalar as a vector over all their parameters, on the first one's device."""
    tensors = _tensors(buckets)
    if _are_mixed(buckets):
        tensors = [tensor.to(tensors[0].device) for tensor in tensors]
    return Scalars(*torch.stack(tensors).view(len(SCALAR_KEYS), -1).unbind())


def store_scalars(scalars: Scalars, buckets: Sequence[Bucket]) -> None:
    """Copy the vectors back into the parameters' entries."""
    values = torch.cat([getattr(scalars, key) for key in SCALAR_KEYS])
    torch._foreach_copy_(_tensors(buckets), values.unbind())


def join(vectors: list[Tensor], like: Tensor) -> Tensor:
    """Join a vector from each bucket, in the dtype and on the device of `like`."""
    vectors = [cast(vector, like) for vector in vectors]
    return vectors[0] if len(vectors) == 1 else torch.cat(vectors)


def split(buckets: Sequence[Bucket], *vectors: Tensor) -> list[Sequence[Tensor]]:
    """Return, for each bucket, its part of each vector, in its own dtype and on its own device."""
    if len(buckets) == 1:
        return [vectors]
    parts = torch.stack(vectors).split_with_sizes([bucket.layout.count for bucket in buckets], 1)
    return [
        cast(part, bucket.layout.whole_sizes).unbind()
        for part, bucket in zip(parts, buckets, strict=True)
    ]


def _tensors(buckets: Sequence[Bucket]) -> list[Tensor]:
    entries = [entry for bucket in buckets for entry in bucket.entries]
    return [entry[key] for key in SCALAR_KEYS for entry in entries]


def _are_mixed(buckets: Sequence[Bucket]) -> bool:
    return any(bucket.layout.device != buckets[0].layout.device for bucket in buckets)
