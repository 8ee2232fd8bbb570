"""The unknowns as the user holds them, and as the flat vectors that the solvers work on."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from nltgcr_torch.utils.checks import require

Tree = Any  # a tensor, or a tuple, list or dict of them, at any depth

BOUNDS = (
    "a pair (lower, upper) of numbers or tensors. For SciPy's [(0, 1), (2, 3)], that is "
    "(torch.tensor([0., 2.]), torch.tensor([1., 3.]))"
)
PRECISIONS = (torch.float32, torch.float64)


class Unknowns:
    """A single problem's are a vector, and a batch's a matrix of one row for each problem.

    With `real`, a complex number is a pair of real ones.
    """

    def __init__(self, name: str, example: Tree, batched: bool, real: bool) -> None:
        self.name = name
        self.batched = batched
        self.real = real
        self.leaves, self.spec = pytree.tree_flatten(example)
        self.is_tensor = isinstance(example, Tensor)
        self._check(example)

        first = self.leaves[0]
        self.device = first.device
        self.count = len(first) if batched else 1
        self.batch_shape = (self.count,) if batched else ()
        self.sizes = [
            leaf.numel() // self.count * (2 if self._is_split(leaf) else 1) for leaf in self.leaves
        ]
        flat_shape = (*self.batch_shape, *self.sizes)
        self.is_flat = self.is_tensor and not self._is_split(first) and first.shape == flat_shape

    def _is_split(self, leaf: Tensor) -> bool:
        """Return whether each of its entries becomes a pair of real numbers."""
        return self.real and leaf.is_complex()

    def _check(self, example: Tree) -> None:
        for leaf in self.leaves or [example]:
            _check_leaf(self.name, leaf)
        kinds = {(x.dtype.to_real() if self.real else x.dtype, x.device) for x in self.leaves}
        if len(kinds) > 1:
            found = [f"{leaf.dtype} on {leaf.device}" for leaf in self.leaves]
            raise ValueError(f"{self.name} has tensors of {found}. Give them one dtype and device.")
        counts = {len(leaf) if leaf.ndim else 0 for leaf in self.leaves}
        if self.batched and (len(counts) > 1 or 0 in counts):
            shapes = [tuple(leaf.shape) for leaf in self.leaves]
            raise ValueError(
                f"batched=True, but {self.name} has shapes {shapes}. "
                "Give each tensor a first dimension that counts the problems, at least one."
            )

    def flat(self, tree: Tree, name: str) -> Tensor:
        """Return `tree`, which must be built like the example, as flat vectors."""
        if self.is_flat:
            check_like(name, tree, self.name, self.leaves[0])
            return tree
        try:
            leaves = [tree] if self.is_tensor else self.spec.flatten_up_to(tree)
        except ValueError as error:
            raise ValueError(f"{name} is not built like {self.name}. Make it so: {error}") from None
        rows = []
        for leaf, like, size in zip(leaves, self.leaves, self.sizes, strict=True):
            check_like(name, leaf, self.name, like)
            if self._is_split(leaf):
                leaf = torch.view_as_real(leaf.resolve_conj())
            rows.append(leaf.reshape(*self.batch_shape, size))
        return rows[0] if self.is_tensor else torch.cat(rows, -1)

    def shaped(self, flat: Tensor) -> Tree:
        """Return flat vectors in the form of the example."""
        if self.is_tensor:
            return flat if self.is_flat else self._leaf(flat, self.leaves[0])
        pieces = flat.split(self.sizes, -1)
        leaves = [
            self._leaf(piece.clone(), like) for piece, like in zip(pieces, self.leaves, strict=True)
        ]
        return pytree.tree_unflatten(leaves, self.spec)

    def _leaf(self, piece: Tensor, like: Tensor) -> Tensor:
        if self.real and like.is_complex():
            piece = torch.view_as_complex(piece.reshape(-1, 2))
        return piece.reshape(like.shape)

    def flat_bounds(self, bounds: Any) -> tuple[Tensor, Tensor]:
        """`bounds` as two flat vectors. SciPy's pair for each unknown is not guessed at."""
        real = not any(leaf.is_complex() for leaf in self.leaves)
        require(real, "bounds", bounds, "real unknowns with them")
        pair = isinstance(bounds, tuple | list) and len(bounds) == 2
        require(pair and not self._may_be_pairs(bounds), "bounds", bounds, BOUNDS)
        lower = self._flat_bound(bounds[0], "lower", -math.inf)
        upper = self._flat_bound(bounds[1], "upper", math.inf)
        ordered = bool((lower <= upper).all())
        require(ordered, "bounds", bounds, f"lower ≤ upper throughout, in {BOUNDS}")
        return lower, upper

    def _may_be_pairs(self, bounds: Any) -> bool:
        """Return whether they could be SciPy's (low, high) for each of two unknowns, and differ."""
        if sum(self.sizes) != 2:
            return False
        pairs = []
        for part in bounds:
            if not isinstance(part, tuple | list) or len(part) != 2:
                return False
            if any(torch.is_tensor(end) and end.numel() > 1 for end in part):
                return False
            low, high = part
            pairs.append((-math.inf if low is None else low, math.inf if high is None else high))
        (first_low, first_high), (second_low, second_high) = pairs
        ordered = first_low <= first_high and second_low <= second_high
        has_room = first_low < first_high or second_low < second_high
        return bool(ordered and has_room and first_high != second_low)

    def _flat_bound(self, bound: Tree, name: str, absent: float) -> Tensor:
        """A bound as a flat vector. It is None, or broadcasts to each tensor, or is like them."""
        try:
            whole = self.is_tensor or pytree.tree_structure(bound).is_leaf()
            parts = [bound] * len(self.leaves) if whole else self.spec.flatten_up_to(bound)
            leaves = [
                torch.as_tensor(
                    absent if part is None else part, dtype=x.dtype, device=x.device
                ).expand(x.shape)
                for part, x in zip(parts, self.leaves, strict=True)
            ]
        except (RuntimeError, TypeError, ValueError) as error:
            raise ValueError(
                f"The {name} bound {bound!r} does not fit {self.name}. Pass None, a number, or "
                f"tensors that broadcast to it: {error}"
            ) from None
        return self.flat(pytree.tree_unflatten(leaves, self.spec), name)


def _check_leaf(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} is a {type(value).__name__}, or holds one. Pass a tensor, as from "
            f"torch.as_tensor({name}), or a tuple or dict of tensors."
        )
    if value.dtype.to_real() not in PRECISIONS or value.layout != torch.strided:
        raise TypeError(
            f"{name} has dtype {value.dtype} and layout {value.layout}. Convert it to a dense "
            "tensor of float32, float64, complex64 or complex128."
        )


def check_like(name: str, value: object, other_name: str, other: Tensor) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} is a {type(value).__name__}. Make it a tensor like {other_name}.")
    if value.shape != other.shape or value.dtype != other.dtype or value.device != other.device:
        found, wanted = (f"{tuple(t.shape)}, {t.dtype} on {t.device}" for t in (value, other))
        raise ValueError(f"{name} is {found}, but {other_name} is {wanted}. Make them the same.")
