"""Telling a full batch from repeated minibatches, and keeping the full-batch update safe."""

import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from benchmarks.memory import torch_bytes
from nltgcr_torch import NLTGCR
from nltgcr_torch.updates.full_batch import detection
from tests.helpers import batches, closure_of, identical, linear, mse, network, train, weights


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("full", [False, True])
def test_a_stated_kind_of_batch_is_believed(stated, full):
    model = network()
    optimizer = NLTGCR(model.parameters(), full_batch=stated)
    for batch in batches(50, full=full):
        train(model, optimizer, [batch], plain=True)
        assert optimizer.stats.full_batch is stated


def test_full_batch_needs_a_step_size_that_adapts():
    with pytest.raises(ValueError, match="adapt=False.*full_batch=True"):
        NLTGCR(network().parameters(), full_batch=True, adapt=False)


@pytest.mark.parametrize("repeats", [2, 4, 8])
def test_repeated_minibatches_train_about_as_well_as_with_adam(repeats):
    def error(make, seed):
        torch.manual_seed(seed)
        model = nn.Sequential(nn.Linear(6, 24), nn.Tanh(), nn.Linear(24, 1))
        optimizer = make(model.parameters())
        for x in torch.randn(480 // repeats, 32, 6):
            y = x[:, :3].tanh().sum(1, keepdim=True) + 0.3 * torch.randn(32, 1)
            train(model, optimizer, [(x, y)] * repeats, plain=True)
        assert make is not NLTGCR or not optimizer.stats.full_batch
        x = torch.randn(2000, 6)
        return mse(model, (x, x[:, :3].tanh().sum(1, keepdim=True))).item()

    ours = sum(error(NLTGCR, seed) for seed in range(3))
    adams = sum(error(lambda params: torch.optim.Adam(params, 1e-2), seed) for seed in range(3))
    assert ours < 1.5 * adams


def test_a_batch_that_is_renewed_now_and_then_stays_full():
    model = network()
    optimizer = NLTGCR(model.parameters())
    for batch in batches(3):
        train(model, optimizer, [batch] * 130, plain=True)
        assert optimizer.stats.full_batch


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("batch_size", [24, None])
def test_a_classifier_that_has_fitted_its_data_stays_fitted(batch_size, seed):
    torch.manual_seed(seed)
    x = torch.randn(48, 6)
    labels = (x[:, :3].prod(1) > 0).long()
    model = nn.Sequential(nn.Linear(6, 40), nn.ReLU(), nn.Linear(40, 2))
    rows = [slice(None)] * 400 if batch_size is None else torch.randint(48, (700, batch_size))
    losses = train(
        model,
        NLTGCR(model.parameters()),
        [(x[chosen], labels[chosen]) for chosen in rows],
        lambda model, batch: F.cross_entropy(model(batch[0]), batch[1]),
        plain=True,
    )
    assert max(losses[250:]) < 0.05


def test_eval_shows_the_last_accepted_point_and_train_the_trial_again():
    model = network()
    optimizer = NLTGCR(model.parameters(), full_batch=True)
    (batch,) = batches(1)
    seen = []
    for _ in range(40):
        seen += train(model, optimizer, [batch])
        trial = weights(model)
        optimizer.eval()
        assert mse(model, batch).item() in seen
        optimizer.train()
        identical(weights(model), trial)


CLIPS = {"norm": nn.utils.clip_grad_norm_, "value": nn.utils.clip_grad_value_}


def clipped_losses(model, optimizer, data, clip):
    losses = []
    for batch in data:
        losses.append(closure_of(optimizer, partial(mse, model, batch))().item())
        CLIPS[clip](model.parameters(), 0.5)
        optimizer.step()
    return losses


@pytest.mark.filterwarnings("ignore:NLTGCR's full-batch update found")
@pytest.mark.parametrize("clip", CLIPS)
@pytest.mark.parametrize(("repeats", "stated"), [(200, None), (200, True), (10, None)])
def test_clipped_gradients_fit_a_distant_target_without_a_loss_value(repeats, stated, clip):
    model = linear()
    data = [(x, 6 * y) for x, y in batches(200 // repeats) for _ in range(repeats)]
    losses = clipped_losses(model, NLTGCR(model.parameters(), full_batch=stated), data, clip)
    assert max(losses) < 3 * losses[0]
    # Repeated batches hold the step size at rest, so they get less far.
    assert losses[-1] < losses[0] / (100 if repeats == 200 else 5)


def test_fresh_batches_whose_clipped_gradients_are_alike_are_not_taken_for_one():
    model = linear()
    optimizer = NLTGCR(model.parameters())
    for x, y in batches(50, size=256):
        clipped_losses(model, optimizer, [(x / 10, y + 100)], "norm")
        assert not optimizer.stats.full_batch


@pytest.mark.filterwarnings("ignore:NLTGCR's full-batch update found")
@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_a_loss_with_a_kink_stays_fitted(quantile, plain):
    def pinball(model, batch):
        error = batch[1] - model(batch[0])
        return torch.maximum(quantile * error, (quantile - 1) * error).mean()

    model = network()
    data = batches(300, full=True, size=64)
    losses = train(model, NLTGCR(model.parameters()), data, pinball, plain)
    assert max(losses[150:]) < losses[0] / 4


def walk(f, x, steps, plain):
    """The iterates on a full batch."""
    optimizer, points = NLTGCR([x.requires_grad_()]), []
    for _ in range(steps):
        closure = closure_of(optimizer, lambda: f(x))
        (closure(), optimizer.step()) if plain else optimizer.step(closure)
        points.append(x.detach().clone())
    return torch.stack(points)


def test_a_full_batch_takes_back_a_step_over_a_ridge_that_only_the_loss_shows():
    def f(x):
        return (2 - x / 100 + 5 * torch.sigmoid(3000 * (x - 1))).sum()

    closed, plain = (walk(f, torch.zeros(1).double(), 60, plain)[-1] for plain in (False, True))
    assert 0.9 < closed < 1 < plain


def test_a_full_batch_takes_back_a_step_into_a_wall():
    """Secant steps alone would run into it again and again."""
    x = walk(lambda x: (30 * (x - 0.3)).exp().sum() - x.sum(), torch.zeros(1).double(), 22, True)
    assert x[-5:].flatten().tolist() == pytest.approx([0.3 - math.log(30) / 30] * 5, abs=0.005)


def test_a_full_batch_that_goes_well_is_still_checked_now_and_then():
    curvatures, mixing = torch.logspace(0, -4, 300), nn.init.orthogonal_(torch.empty(300, 300))
    x = walk(lambda x: (mixing @ x - 1).square() @ curvatures, torch.zeros(300), 260, True)
    pauses = (x[111:] == x[110:-1]).all(1).sum()
    assert 1 <= pauses <= 3


def test_a_low_lr_shortens_the_steps_on_a_flat_slope_only_once():
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = NLTGCR([x], lr=0.1, full_batch=True)
    lengths = []
    for _ in range(12):
        before = x.detach().clone()
        optimizer.step(closure_of(optimizer, lambda: (x - 100).abs().sum()))
        lengths.append((x.detach() - before).abs().mean().item())
    moves = [length for length in lengths if length > 0]  # a check leaves the weights still
    assert moves[1] == pytest.approx(2 * moves[0])
    assert max(moves) <= 0.1 + 1e-9


@pytest.mark.filterwarnings("ignore:NLTGCR's full-batch update found")
@pytest.mark.parametrize("seed", range(6))
def test_bfloat16_weights_learn_again_after_an_lr_too_low_for_them(seed):
    torch.manual_seed(seed)
    layers = [nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 2)]
    model = nn.Sequential(*layers).bfloat16()
    optimizer = NLTGCR(model.parameters(), full_batch=True)
    for lr, steps in [(1, 1), (1e-3, 60), (1, 20)]:
        optimizer.param_groups[0]["lr"] = lr
        losses = train(model, optimizer, batches(steps, torch.bfloat16, full=True))
    assert min(losses) < losses[0] / 20


def test_a_length_earned_along_a_flat_valley_is_not_used_across_it():
    """With no curvature to go by, a step may promise four times the gain of the last."""
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = NLTGCR([x], full_batch=True)

    def step(slope):
        before = x.detach().clone()
        optimizer.step(closure_of(optimizer, lambda: -x[0] - slope * x[1]))
        return x.detach() - before

    along = [step(slope=0) for _ in range(3)][-1]
    across = step(slope=9)
    assert across[0] + 9 * across[1] == pytest.approx(4 * along[0].item())


@pytest.mark.parametrize("seed", range(4))
def test_the_long_steps_on_a_smooth_lstm_are_not_taken_for_kinks(seed):
    torch.manual_seed(seed)
    series = (torch.arange(24) / 24 + 0.15 * torch.randn(24)).unfold(0, 5, 1)
    model = nn.ModuleList([nn.LSTM(1, 2, batch_first=True), nn.Linear(2, 1)])
    optimizer = NLTGCR(model.parameters())

    def loss(model, rows):
        return F.mse_loss(model[1](model[0](rows[:, :4, None])[0][:, -1]), rows[:, 4:])

    train(model, optimizer, [series] * 150, loss, plain=True)
    assert optimizer.stats.full_batch


def test_a_loss_with_kinks_hands_over_once_with_one_warning():
    model = network()
    optimizer = NLTGCR(model.parameters())
    with pytest.warns(UserWarning, match="do not fit a quadratic model.*max_grad_norm") as caught:
        data = batches(600, full=True)
        train(model, optimizer, data, lambda m, b: (m(b[0]) - b[1]).abs().mean(), plain=True)
    assert len(caught) == 1 and optimizer.stats.update == "one-gradient"


@pytest.mark.parametrize("window", [False, True])
def test_after_repeated_batches_the_step_size_stays_at_rest(window):
    model = linear()
    optimizer = NLTGCR(model.parameters(), window=window)
    train(model, optimizer, [(x, 30 * y) for x, y in batches(12) for _ in range(6)])
    assert optimizer.stats.update == ("window" if window else "one-gradient")
    assert optimizer.stats.step_size <= optimizer.state[model.weight]["resting_step_size"] * 1.001


def test_looking_for_a_full_batch_copies_no_large_gradient(monkeypatch):
    def first_step():
        torch.manual_seed(0)
        params = [torch.zeros(shape, dtype=torch.float64) for shape in ((7, 5), (300, 200), (9,))]
        for param in params:
            param.grad = torch.randn_like(param)
        optimizer = NLTGCR(params)
        optimizer.step()
        gradient = optimizer._stepper.cache.buckets.gather_gradient()
        peak, _ = torch_bytes(lambda: detection._fingerprint(gradient))
        return detection._fingerprint(gradient), peak / params[1].nbytes

    fingerprint, peak = first_step()
    monkeypatch.setattr(detection, "MAX_JOINED", 10**9)
    plain, plain_peak = first_step()
    assert fingerprint == pytest.approx(plain) and peak < 0.1 and plain_peak > 1
