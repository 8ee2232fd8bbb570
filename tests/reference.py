"""Slow and obvious versions: Algorithm 2 with a dense Jacobian, and the default's step."""

import math

import torch

from nltgcr_torch.rules import whiten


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


def minibatch_steps(model, data, loss, s, initial, beta=0.8):
    """The default on minibatches, as docs/default.md has it, with each side's map in full."""
    params, factor, descent, swings, span = list(model.parameters()), 1.0, 0.0, 0.0, 0.0
    states = [{"moments": [0, 0], "sketches": [0, 0], "pending": 0, "path": 0} for _ in params]
    for p, state in zip(params, states, strict=True):
        state["bases"] = [whiten.random_basis(min(n, s.rank), n) for n in reversed(p.shape)]
    for t, batch in enumerate(data, 1):
        gs, us = torch.autograd.grad(loss(model, batch), params), []
        share = max(s.least_share, (s.averaging + 1) / (s.averaging + t))
        floor = s.floor**2 * torch.cat([g.flatten() for g in gs]).square().mean()
        turns = t <= 2 * s.turn_every or t % s.turn_every == 0
        for g, state in zip(gs, states, strict=True):
            moments, sketches, bases, u = state["moments"], state["sketches"], state["bases"], g
            if g.ndim == 1:
                moments[0] += share * (g * g - moments[0])
                u = g / (moments[0] + floor).sqrt()
            for i in range(2 * (g.ndim == 2)):
                G, U = u.T, bases[i]
                T = U if len(U) == len(G) else torch.cat([U, torch.eye(len(G)) - U.T @ U])
                moments[i] += share * ((T @ G).square().mean(1) - moments[i])
                u = T.T @ (
                    (moments[i] + s.floor * moments[i].sum() / len(G)).rsqrt().diag() @ T @ G
                )
                if turns or t % s.track_every == 0:
                    sketches[i] += share * (U @ G @ G.T - sketches[i])
                if turns:
                    rows = sketches[i] / sketches[i].abs().max() + whiten.SHIFT * U
                    Q, R = torch.linalg.qr(rows.T)
                    bases[i] = (Q * R.diag().sign()).T
                    sketches[i] = bases[i] @ U.T @ sketches[i]
            us.append(u * (g != 0))
        triples = list(zip(gs, us, states, strict=True))
        descent += max(1 - s.memory, 1 / t) * (sum((g * u).sum() for g, u, _ in triples) - descent)
        along, uphill = (sum((g * e[k]).sum() for g, _, e in triples) for k in ("path", "pending"))
        span += 1
        r = min(1, (s.averaging + 1) / (s.averaging + span))
        for p, (_, u, state) in zip(params, triples, strict=True):
            d = -initial * factor * u
            state["path"], pending = s.memory * state["path"] + u, state["pending"] + d
            p.data += (1 - beta) * d + beta * r * pending
            state["pending"] = (1 - r) * pending
        swings = (1 - s.forgiving) * swings + (uphill > descent * initial * max(1, factor))
        span /= 2 if swings > s.swings else 1
        h = max(-1, min(s.rise, along / descent - s.pull * math.log(factor)))
        factor = min(s.ceiling, factor * math.exp(s.speed * h))
