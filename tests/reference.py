"""Slow and obvious versions: Algorithm 2 with a dense Jacobian, and the minibatch updates."""

import copy
import math
from collections import Counter

import torch
from torch.nn.utils import vector_to_parameters

from nltgcr_torch.buckets.entries import random_basis
from nltgcr_torch.core.basis import SHIFT


def algorithm2(F, x, m, steps):
    def jacobian(x):
        return torch.autograd.functional.jacobian(F, x)

    r = -F(x)
    v = jacobian(x) @ r
    P, V, iterates = [r / v.norm()], [v / v.norm()], []
    for _ in range(steps):
        y = torch.stack(V) @ r
        x = x + y @ torch.stack(P)
        iterates.append(x)
        r = -F(x)
        p, v = r, jacobian(x) @ r
        for p_i, v_i in zip(P, V, strict=True):
            beta = v @ v_i
            p, v = p - beta * p_i, v - beta * v_i
        P, V = [*P, p / v.norm()][-m:], [*V, v / v.norm()][-m:]
    return iterates


def krylov_minimiser(A, b, k):
    """The x in span(b, Ab, ..., Aᵏ⁻¹b) with the least ‖b − Ax‖."""
    basis = (b / b.norm())[:, None]
    for _ in range(k - 1):
        basis = torch.linalg.qr(torch.cat([basis, A @ basis[:, -1:]], 1)).Q
    return basis @ torch.linalg.pinv(A @ basis) @ b


def spd(n, condition=100.0, dtype=torch.float64):
    basis = torch.linalg.qr(torch.randn(n, n, dtype=dtype)).Q
    return basis * torch.linspace(1, condition, n, dtype=torch.float64).to(dtype) @ basis.mH


