"""The three ways to get Jv."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, close, mse, network, trained, weights

pytestmark = pytest.mark.usefixtures("device")
EXACT = ["forward", "double-backward"]


def cnn(dtype):
    layers = nn.Conv2d(1, 3, 3), nn.BatchNorm2d(3), nn.Tanh(), nn.Dropout(0.3), nn.Flatten()
    model, x = nn.Sequential(*layers, nn.Linear(48, 2)), torch.randn(6, 1, 6, 6, dtype=dtype)
    return model, lambda: model(x)


def lstm(dtype):
    model, x = nn.LSTM(2, 4), torch.randn(5, 3, 2, dtype=dtype)
    return model, lambda: model(x)[0]


def gcn(dtype):
    layers = pytest.importorskip("torch_geometric.nn")
    model = nn.ModuleList([layers.GCNConv(3, 4), layers.GCNConv(4, 2)])
    x, edges = torch.randn(7, 3, dtype=dtype), torch.randint(7, (2, 15))
    return model, lambda: model[1](model[0](x, edges).tanh(), edges)


def attention(dtype):
    model, x = nn.MultiheadAttention(8, 2), torch.randn(5, 3, 8, dtype=dtype)
    return model, lambda: model(x, x, x, need_weights=False)[0]


def run(build, make, jvp, steps, dtype=torch.float64):
    torch.manual_seed(0)
    model, forward = build(dtype)
    start, optimizer = weights(model.to(dtype)), make(model.parameters(), jvp=jvp)
    closure = LossClosure(model, lambda: (forward() - 0.5).square().mean())
    losses = [optimizer.step(closure).item() for _ in range(steps)]
    return weights(model) - start, optimizer.stats, losses, list(model.buffers())


def is_refused(build, jvp, device):
    """CUDA's LSTM has no forward-mode derivative. Where that applies, check the error instead."""
    if (build, jvp, device.type) != (lstm, "forward", "cuda"):
        return False
    with pytest.raises(RuntimeError, match="LSTM.*double-backward"):
        run(build, NLTGCR, jvp, 1)
    return True


@pytest.mark.parametrize("jvp", EXACT)
@pytest.mark.parametrize("build", [cnn, lstm, gcn, attention])
def test_the_back_ends_agree(build, jvp, device):
    if is_refused(build, jvp, device):
        return
    exact, differences = (run(build, NLTGCR.paper, j, 2) for j in (jvp, "finite-difference"))
    assert (exact[0] - differences[0]).norm() < 1e-5 * differences[0].norm()
    assert exact[1].curvature == pytest.approx(differences[1].curvature, rel=1e-5)
    torch.testing.assert_close(exact[3], differences[3], rtol=0, atol=1e-5)


@pytest.mark.parametrize("jvp", ["finite-difference", *EXACT])
@pytest.mark.parametrize("build", [cnn, lstm, gcn, attention])
def test_the_default_trains_with_each_in_float32(build, jvp, device):
    if is_refused(build, jvp, device):
        return
    _, stats, losses, _ = run(build, NLTGCR, jvp, 40, torch.float32)
    assert losses[-1] < losses[0] / 2
    assert stats.update == ("window" if build is cnn else "full-batch")  # it has dropout
    assert (stats.gradients > 1.5 * stats.steps) == (jvp in EXACT or build is cnn)
    assert torch.backends.mkldnn.enabled and torch.backends.cudnn.enabled


@pytest.mark.parametrize("jvp", EXACT)
@pytest.mark.parametrize("criterion", [nn.MSELoss, nn.SmoothL1Loss, nn.CrossEntropyLoss])
def test_they_agree_on_torchs_losses(criterion, jvp):
    def curvature(jvp):
        model, (x, y) = network(), batches(1)[0]
        optimizer = NLTGCR.paper(model.parameters(), jvp=jvp)
        optimizer.step(LossClosure(model, lambda: criterion()(model(x), y.softmax(1))))
        return optimizer.stats.curvature

    assert 0 != curvature(jvp) == pytest.approx(curvature("finite-difference"), rel=1e-5)


@pytest.mark.parametrize("jvp", EXACT)
def test_an_exact_back_end_asks_for_a_loss_closure(make, jvp):
    with pytest.raises(TypeError, match="LossClosure.*finite-difference"):
        trained(make, batches(1), jvp=jvp)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_changes_nothing(make, reentrant):
    def loss(model, batch):
        return mse(lambda x: checkpoint(model[1:], model[0](x), use_reentrant=reentrant), batch)

    data = batches(10)
    close(trained(make, data, loss=loss), trained(make, data), 0)


