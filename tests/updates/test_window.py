"""The steps that the window update takes."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import batches, identical, linear, mse, network, train, weights
from tests.reference import spd

pytestmark = pytest.mark.usefixtures("device")
BACK_ENDS = ["finite-difference", "forward", "double-backward"]


def fit(model, optimizer, data, loss=mse):
    """The README's loop."""
    return [optimizer.step(LossClosure(model, partial(loss, model, each))).item() for each in data]


def fitted(data, model=None, loss=mse, **options):
    model = network() if model is None else model
    fit(model, optimizer := NLTGCR(model.parameters(), **options), data, loss)
    assert optimizer.stats.update == "window"
    return model


@pytest.mark.parametrize("m", [2, 4])
@pytest.mark.parametrize("jvp", BACK_ENDS)
def test_on_a_quadratic_the_stored_directions_are_conjugate(jvp, m):
    """The batches differ in their centres, and share the Hessian A."""
    A = spd(40, condition=10)
    model = nn.ParameterList([torch.randn(8, 5, dtype=torch.float64)])
    optimizer = NLTGCR(model.parameters(), m=m, jvp=jvp, full_batch=False)

    def loss(model, centre):
        error = model[0].flatten() - centre
        return error @ A @ error / 2

    full_windows = 0
    for centre in 3 * torch.randn(30, 40, dtype=torch.float64):
        fit(model, optimizer, [centre], loss)
        entry = optimizer.state[model[0]]
        P, V = (torch.stack([entry[f"{side}{i}"].flatten() for i in range(m)]) for side in "pv")
        is_stored = P.any(1)
        torch.testing.assert_close(V, P @ A)
        torch.testing.assert_close(P @ A @ P.T, is_stored.double().diag())
        full_windows += is_stored.all()
    assert full_windows > 10


@pytest.mark.parametrize("m", [1, 4])
@pytest.mark.parametrize("jvp", BACK_ENDS)
def test_it_trains_untuned_and_counts_every_evaluation(jvp, m, recwarn):
    model, calls = network(torch.float32), []
    optimizer = NLTGCR(model.parameters(), m=m, jvp=jvp)
    assert optimizer.stats.update == "none"
    data = batches(150, torch.float32)
    losses = fit(model, optimizer, data, lambda *given: calls.append(None) or mse(*given))
    assert losses[-1] < losses[0] / 100
    assert not [each for each in recwarn if "NLTGCR" in str(each.message)]
    stats = optimizer.stats
    assert stats.update == "window" and stats.steps == 150
    assert stats.gradients == len(calls) == 2 * 150 + 1  # one more tests that the closure repeats


@pytest.mark.parametrize("jvp", BACK_ENDS)
def test_the_reported_curvature_is_the_hessians(jvp):
    model = nn.ParameterList([torch.randn(6, 5, dtype=torch.float64)])
    optimizer = NLTGCR(model.parameters(), jvp=jvp)
    for curvature in (3.0, 0.5, -2.0):
        centre = torch.randn_like(model[0])
        fit(model, optimizer, [curvature], lambda m, c, x=centre: c / 2 * (m[0] - x).square().sum())
        assert optimizer.stats.curvature == pytest.approx(curvature)


@pytest.mark.parametrize("jvp", BACK_ENDS[1:])
def test_an_exact_product_is_the_limit_of_a_short_difference_through_dropout_and_batch_norm(jvp):
    def curvature(**options):
        model = network(torch.float64, nn.BatchNorm1d(8), nn.Dropout(0.3))
        fit(model, optimizer := NLTGCR(model.parameters(), adam_lr=1e-8, **options), batches(1))
        assert model[1].num_batches_tracked == 1
        return optimizer.stats.curvature

    assert 0 != curvature(jvp=jvp) == pytest.approx(curvature(), rel=1e-5)


@pytest.mark.parametrize(
    "option",
    [
        {"m": 3},
        {"jvp": "forward"},
        {"momentum": 0.5},
        {"lr": 0.5},
        {"weight_decay": 1.0},
        {"max_grad_norm": 0.1},
        {"max_step_size": 0.01},
        {"adam_lr": 0.003},
        {"preconditioner": "diagonal"},
        {"adapt": False},
        {"maximize": True},
        {"weight_decay": 0.1, "decoupled_weight_decay": False},
    ],
    ids=str,
)
def test_each_option_acts(option, recwarn):
    data = batches(30)
    assert (weights(fitted(data, **option)) - weights(fitted(data))).abs().max() > 1e-3
    assert not [each for each in recwarn if "NLTGCR" in str(each.message)]


def test_a_cap_holds_for_its_group_and_does_not_slow_the_other():
    model = nn.ParameterList([torch.zeros(500), torch.zeros(500)])
    groups = [{"params": [model[0]]}, {"params": [model[1]], "max_step_size": 0.002, "lr": 0.5}]
    optimizer = NLTGCR(groups, adam_lr=0.01, momentum=0.0, full_batch=False)

    def loss(model, centre):
        return (torch.stack(list(model)) - centre).square().mean()

    for centre in 100 + torch.randn(60, 2, 500):
        before = weights(model)
        fit(model, optimizer, [centre], loss)
        free, capped = (weights(model) - before).view(2, -1).square().mean(1).sqrt().tolist()
        assert capped < 0.00101
    assert capped == pytest.approx(0.001, rel=0.1) and free > 0.27
    assert optimizer.step_sizes() == pytest.approx([0.3, 0.001])


