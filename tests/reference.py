"""Slow and obvious versions: Algorithm 2 with a dense Jacobian, and the default's step."""

import math
import statistics

import torch

from nltgcr_torch.rules.gain import CALMING, DRIFT, HASTE, PULL, RATE, RECENT, SPIKE, WARY
from nltgcr_torch.rules.minibatch import AVERAGING, FLOOR, MEMORY, WARM_UP
from nltgcr_torch.rules.preconditioners.frame import MATRIX_FLOOR, random_basis
from nltgcr_torch.rules.prior import FRESH
from nltgcr_torch.vectors import Layout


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


def minibatch_steps(model, data, loss, momentum=0.8):
    """The default on minibatches, as docs/default.md has it, with each frame formed in full."""
    params, states = list(model.parameters()), []
    matrices = [p.detach() for p in params if p.ndim > 1]
    rms = math.exp(statistics.mean(math.log(m.std(correction=0)) for m in matrices))
    gain = prior = FRESH * rms
    energy = level = drift = caution = span = 0.0
    for p in params:
        bases = [random_basis(n, Layout([p], True)).T for n in p.shape] if p.ndim > 1 else []
        states.append({"bases": bases, "sums": [0, 0], "square": 0, "lead": 0, "path": 0})
    for t, batch in enumerate(data, 1):
        gs, us = torch.autograd.grad(loss(model, batch), params), []
        gg = sum(g.square().sum() for g in gs)
        share = max(1 - MEMORY, (AVERAGING + 1) / (AVERAGING + t))
        energy += share * (gg - energy)
        floor = FLOOR * (energy / sum(g.numel() for g in gs)).sqrt()
        for g, s in zip(gs, states, strict=True):
            if g.ndim == 1:
                s["square"] += share * (g * g - s["square"])
                us.append(g / (s["square"].sqrt() + floor))
                continue
            left, right = (torch.cat([B.T, torch.eye(len(B)) - B @ B.T]) for B in s["bases"])
            c = left @ g @ right.T
            s["square"] += share * (c * c - s["square"])
            edges = s["square"].sum() - s["square"][-g.shape[0] :, -g.shape[1] :].sum()
            own = MATRIX_FLOOR * (edges / g.numel()).sqrt()
            us.append(left.T @ (c / (s["square"].sqrt() + floor + own)) @ right)
            for i, G in enumerate((g, g.T)):
                B = s["bases"][i]
                S = s["sums"][i] = s["sums"][i] + share * (G @ G.T @ B - s["sums"][i])
                if t <= 40 or t % 20 == 0:
                    Q, R = torch.linalg.qr(S / S.abs().max() + 1e-4 * B)
                    s["bases"][i] = Q = Q * R.diag().sign()
                    s["sums"][i] = S @ B.T @ Q
        level += max(RECENT, 1 / t) * (
            sum((g * u).sum() for g, u in zip(gs, us, strict=True)) - level
        )
        along = sum((g * s["path"]).sum() for g, s in zip(gs, states, strict=True))
        along *= min(1, SPIKE**2 * gg / energy)
        error = max(-1, min(1, along / level - PULL * math.log(gain / prior)))
        length = gain * min(1, t / WARM_UP) * min(1, SPIKE * (energy / gg).sqrt())
        drift += RECENT * (error - drift)
        caution = (1 - CALMING) * caution + RECENT * (along / level < -SPIKE)
        wary = max(0, min(1, caution - 1))
        haste = (
            HASTE * max(0, min(1, along / level / sum(MEMORY**i for i in range(t)))) * (1 - wary)
        )
        gain *= math.exp(RATE * (error + haste - wary * math.log(gain / (WARY * prior))))
        span = 1 + span * (1 - max(wary, RECENT * (drift > DRIFT)))
        paid = (AVERAGING + 1) / (AVERAGING + span)
        for p, u, s in zip(params, us, states, strict=True):
            s["path"], lead = MEMORY * s["path"] + u, s["lead"] - length * u
            p.data += momentum * paid * lead - (1 - momentum) * length * u
            s["lead"] = (1 - paid) * lead
