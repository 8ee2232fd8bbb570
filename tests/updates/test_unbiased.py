"""A batch counts by the size of its gradient. AdamW shows where each run must end."""

import pytest
import torch
from torch.nn import functional as F

from tests.loops import build, mlp, step

every_update = pytest.mark.parametrize("kind", ["adamw", "one-gradient", "window"])


@every_update
def test_a_rare_class_is_predicted_at_its_rate(kind):
    def data(count):  # 1.3% are positive
        x = torch.randn(count, 8)
        return x, torch.bernoulli(torch.sigmoid(1.2 * x[:, :1] - 5))

    model = mlp(8, 32, 1)
    optimizer = build(kind, model, adamw_lr=3e-3)
    for _ in range(600):
        x, y = data(32)
        step(optimizer, model, F.binary_cross_entropy_with_logits, x, y)
    x, y = data(50_000)
    assert 0.5 < model(x).sigmoid().mean() / y.mean() < 2


@every_update
def test_a_rare_reward_is_worth_its_mean(kind):
    """One action pays 0.1 each time, and the other 10 once in 25 times, which is better.

    With the bonus for entropy, the best policy takes the second with the probability σ(0.3 / 0.2).
    """
    policy, chosen = mlp(2, 8, 2), []
    optimizer = build(kind, policy, adamw_lr=3e-3)

    def policy_gradient(logits, _):
        actions = torch.distributions.Categorical(logits=logits)
        taken = actions.sample()
        rewards = torch.where(taken == 0, 0.1, 10.0 * (torch.rand(len(taken)) < 0.04))
        return -(actions.log_prob(taken) * rewards + 0.2 * actions.entropy()).mean()

    for states in torch.randn(700, 16, 2):
        step(optimizer, policy, policy_gradient, states, None)
        chosen.append(policy(states).softmax(1)[:, 1].mean().item())
    assert sum(chosen[400:]) / 300 == pytest.approx(0.82, abs=0.08)


@every_update
def test_the_weight_of_a_batchs_loss_counts(kind):
    """Two sources' targets differ by 1, and the second has a tenth of the weight."""
    model, held_out = mlp(4, 16, 1), torch.randn(500, 4)
    optimizer = build(kind, model, adamw_lr=3e-3)
    offsets = []
    for x in torch.randn(500, 32, 4):
        shift, weight = (0.0, 1.0) if torch.rand(()) < 0.5 else (1.0, 0.1)
        step(optimizer, model, lambda out, y, w=weight: w * F.mse_loss(out, y), x, x[:, :1] + shift)
        offsets.append((model(held_out) - held_out[:, :1]).mean().item())
    assert sum(offsets[300:]) / 200 == pytest.approx(0.1 / 1.1, abs=0.06)
