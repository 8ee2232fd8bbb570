"""Kipf and Welling's two-layer GCN on Cora, with dropout on the hidden layer."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch_geometric.nn import GCNConv

from ..data.graphs import cora
from ..data.source import DataSource
from ..task import Batch, Metrics, Task, digest

PENALTY = 5e-4  # their L2 term on the first layer; in the loss, so that every optimizer has it


class GCN(nn.Module):
    def __init__(self, features: int, classes: int) -> None:
        super().__init__()
        self.first = GCNConv(features, 16, cached=True)
        self.second = GCNConv(16, classes, cached=True)

    def forward(self, x: Tensor, edges: Tensor) -> Tensor:
        return self.second(F.dropout(self.first(x, edges).relu(), 0.5, self.training), edges)


def build(data: DataSource, device: torch.device) -> Task:
    graph = cora(data).to(device)
    masks = {"train": graph.train_mask, "validation": graph.val_mask, "test": graph.test_mask}
    nodes = {part: mask.nonzero().squeeze(1) for part, mask in masks.items()}

    def predict(model: nn.Module, part: str) -> tuple[Tensor, Tensor]:
        return model(graph.x, graph.edge_index)[nodes[part]].float(), graph.y[nodes[part]]

    def loss(model: nn.Module, batch: Batch) -> Tensor:
        (weight,) = model.get_submodule("first.lin").parameters()
        penalty = weight.square().sum()
        return F.cross_entropy(*predict(model, "train")) + PENALTY / 2 * penalty

    @torch.no_grad()
    def evaluate(model: nn.Module, part: str) -> Metrics:
        logits, labels = predict(model, part)
        accuracy = (logits.argmax(1) == labels).float().mean()
        return {"loss": F.cross_entropy(logits, labels).item(), "accuracy": accuracy.item()}

    def model() -> nn.Module:
        return GCN(graph.num_features, int(graph.y.max()) + 1)

    return Task(
        model,
        lambda generator: itertools.repeat(()),
        loss,
        evaluate,
        full_batch=False,  # dropout makes each gradient noisy
        data="Cora",
        data_digest=digest(graph.x, graph.y, graph.edge_index.T),
    )
