"""Slow and obvious versions: Algorithm 2 with a dense Jacobian, and the default's step."""

import math

import torch

from nltgcr_torch.minibatch.basis import SHIFT
from nltgcr_torch.minibatch.entries import random_basis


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
        self.moment = self.scale = self.offset = self.update_ema = 0

    def update(self, g, t):
        if self.is_matrix:
            u = self.output.precondition(self.input.precondition(g.T, t).T, t)
        else:
            self.moment += ema_weight(t, 0.01) * (g * g - self.moment)
            u = g / (self.moment / self.moment.mean() + 1e-12).sqrt()
        mean_square = u.square().mean()
        self.scale += ema_weight(t, 0.001) * (mean_square - self.scale)
        return (g != 0) * u / max(self.scale, mean_square / 4).sqrt()


def ema_weight(t, least):
    return max(7 / (6 + t), least)


def minibatch_steps(model, data, loss, resting, beta=0.8):
    """The default on minibatches, as docs/default.md has it, with the shipped constants."""
    params = [Parameter(weight) for weight in model.parameters()]
    log_scale = descent = oscillations = average_step = 0.0
    for t, batch in enumerate(data, 1):
        gradients = torch.autograd.grad(loss(model, batch), list(model.parameters()))
        gamma = resting * math.exp(log_scale)
        average_step += 1
        r = min(1, 7 / (6 + average_step))

        along_update = along_ema = along_offset = 0.0
        for param, g in zip(params, gradients, strict=True):
            u = param.update(g, t)
            along_update += (g * u).sum().item()
            along_ema += (g * param.update_ema).sum().item()
            along_offset += (g * param.offset).sum().item()
            param.update_ema = 0.9 * param.update_ema + u
            offset = param.offset - gamma * u
            param.weight.data += -(1 - beta) * gamma * u + beta * r * offset
            param.offset = (1 - r) * offset

        descent += max(0.1, 1 / t) * (along_update - descent)
        opposed = along_offset > descent * max(resting, gamma)
        oscillations = 0.998 * oscillations + opposed
        hypergradient = along_ema / descent
        if oscillations > 2:
            average_step /= 2
            hypergradient = -0.12
        error = hypergradient + (0.05 if log_scale < 0 else 0) - 0.09 * log_scale
        change = max(0.02, 1 / (10 + t)) * max(-1, min(3, error))
        ceiling = 0 if oscillations > 2 else math.log(30)
        log_scale = min(ceiling, log_scale + min(0.5, change))
