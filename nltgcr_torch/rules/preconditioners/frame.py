"""The default preconditioner: RMSProp in a tight frame of each weight's leading directions.

A gradient G is an a × b matrix. U (a × k) and W (b × k) follow the leading eigenvectors of GGᵀ
and GᵀG. T = [Uᵀ; I − UUᵀ] has TᵀT = I, and so has its twin for W. Applied on both sides, they
turn G into four blocks:

    corner = UᵀGW               top  = UᵀG (I − WWᵀ)
    side   = (I − UUᵀ) GW       core = (I − UUᵀ) G (I − WWᵀ)

Each entry is divided by its RMS, and the transposes put the blocks together again. Only the core
is as large as G, and only it is sharded: the three edges are whole on every rank.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, baddbmm, bmm
from torch.linalg import vector_norm

from nltgcr_torch.rules.preconditioners.diagonal import Diagonal, Scaling, power_step
from nltgcr_torch.state.fields import BASES, DAMPING, EDGES, FREE, SUMS
from nltgcr_torch.state.store import Entry
from nltgcr_torch.vectors import Layout, Stack, dot

RANK = 8  # k: the stiff directions are few, and time and memory grow with it
MATRIX_FLOOR = 1e-3  # of a matrix's edges: what is left of a low-rank G is rounding, not signal


@dataclass
class Analysis:
    """One gradient's bases and edges."""

    U: Tensor
    W: Tensor
    edges: Tensor
    products: list[Tensor]  # this rank's part of UᵀGGᵀ and WᵀGᵀG, if they are tracked


class Matrices:
    """The frames of one stack.

    Every thin matrix is held with its k rows first, so `U` is Uᵀ, `WG` is WᵀGᵀ and `side` is the
    side's transpose. BLAS is several times faster at products of that shape.
    """

    def __init__(self, stack: Stack, layout: Layout) -> None:
        self.stack, count = stack, len(stack.members)
        a, b = stack.rows, stack.columns
        self.bases = [random_basis(n, layout).repeat(count, 1, 1) for n in (a, b)]
        self.sums = [torch.zeros_like(basis) for basis in self.bases]
        j, k = (basis.shape[1] for basis in self.bases)
        self.blocks = [(count, j, b), (count, k, a), (count, j, k)]  # top, side and corner
        self.sizes = [j * b, k * a, j * k]
        self.squares = self.bases[0].new_zeros(count, sum(self.sizes))
        self.free, self.damping = (self.squares.new_ones(count, 1, 1) for _ in range(2))

    def analyse(
        self, G: Tensor, U: Tensor, W: Tensor, UG: Tensor, WG: Tensor, track: bool
    ) -> Analysis:
        """Turn G into its core, in place."""
        stack = self.stack
        products = [stack.pad(bmm(UG, G.mT)), bmm(stack.cut(WG), G)] if track else []
        # Rows and columns that the batch did not touch stay out, or they would drift.
        U, W = U * WG[:, :1].bool(), W * UG[:, :1].bool()
        corner = bmm(UG, W.mT)
        top, side = baddbmm(UG, corner, W, alpha=-1), baddbmm(WG, corner.mT, U, alpha=-1)
        G.baddbmm_(stack.cut(torch.cat([U, side], 1)).mT, torch.cat([UG, W], 1), alpha=-1)
        edges = torch.cat([top.flatten(1), side.flatten(1), corner.flatten(1)], 1)
        return Analysis(U, W, edges, products)

    def scale(self, parts: Analysis, core_rms: Tensor, scaling: Scaling) -> Tensor:
        """Divide the edges by their RMS, and floor the core's. Returns their part of r·Mr."""
        rms = scaling.rms(self.squares, parts.edges).unsqueeze(1)
        share = MATRIX_FLOOR / (self.stack.rows * self.stack.columns) ** 0.5
        floor = torch.add(scaling.floor, vector_norm(rms, dim=2, keepdim=True), alpha=share)
        torch.addcmul(floor, core_rms, self.damping, out=core_rms)
        raw = parts.edges
        parts.edges = raw / torch.addcmul(floor, rms, self.damping).squeeze(1)
        return raw.view(-1).dot(parts.edges.view(-1))

    def synthesise(self, core: Tensor, parts: Analysis, Uc: Tensor, Wc: Tensor) -> None:
        """Turn the scaled core into the whole, in place."""
        U, W = parts.U, parts.W
        top, side, corner = map(
            Tensor.view, parts.edges.split_with_sizes(self.sizes, 1), self.blocks
        )
        top = top - Uc
        inner = baddbmm(corner, U, side.mT, alpha=-1).baddbmm_(top, W.mT, alpha=-1)
        side = (side - Wc).baddbmm_(inner.mT, U)
        core.baddbmm_(self.stack.cut(torch.cat([U, side], 1)).mT, torch.cat([top, W], 1))

    def refresh(self, wanted: Tensor) -> None:
        for basis, total in zip(self.bases, self.sums, strict=True):
            new = power_step(total.mT, basis.mT, total.abs().amax((1, 2), keepdim=True)).mT
            torch.where(wanted, new @ basis.mT @ total, total, out=total)
            torch.where(wanted, new, basis, out=basis)