class Side:
    """One side of a matrix's preconditioner."""

    def __init__(self, length, other_length):
        self.length = length
        self.rank = min(32, length, max(1, other_length // 2))
        self.basis = random_basis(self.rank, length).to(torch.get_default_device())
        self.sketch = self.leading = self.residual = self.rows = 0

    def learn(self, G, t):
        """Return `matrix` times G, by statistics that include G."""
        n, k, U, weight = self.length, self.rank, self.basis, ema_weight(t, 0.01)
        C = U @ G
        self.leading += weight * (C.square().sum(1) - self.leading)
        total = G.square().sum()
        outside = max(total - C.square().sum(), 1e-6 * total) / max(1, n - k)
        self.residual += weight * (outside - self.residual)
        residual = self.residual if k < n else self.leading.mean()
        floor = 1e-6 * (self.leading.sum() / n + residual)
        shrink = ((residual + floor) / (self.leading + floor)).sqrt()
        if k < n:
            shrink = shrink.clamp_max(1)
        shrinking = torch.eye(n, dtype=G.dtype) + U.T @ (shrink - 1).diag() @ U
        self.rows += weight * ((shrinking @ G).square().sum(1) - self.rows)
        self.matrix = (self.rows / self.rows.mean() + 1e-6).rsqrt().diag() @ shrinking

        if t <= 40 or t % 4 == 0:
            self.sketch += weight * (U @ G @ G.T - self.sketch)
        if t <= 40 or t % 20 == 0:
            Q, R = torch.linalg.qr((self.sketch / self.sketch.abs().max() + SHIFT * U).T)
            self.basis = (Q * R.diag().sign()).T
            self.sketch = self.basis @ U.T @ self.sketch
        return self.matrix @ G


class Parameter:
    """One parameter's state."""

    def __init__(self, weight):
        self.weight = weight
        self.is_matrix = weight.ndim == 2 and min(weight.shape) > 1
        if self.is_matrix:
            self.output = Side(*weight.shape)
            self.input = Side(*weight.T.shape)
        self.moment = self.scale = self.peak = 0

    def update(self, g, t):
        """Learn from the gradient, and return M g."""
        if self.is_matrix:
            self.output.learn(self.input.learn(g.T, t).T, t)
        else:
            self.moment += ema_weight(t, 0.01) * (g * g - self.moment)
        mean_square = self.whiten(g).square().mean()
        self.scale += ema_weight(t, 0.001) * (mean_square - self.scale)
        self.divisor = (max(self.scale, mean_square / 4) + 1e-5 * self.peak).sqrt()
        if t > 40:
            self.peak = max(self.peak, self.scale.item())
        return self.apply(g)

    def whiten(self, g):
        if self.is_matrix:
            return self.output.matrix @ g @ self.input.matrix.T
        return g / (self.moment / self.moment.mean() + 1e-12).sqrt()

    def apply(self, g):
        """Return M g, with M as the last gradient left it."""
        return (g != 0) * self.whiten(g) / self.divisor


def ema_weight(t, least):
    return max(7 / (6 + t), least)


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


class Minibatch:
    """Both minibatch updates, as docs/default.md and docs/window.md have them.

    With `m` it is the window update. The first step size is the resting one, as under `adam_lr`,
    unless `start` is given. `branches` counts how often each rule has acted.
    """

    def __init__(self, model, resting, m=None, beta=0.8, decay=0.0, start=None, highest=None):
        self.model, self.weights = model, list(model.parameters())
        self.params = [Parameter(weight) for weight in self.weights]
        self.resting, self.m, self.beta, self.decay = resting, m, beta, decay
        self.limits_vectors = start is not None
        self.log_scale = math.log((start or resting) / resting)
        self.max_log_scale = math.log(highest / resting if highest else 30)
        self.offset = self.update_ema = torch.zeros_like(flat(self.weights))
        self.t = self.average_step = self.skipped_in_a_row = 0
        self.descent = self.turns = self.surges = 0.0
        self.opposition, self.just_turned = 0.0, False
        self.window = []
        self.branches = Counter()

    def gradient(self, loss, shift=0):
        moved = copy.deepcopy(self.model)
        vector_to_parameters(flat(self.weights) + shift, moved.parameters())
        return flat(torch.autograd.grad(loss(moved), list(moved.parameters())))

    def parts(self, vector):
        pieces = vector.split([weight.numel() for weight in self.weights])
        return [piece.view_as(weight) for piece, weight in zip(pieces, self.weights, strict=True)]

    def move(self, change):
        for weight, part in zip(self.weights, self.parts(change), strict=True):
            weight.data += part

    def step(self, loss, lr=1.0):
        """`loss(model)` is the loss on this step's batch."""
        g = self.gradient(loss)
        if not g.isfinite().all():
            return self.skip(lr)
        self.t += 1
        self.skipped_in_a_row = 0
        s = math.exp(self.log_scale)
        factors = [self.resting * share for share in self.shares(g)]
        each = list(zip(self.params, factors, strict=True))
        u = flat(f * p.update(x, self.t) for (p, f), x in zip(each, self.parts(g), strict=True))

        d = u
        if self.m is not None:
            rho = 0.1 * s
            delta = self.gradient(loss, rho * u) - g
            d = self.correct(g, u, delta / rho, s)
            w = [f * p.apply(x) for (p, f), x in zip(each, self.parts(delta), strict=True)]
            limits = [a.norm() / b.norm() for a, b in zip(self.parts(u), w, strict=True)]
            self.branches["sharpness shortened"] += min(limits) < 1
            d = d + flat(part * min(1, limit) for part, limit in zip(w, limits, strict=True))

        offset = self.offset
        self.average(s * (d + self.resting * self.decay * flat(self.weights)), lr)
        self.adapt(g, d / self.resting, offset, lr)

    def shares(self, g):
        """A vector whose gradient outweighs those of all matrices takes a shorter step."""
        effects = [part.norm().item() * part.numel() ** 0.5 for part in self.parts(g)]
        pairs = list(zip(effects, self.weights, strict=True))
        of_matrices = sum(effect for effect, weight in pairs if weight.ndim > 1)
        shares = [
            max(1 / 30, min(1, of_matrices / effect) ** 0.5)
            if weight.ndim < 2 and self.limits_vectors
            else 1
            for effect, weight in pairs
        ]
        self.branches["vector limited"] += min(shares) < 1
        return shares

    def correct(self, g, u, v, s):
        p, q, d = u, v, u
        for p_i, v_i, a_i in self.window:
            beta = v_i @ p
            p, q = p - beta * p_i, q - beta * v_i
            d = d - beta * p_i * s / (s + a_i)
        longest = 2 * max(u.norm(), self.resting * len(u) ** 0.5)
        self.branches["correction shortened"] += bool(d.norm() > longest)
        d = d * min(1, longest / d.norm())

        c = u @ v
        if not (c > 0 and c / 2 < p @ q < 2 * c and p.norm() < 2 * u.norm()):
            self.branches["misfit" if c > 0 else "negative curvature"] += 1
            self.window, p, q = [], u, v
        if p @ q > 0:
            norm = (p @ q).sqrt()
            self.window = [*self.window, (p / norm, q / norm, (p @ g).abs() / (p @ q))][-self.m :]
        self.branches["full window"] += len(self.window) == self.m
        return d

    def average(self, d, lr):
        """Take the step z ← z − d. After a turn, the offset is dropped."""
        self.average_step += 1
        r = min(1, 7 / (6 + self.average_step))
        offset = 0 * d if self.just_turned else self.offset - d
        self.move(lr * (self.beta * r * offset - (1 - self.beta) * d))
        self.offset = (1 - r) * offset

    def adapt(self, g, d, offset, lr):
        self.descent += max(0.1, 1 / self.t) * ((g @ d).item() - self.descent)
        hypergradient = (g @ self.update_ema).item() / self.descent
        self.update_ema = 0.9 * self.update_ema + d

        step_size = self.resting * max(1, math.exp(self.log_scale))
        opposed = (g @ offset).item() > self.descent * step_size
        self.opposition = 0.9 * self.opposition + opposed
        grows = (g @ d).item() > 1.5 * self.descent
        self.just_turned = self.opposition > (2 if grows else 3) and hypergradient > 1
        if self.just_turned:
            self.opposition = 0.0
        surged = (g @ d).item() > 2.5 * self.descent and hypergradient > 1
        self.turns = 0.998 * self.turns + self.just_turned
        if self.just_turned and self.turns > 1.5:
            self.turns += 4
        self.surges = 0.998 * self.surges + surged

        ceilings = {"ceiling": self.max_log_scale}
        if opposed or surged:
            ceilings["back to rest"] = 0
        if self.turns > 1.5:
            ceilings["oscillating"] = math.log(1 / 3)
            self.average_step /= 2
        if self.surges > 4:
            ceilings["surging"] = max(math.log(0.2), -0.7 * (self.surges - 4))

        pull = -0.09 * self.log_scale
        error = hypergradient + (max(0.14, pull + 0.05) if self.log_scale < 0 else pull)
        speed = max(0.02, 1 / (10 + self.t)) * min(1, lr) ** 0.5
        wanted = self.log_scale + min(0.5, speed * max(-1, min(3, error)))
        self.branches.update(name for name, ceiling in ceilings.items() if ceiling < wanted)
        self.branches["below rest"] += self.log_scale < 0
        self.branches["turn"] += self.just_turned
        self.log_scale = min(wanted, *ceilings.values())

    def skip(self, lr):
        self.skipped_in_a_row += 1
        if self.skipped_in_a_row == 4:
            r = min(1, 7 / (7 + self.average_step))
            self.move(-lr * max(1 - self.beta, 2 * min(1, r / (1 - r))) * self.offset)
            self.offset, self.update_ema = 0 * self.offset, 0 * self.update_ema
            self.log_scale = min(0, self.log_scale) - math.log(4)
            self.branches["retreat"] += 1
