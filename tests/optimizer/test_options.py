import re

import pytest
import torch

import nltgcr_torch
from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import network

SHARED = [
    ("lr", -1), ("lr", float("nan")), ("lr", "1"), ("m", 0), ("m", 1.5), ("m", True), ("m", None),
    ("momentum", 1), ("momentum", -0.1), ("weight_decay", -1), ("max_grad_norm", 0),
    ("jvp", "exact"), ("decoupled_weight_decay", None),
]  # fmt: skip


@pytest.mark.parametrize(("name", "value"), SHARED)
def test_bad_values_are_named_with_a_remedy(make, name, value):
    message = re.escape(f"{name}={value!r}. Pass ")
    with pytest.raises(ValueError, match=message):
        make(network().parameters(), **{name: value})
    with pytest.raises(ValueError, match=message):
        make([{"params": network().parameters(), name: value}])


@pytest.mark.parametrize(
    ("build", "name", "value"),
    [
        (NLTGCR, "preconditioner", "soap"),
        (NLTGCR, "window", "always"),
        (NLTGCR.paper, "eta", 1.5),
        (NLTGCR.paper, "restart_every", 0),
        (NLTGCR.paper, "line_search", "wolfe"),
        (NLTGCR.paper, "normalize", None),
    ],
)
def test_bad_values_of_one_method(build, name, value):
    with pytest.raises(ValueError, match=f"{name}={value!r}"):
        build(network().parameters(), **{name: value})


def test_a_global_option_cannot_differ_and_the_optimizer_stays_whole(make):
    model = network()
    optimizer = make(model[0].parameters())
    with pytest.raises(ValueError, match="m=2.*all groups"):
        optimizer.add_param_group({"params": model[2].parameters(), "m": 2})
    assert len(optimizer.param_groups) == 1


def test_sparse_parameters_are_refused_at_construction(make):
    with pytest.raises(ValueError, match="sparse_coo.*dense"):
        make([torch.eye(3).to_sparse().requires_grad_()])


def test_a_loss_closure_needs_a_model_and_a_function():
    with pytest.raises(TypeError, match="loss=Tensor"):
        LossClosure(network(), torch.ones(()))


def test_the_released_names_stay():
    names = ["NLTGCR", "LossClosure", "Result", "Stats", "Status", "fixed_point", "minimize"]
    assert {*names, "root", "tgcr"} <= set(nltgcr_torch.__all__) <= set(dir(nltgcr_torch))