def test_a_compiled_model_takes_the_same_steps(make):
    data, models = batches(10), [network(torch.float64, nn.BatchNorm1d(8)) for _ in range(2)]
    trained(make, data, models[0], torch.compile(mse, backend="aot_eager", fullgraph=True))
    close(models[0], trained(make, data, models[1]))
    assert models[0][1].num_batches_tracked == 10


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.twice = 2 * x.detach()
        return x * x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return ctx.twice * gradient


AWKWARD = {
    "compiled": lambda model, x: torch.compile(lambda z: model(z).square(), backend="aot_eager")(x),
    "reentrant": lambda m, x: checkpoint(m[1:], m[0](x), use_reentrant=True).square(),
    "checkpointed": lambda m, x: checkpoint(m[1:], m[0](x), use_reentrant=False).square(),
    "once differentiable": lambda model, x: Square.apply(model(x)),
}


@pytest.mark.parametrize("jvp", EXACT)
@pytest.mark.parametrize("name", AWKWARD)
def test_an_exact_product_is_right_or_names_the_way_out(name, jvp):
    def step(model, jvp, forward):
        closure = LossClosure(model, lambda: forward(model, batches(1)[0][0]).mean())
        NLTGCR.paper(model.parameters(), jvp=jvp).step(closure)
        return model

    model = network()
    try:
        step(model, jvp, AWKWARD[name])
    except RuntimeError as error:
        assert "jvp='finite-difference' works" in str(error)
        close(model, network(), 0)
    else:
        close(model, step(network(), jvp, lambda m, x: m(x).square()), 1e-12)


@pytest.mark.parametrize("jvp", EXACT)
@pytest.mark.parametrize("build", [cnn, lstm])
def test_an_exact_product_turns_cudnn_off_only_for_an_rnn(build, jvp):
    """Without it, a convolution on CUDA drops channels_last, and dropout draws another mask."""
    model, forward = build(torch.float32)
    seen = []
    closure = LossClosure(
        model, lambda: seen.append(torch.backends.cudnn.enabled) or forward().mean()
    )
    if not (jvp == "forward" and build is lstm and weights(model).is_cuda):
        NLTGCR(model.parameters(), jvp=jvp).step(closure)
        assert seen[0] and seen[-1] == (build is cnn)


@pytest.mark.parametrize("twice", [NLTGCR.paper, partial(NLTGCR, adam_lr=1e-6)])
def test_a_loss_that_differentiates_its_inputs(twice):
    def run(jvp):
        def loss():
            x = batches(1)[0][0].clone().requires_grad_()
            (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
            return (slope - 1).square().mean()

        model = network()
        optimizer = twice(model.parameters(), jvp=jvp)
        optimizer.step(LossClosure(model, loss))
        return optimizer.stats.curvature

    assert run("finite-difference") == pytest.approx(run("double-backward"), rel=1e-3)
    assert run("double-backward") != 0


@pytest.mark.parametrize("norm", [nn.LayerNorm, nn.BatchNorm1d, partial(nn.GroupNorm, 2)])
def test_a_forward_product_runs_under_autocast_with_a_normalisation(norm, device):
    def curvature(in_bfloat16):
        model, (batch,) = network(torch.float32, norm(8)), batches(1, torch.float32)
        autocast = torch.autocast(device.type, torch.bfloat16, enabled=in_bfloat16)
        optimizer = NLTGCR(model.parameters(), jvp="forward")
        optimizer.step(LossClosure(model, autocast(lambda: mse(model, batch))))
        return optimizer.stats.curvature

    assert curvature(in_bfloat16=True) == pytest.approx(curvature(in_bfloat16=False), rel=0.1)


def test_under_autocast_the_exact_products_of_attention_agree(device):
    def curvature(jvp):
        torch.manual_seed(0)
        model = network(torch.float32, nn.TransformerEncoderLayer(8, 2, 8, dropout=0.0))
        (batch,) = batches(1, torch.float32)
        autocast = torch.autocast(device.type, torch.bfloat16)
        optimizer = NLTGCR(model.parameters(), jvp=jvp)
        optimizer.step(LossClosure(model, autocast(lambda: mse(model, batch))))
        return optimizer.stats.curvature

    assert curvature("forward") == pytest.approx(curvature("double-backward"), rel=0.1)