class Frame(Diagonal):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.matrices = [Matrices(stack, layout) for stack in layout.stacks if stack.rows]

    def apply(self, r: Tensor, scaling: Scaling) -> tuple[Tensor, Tensor]:
        frames, layout = self.matrices, self.layout
        # A clamped matrix gets no bases: only a diagonal M comes to rest at a constrained minimum.
        bases = [(f.bases[0] * f.free, f.bases[1] * f.free) for f in frames]
        matrices = [frame.stack.of(r) for frame in frames]
        thin = self.project(matrices, bases)
        parts = [
            frame.analyse(G, *both, *next(thin), scaling.keep)
            for frame, G, both in zip(frames, matrices, bases, strict=True)
        ]
        u = scaling.rms(self.square, r)
        cores = [frame.stack.of(u) for frame in frames]
        on_edges = [f.scale(p, c, scaling) for f, p, c in zip(frames, parts, cores, strict=True)]
        u[sum(core.numel() for core in cores) :].add_(scaling.floor)  # the matrices come first
        torch.div(r, u, out=u)
        on_core, *products = layout.totals([dot(r, u), *(x for p in parts for x in p.products)])
        if products:
            sums = [total for frame in frames for total in frame.sums]
            torch._foreach_sub_(products, sums)
            torch._foreach_mul_(products, scaling.share)  # type: ignore[arg-type]
            torch._foreach_add_(sums, products)
        thin = self.project(cores, [(part.U, part.W) for part in parts])
        for frame, part, core in zip(frames, parts, cores, strict=True):
            frame.synthesise(core, part, *next(thin))
        return u, torch.stack([on_core, *on_edges]).sum()

    def project(
        self, matrices: list[Tensor], bases: list[tuple[Tensor, Tensor]]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """UᵀG and WᵀGᵀ of every stack, summed over the shards at once."""
        partials = []
        for frame, G, (U, W) in zip(self.matrices, matrices, bases, strict=True):
            partials += [bmm(frame.stack.cut(U), G), frame.stack.pad(bmm(W, G.mT))]
        sums = self.layout.totals(partials)
        return zip(sums[::2], sums[1::2], strict=True)

    def refresh(self, wanted: Tensor) -> None:
        for frame in self.matrices:
            frame.refresh(wanted)

    def constrain(self, blocked: list[Tensor] | None) -> None:
        for i, frame in enumerate(self.matrices):
            if blocked is None:
                frame.free.fill_(1)
            else:
                frame.free.mul_(blocked[i].view(-1, 1, 1) == 0)

    def hasten(self, factors: list[Tensor]) -> None:
        for frame, factor in zip(self.matrices, factors, strict=True):
            frame.damping.copy_(1 / factor.view(-1, 1, 1))

    def fields(self) -> list[Entry]:
        entries = super().fields()
        for frame in self.matrices:
            tensors = (*frame.bases, *frame.sums, frame.squares, frame.free, frame.damping)
            for key, tensor in zip((*BASES, *SUMS, EDGES, FREE, DAMPING), tensors, strict=True):
                for index, view in zip(frame.stack.members, tensor.unbind(), strict=True):
                    entries[index][key] = view
        return entries


def random_basis(size: int, layout: Layout) -> Tensor:
    """Orthonormal rows, the same on every device and rank. The user's generators are left alone."""
    generator = torch.Generator().manual_seed(size)
    draws = torch.randn(
        size, min(size, RANK), generator=generator, dtype=torch.double, device="cpu"
    )
    return torch.linalg.qr(draws).Q.T.to(layout.dtype).to(layout.device)
