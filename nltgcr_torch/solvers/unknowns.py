"""The unknowns as the user holds them, and as the flat vectors that the solvers work on."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from nltgcr_torch.checks import require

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
        self.name, self.batched = name, batched
        self.leaves, self.spec = pytree.tree_flatten(example)
        self.single = isinstance(example, Tensor)
        for leaf in self.leaves or [example]:
            _check_leaf(name, leaf)
        first = self.leaves[0]
        self.real = real
        if len({(x.dtype.to_real() if real else x.dtype, x.device) for x in self.leaves}) > 1:
            found = [f"{x.dtype} on {x.device}" for x in self.leaves]
            raise ValueError(f"{name} has tensors of {found}. Give them one dtype and device.")
        if batched and (
            len({x.shape[:1] for x in self.leaves}) > 1 or not first.ndim or not len(first)
        ):
            raise ValueError(
                f"batched=True, but {name} has shapes {[tuple(x.shape) for x in self.leaves]}. "
                "Give each tensor a first dimension that counts the problems, at least one."
            )
        self.count, self.device = len(first) if batched else 1, first.device
        self.sizes = [
            x.numel() * (1 + (real and x.is_complex())) // self.count for x in self.leaves
        ]
        self.lead = (self.count,) if batched else ()
        paired = real and first.is_complex()
        self.direct = self.single and not paired and first.shape == (*self.lead, *self.sizes)

    def flat(self, tree: Tree, name: str) -> Tensor:
        """`tree`, which must be like the example, laid flat."""
        if self.direct:
            check_like(name, tree, self.name, self.leaves[0])
            return tree
        try:
            leaves = [tree] if self.single else self.spec.flatten_up_to(tree)
        except ValueError as error:
            raise ValueError(f"{name} is not built like {self.name}. Make it so: {error}") from None
        rows = []
        for leaf, like, size in zip(leaves, self.leaves, self.sizes, strict=True):
            check_like(name, leaf, self.name, like)
            pairs = self.real and leaf.is_complex()
            leaf = torch.view_as_real(leaf.resolve_conj()) if pairs else leaf
            rows.append(leaf.reshape(*self.lead, size))
        return rows[0] if self.single else torch.cat(rows, -1)

    def shaped(self, flat: Tensor) -> Tree:
        if self.single:
            return flat if self.direct else self._leaf(flat, self.leaves[0])
        pieces = flat.split(self.sizes, -1)
        leaves = [
            self._leaf(piece.clone(), like) for piece, like in zip(pieces, self.leaves, strict=True)
        ]
        return pytree.tree_unflatten(leaves, self.spec)

    def _leaf(self, piece: Tensor, like: Tensor) -> Tensor:
        if self.real and like.is_complex():
            piece = torch.view_as_complex(piece.reshape(-1, 2))
        return piece.reshape(like.shape)

    def limits(self, bounds: Any) -> tuple[Tensor, Tensor]:
        """`bounds` as two flat vectors. SciPy's pair for each unknown is not guessed at."""
        real = not any(leaf.is_complex() for leaf in self.leaves)
        require(real, "bounds", bounds, "real unknowns with them")
        pair = isinstance(bounds, tuple | list) and len(bounds) == 2
        require(pair and not self._may_be_pairs(bounds), "bounds", bounds, BOUNDS)
        lower, upper = (
            self.spread(bounds[0], "lower", -math.inf),
            self.spread(bounds[1], "upper", math.inf),
        )
        require(
            bool((lower <= upper).all()), "bounds", bounds, f"lower ≤ upper throughout, in {BOUNDS}"
        )
        return lower, upper

    def _may_be_pairs(self, bounds: Any) -> bool:
        """Whether they make sense as a (low, high) for each of two unknowns, and another sense."""
        if sum(self.sizes) != 2 or not all(isinstance(part, tuple | list) for part in bounds):
            return False
        if any(
            len(part) != 2 or any(torch.is_tensor(x) and x.numel() > 1 for x in part)
            for part in bounds
        ):
            return False
        (a, b), (c, d) = (
            (-math.inf if x is None else x, math.inf if y is None else y) for x, y in bounds
        )
        return bool(a <= b and c <= d and (a < b or c < d) and b != c)

    def spread(self, bound: Tree, name: str, absent: float) -> Tensor:
        """A bound as a flat vector. It is None, or broadcasts to each tensor, or is like them."""
        try:
            whole = self.single or pytree.tree_structure(bound).is_leaf()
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
