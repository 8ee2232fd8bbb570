"""PPO on Gymnasium's CartPole. The loss that is judged is the count of falls in 1,000 moves."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical
from torch.nn import functional as F

from ..data.source import DataSource
from ..task import Batch, Metrics, Task, mlp

CARTS, MOVES, EPOCHS = 16, 32, 4
DISCOUNT, TRACE, CLIP = 0.98, 0.9, 0.2
TRIAL_CARTS, TRIAL_MOVES = 32, 200


class Agent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.actor, self.critic = (mlp(4, 64, 64, n, activation=nn.Tanh) for n in (2, 1))


class Carts:
    """Environments side by side, with random numbers of their own."""

    def __init__(self, count: int, seed: int, device: torch.device) -> None:
        import gymnasium

        self.environments: Any = gymnasium.make_vec("CartPole-v1", count)
        self.device, self.generator = device, torch.Generator().manual_seed(seed)
        self.state = torch.tensor(self.environments.reset(seed=seed)[0], device=device)

    @torch.no_grad()
    def play(self, agent: Any, moves: int) -> list[Tensor]:
        """States, actions and falls, each for every move and cart."""
        record = []
        for _ in range(moves):
            right = agent.actor(self.state).float().softmax(1)[:, 1].cpu()
            action = (torch.rand(len(right), generator=self.generator) < right).long()
            state, _, fell, _, _ = self.environments.step(action.numpy())
            record.append((self.state, action, torch.tensor(fell).float()))
            self.state = torch.tensor(state, device=self.device)
        return [torch.stack(column).to(self.device) for column in zip(*record, strict=True)]


@torch.no_grad()
def experience(agent: Any, carts: Carts) -> list[Tensor]:
    """States, actions, their log-probabilities, advantages (GAE) and returns."""
    states, actions, falls = carts.play(agent, MOVES)
    values = agent.critic(torch.cat([*states, carts.state])).view(MOVES + 1, CARTS)
    advantages = torch.zeros_like(values)
    for t in reversed(range(MOVES)):
        future = values[t + 1] + TRACE * advantages[t + 1]
        advantages[t] = 1 + DISCOUNT * (1 - falls[t]) * future - values[t]
    states, actions = states.flatten(0, 1), actions.flatten()
    odds = Categorical(logits=agent.actor(states), validate_args=False).log_prob(actions)
    return [states, actions, odds, advantages[:-1].flatten(), (advantages + values)[:-1].flatten()]


def loss(agent: Any, batch: Batch) -> Tensor:
    states, actions, odds, advantages, returns = batch
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    policy = Categorical(logits=agent.actor(states).float(), validate_args=False)
    ratio = (policy.log_prob(actions) - odds).exp()
    gain = torch.minimum(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
    return F.mse_loss(agent.critic(states).float().squeeze(1), returns) / 2 - gain.mean()


def build(data: DataSource, device: torch.device, batch_size: int = 64) -> Task:
    def collect(agent: nn.Module, seed: int) -> Iterator[Batch]:
        carts = Carts(CARTS, seed, device)
        while True:
            columns = experience(agent, carts)
            for _ in range(EPOCHS):
                order = torch.randperm(CARTS * MOVES, generator=carts.generator)
                for rows in order.split(batch_size):
                    yield tuple(column[rows] for column in columns)

    def evaluate(agent: nn.Module, part: str) -> Metrics:
        carts = Carts(TRIAL_CARTS, 1000 + (part == "test"), device)
        falls = carts.play(agent, TRIAL_MOVES)[2]
        return {"loss": 1000 * (falls.sum().item() + TRIAL_CARTS) / falls.numel()}  # ends count

    steps = EPOCHS * max(1, CARTS * MOVES // batch_size)
    return Task(Agent, lambda _: iter(()), loss, evaluate, False, "CartPole", steps, collect)
