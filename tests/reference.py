"""Slow and obvious versions: Algorithm 2 with a dense Jacobian, and the minibatch updates."""

import copy
import math
from collections import Counter

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from nltgcr_torch.core.basis import SHIFT
from nltgcr_torch.buckets.entries import random_basis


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

    def precondition(self, G, t):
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
        shrunk = G + U.T @ (shrink - 1).diag() @ C
        self.rows += weight * (shrunk.square().sum(1) - self.rows)

        if t <= 40 or t % 4 == 0:
            self.sketch += weight * (U @ G @ G.T - self.sketch)
        if t <= 40 or t % 20 == 0:
            Q, R = torch.linalg.qr((self.sketch / self.sketch.abs().max() + SHIFT * U).T)
            self.basis = (Q * R.diag().sign()).T
            self.sketch = self.basis @ U.T @ self.sketch
        return (self.rows / self.rows.mean() + 1e-6).rsqrt().diag() @ shrunk


class Parameter:
    """One parameter's state."""

    def __init__(self, weight):
        self.weight = weight
        self.is_matrix = weight.ndim == 2 and min(weight.shape) > 1
        if self.is_matrix:
            self.output = Side(*weight.shape)
            self.input = Side(*weight.T.shape)
        self.moment = self.scale = self.peak = 0
        self.offset = self.update_ema = torch.zeros_like(weight)

    def update(self, g, t):
        if self.is_matrix:
            u = self.output.precondition(self.input.precondition(g.T, t).T, t)
        else:
            self.moment += ema_weight(t, 0.01) * (g * g - self.moment)
            u = g / (self.moment / self.moment.mean() + 1e-12).sqrt()
        mean_square = u.square().mean()
        self.scale += ema_weight(t, 0.001) * (mean_square - self.scale)
        divisor = (max(self.scale, mean_square / 4) + 1e-5 * self.peak).sqrt()
        if t > 40:
            self.peak = max(self.peak, self.scale.item())
        return (g != 0) * u / divisor


def ema_weight(t, least):
    return max(7 / (6 + t), least)


def dot(firsts, seconds):
    return sum((a * b).sum().item() for a, b in zip(firsts, seconds, strict=True))


class Run:
    """What both minibatch updates share: the preconditioner, the average and its guard."""

    def __init__(self, model, resting, beta):
        self.params = [Parameter(weight) for weight in model.parameters()]
        self.resting, self.beta = resting, beta
        self.log_scale = self.descent = self.oscillations = self.average_step = 0.0
        self.branches = Counter()

    @property
    def gamma(self):
        return self.resting * math.exp(self.log_scale)

    def directions(self, gradients, t):
        return [param.update(g, t) for param, g in zip(self.params, gradients, strict=True)]

    def move(self, gradients, steps, t):
        """Add the steps to z. Return the hypergradient, and whether an oscillation is turning."""
        self.average_step += 1
        r = min(1, 7 / (6 + self.average_step))
        along_ema = dot(gradients, [param.update_ema for param in self.params])
        along_offset = dot(gradients, [param.offset for param in self.params])
        for param, d in zip(self.params, steps, strict=True):
            param.update_ema = 0.9 * param.update_ema - d / self.gamma
            offset = param.offset + d
            param.weight.data += (1 - self.beta) * d + self.beta * r * offset
            param.offset = (1 - r) * offset

        self.descent += max(0.1, 1 / t) * (-dot(gradients, steps) / self.gamma - self.descent)
        opposed = along_offset > self.descent * max(self.resting, self.gamma)
        self.oscillations = 0.998 * self.oscillations + opposed
        hypergradient = along_ema / self.descent
        if self.oscillations > 2:
            self.average_step /= 2
            self.branches["oscillating"] += 1
        return hypergradient, self.oscillations > 0.5 and (opposed or hypergradient < 0)


def minibatch_steps(model, data, loss, resting, beta=0.8):
    """The one-gradient update, as docs/default.md has it. Returns how often each branch ran."""
    run = Run(model, resting, beta)
    for t, batch in enumerate(data, 1):
        gradients = torch.autograd.grad(loss(model, batch), list(model.parameters()))
        steps = [-run.gamma * u for u in run.directions(gradients, t)]
        hypergradient, is_turning = run.move(gradients, steps, t)

        run.branches["below rest"] += run.log_scale < 0
        error = hypergradient + (0.05 if run.log_scale < 0 else 0) - 0.09 * run.log_scale
        change = max(0.02, 1 / (10 + t)) * max(-1, min(3, error))
        at_turn = 2 / 3 if run.oscillations > 2 else 1
        ceiling = math.log(at_turn if is_turning else 30)
        run.log_scale = min(ceiling, run.log_scale + min(0.5, change))
    return run.branches


def window_steps(model, data, loss, resting, m, beta=0.8):
    """The window update, as docs/window.md has it. Returns how often each branch ran."""
    run, weights, window = Run(model, resting, beta), list(model.parameters()), []
    for t, batch in enumerate(data, 1):
        gradients = torch.autograd.grad(loss(model, batch), weights)
        g = parameters_to_vector(gradients)
        u = resting * parameters_to_vector([u.contiguous() for u in run.directions(gradients, t)])
        moved = copy.deepcopy(model)
        vector_to_parameters(parameters_to_vector(weights).detach() - u, moved.parameters())
        v = g - parameters_to_vector(torch.autograd.grad(loss(moved, batch), moved.parameters()))
        c = u @ v

        p, q = u, v
        for p_i, v_i in window:
            beta_i = p_i @ q
            p, q = p - beta_i * p_i, q - beta_i * v_i
        if not (c > 0 and c / 2 < p @ q < 2 * c):
            run.branches["misfit" if c > 0 else "negative curvature"] += 1
            window, p, q = [], u, v
        norm = (p @ q).abs().sqrt()
        window = [*window, (p / norm, q / norm)][-m:]
        run.branches["full window"] += len(window) == m
        d = -sum((p_i @ g) * p_i for p_i, _ in window)
        if c <= 0:
            window = []

        length = d.square().mean().sqrt().item() / resting
        longest = min(30 * min(1, t / 20), 3 * math.exp(run.log_scale))
        if run.oscillations > 0.5:
            run.branches["held at rest"] += min(length, longest) > 1
            longest = min(longest, max(1, math.exp(run.log_scale) / 2))
        run.branches["bounded" if length > longest else "free"] += 1
        parts = (d * min(1, longest / length)).split([weight.numel() for weight in weights])
        run.move(gradients, [x.view_as(w) for x, w in zip(parts, weights, strict=True)], t)
        run.log_scale += 0.1 * (math.log(max(1 / 30, min(length, longest))) - run.log_scale)
    return run.branches


def preconditioned_conjugate_gradients(A, b, M, steps):
    """The textbook's iterates for Ax = b, from zero."""
    x, r, iterates = torch.zeros_like(b), b, []
    p = z = M @ r
    for _ in range(steps):
        alpha = (r @ z) / (p @ A @ p)
        x, new_r = x + alpha * p, r - alpha * A @ p
        new_z = M @ new_r
        p = new_z + (new_r @ new_z) / (r @ z) * p
        r, z = new_r, new_z
        iterates.append(x)
    return iterates