def test_adapt_false_fixes_the_step_size_and_keeps_the_window():
    model, sizes = network(), set()
    optimizer = NLTGCR(model.parameters(), adapt=False)
    for batch in batches(20):
        fit(model, optimizer, [batch])
        sizes.add(optimizer.stats.step_size)
    assert len(sizes) == 1 and optimizer.stats.update == "window"
    assert optimizer.state[model[0].weight]["p0"].any()


def test_a_cut_of_lr_shortens_the_step_in_proportion():
    def last_step(lr):
        model, data = network(), batches(21)
        fit(model, optimizer := NLTGCR(model.parameters()), data[:20])
        before, optimizer.param_groups[0]["lr"] = weights(model), lr
        fit(model, optimizer, data[20:])
        return weights(model) - before

    torch.testing.assert_close(last_step(0.1), last_step(1.0) / 10)


def test_a_batch_of_outliers_cannot_undo_a_fit():
    model, data = network(), batches(230)
    optimizer = NLTGCR(model.parameters(), max_grad_norm=1.0)
    first = fit(model, optimizer, data[:200])[0]
    fit(model, optimizer, [(data[0][0], 1e4 * data[0][1])])
    assert max(fit(model, optimizer, data[200:])) < first / 30


def test_a_fitted_classifier_stays_fitted_under_autocast(device):
    """Its directions become so short that their differences are mostly rounding."""
    x = torch.randn(256, 16)
    y = (x @ torch.randn(16, 4)).argmax(1)
    model = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 4))

    @torch.autocast(device.type, torch.bfloat16)
    def loss(model, rows):
        return F.cross_entropy(model(x[rows]), y[rows])

    losses = fit(model, NLTGCR(model.parameters()), torch.randint(256, (700, 32)), loss)
    assert max(losses[400:]) < losses[0] / 10


def test_a_product_that_rounding_swallows_gives_a_step_of_the_resting_size():
    model = nn.ParameterList([torch.full((4,), 100.0)])
    optimizer = NLTGCR(model.parameters(), adam_lr=0.01)

    def loss(model, _):
        rounded = model[0] + (model[0].bfloat16().float() - model[0]).detach()
        return (rounded - 99).square().sum()

    fit(model, optimizer, [None], loss)
    assert optimizer.stats.lost_probes == 1
    assert model[0].tolist() == pytest.approx([99.99] * 4, abs=1e-4)


def test_bfloat16_weights_move_even_if_each_difference_is_rounded_away():
    model = nn.ParameterList([torch.ones(64, dtype=torch.bfloat16)])  # neighbours are 0.004 away
    optimizer = NLTGCR(model.parameters(), adam_lr=1e-3, adapt=False)
    fit(model, optimizer, range(100), lambda m, _: m[0].float().square().sum())
    assert 0.5 < model[0].min() <= model[0].max() < 0.96


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("clip", [nn.utils.clip_grad_norm_, nn.utils.clip_grad_value_])
def test_a_closure_that_clips_trains_and_keeps_the_window(clip):
    def closure(batch):
        loss = LossClosure(model, partial(mse, model, batch))()
        clip(model.parameters(), 1e-3)
        return loss

    model = network(torch.float32, nn.Linear(8, 8))
    optimizer = NLTGCR(model.parameters(), window=True)
    losses = [optimizer.step(partial(closure, b)).item() for b in batches(300, torch.float32)]
    assert optimizer.stats.update == "window" and max(losses[200:]) < losses[0] / 30


def test_a_loop_can_change_between_the_updates_without_a_jump():
    def peak(is_window):
        model, data = network(), batches(260)
        everything = [torch.cat(column) for column in zip(*data, strict=True)]
        optimizer, losses = NLTGCR(model.parameters()), []
        for step, batch in enumerate(data):
            (fit if is_window(step) else partial(train, plain=True))(model, optimizer, [batch])
            assert optimizer.stats.update == ("window" if is_window(step) else "one-gradient")
            losses.append(mse(model, everything).item())
        return max(losses[200:])

    without_a_change = max(peak(lambda step: True), peak(lambda step: False))
    assert peak(lambda step: step < 200) < 1.5 * without_a_change
    assert peak(lambda step: step >= 200) < 1.5 * without_a_change
    assert peak(lambda step: step % 2) < 2 * without_a_change


def test_a_full_batch_gets_the_full_batch_update_on_one_gradient():
    model = network()
    optimizer = NLTGCR(model.parameters())
    losses = fit(model, optimizer, batches(100, full=True))
    assert optimizer.stats.update == "full-batch" and losses[-1] < losses[0] / 1000
    assert optimizer.stats.gradients == 100 + 3  # for the two steps before it was found


def test_m_can_change_in_mid_run():
    model, data = linear(), batches(100)
    fit(model, optimizer := NLTGCR(model.parameters()), data[:10])
    optimizer.param_groups[0]["m"] = 3
    assert fit(model, optimizer, data[10:])[-1] < 1e-3
    assert optimizer.state[model.weight].keys() >= {"p2", "v2", "a2"}


def test_any_closure_takes_the_same_steps_once_the_window_is_asked_for():
    model, data = network(), batches(20)
    train(model, NLTGCR(model.parameters(), window=True), data)
    identical(weights(model), weights(fitted(data)))
