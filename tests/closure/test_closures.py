"""What closures do, and what a probe must not leave behind."""

import random
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from nltgcr_torch import NLTGCR, LossClosure
from tests.helpers import (
    CALLS,
    MAKERS,
    batches,
    close,
    closure_of,
    failing,
    identical,
    linear,
    mse,
    network,
    snapshot,
    train,
    trained,
    weights,
)

pytestmark = pytest.mark.usefixtures("device")


@pytest.mark.parametrize("make", [NLTGCR.paper, partial(NLTGCR, jvp="forward")])
def test_what_needs_a_closure_shows_a_working_one(make):
    with pytest.raises(TypeError, match=r"(?s)def closure\(\).*loss.backward\(\)"):
        make(network().parameters()).step()


def test_a_closure_need_not_zero(make):
    model, data = network(), batches(12)
    optimizer = make(model.parameters())
    for batch in data:
        optimizer.zero_grad(set_to_none=False)
        optimizer.step(lambda batch=batch: mse(model, batch).backward())
    close(model, trained(make, data), 0)


def test_earlier_gradients_count_once(make):
    def tilt(model):
        return 0.01 * sum(p.sum() for p in model.parameters())

    model, data = network(), batches(3)
    optimizer = make(model.parameters())
    for batch in data:
        optimizer.zero_grad()
        tilt(model).backward()
        optimizer.step(lambda batch=batch: mse(model, batch).backward())
    close(model, trained(make, data, loss=lambda m, b: mse(m, b) + tilt(m)))


def test_step_works_under_no_grad(make):
    with torch.no_grad():
        model = trained(make, batches(4))
    close(model, trained(make, batches(4)), 0)


def test_no_gradient_is_a_no_op(make):
    model = network()
    optimizer = make(model.parameters(), weight_decay=1.0)
    before = snapshot(model, optimizer)
    assert optimizer.step(lambda: 2.5) == 2.5
    with pytest.warns(UserWarning, match="no parameter has a gradient.*backward"):
        optimizer.step(lambda: mse(model, batches(1)[0]))
    identical(snapshot(model, optimizer), before)


@pytest.mark.parametrize("convert", [lambda loss: None, lambda loss: loss.item()])
def test_the_closure_may_return_none_or_a_float(make, convert):
    model, data = network(), batches(10)
    optimizer = make(model.parameters())
    for batch in data:
        closure = closure_of(optimizer, partial(mse, model, batch))
        optimizer.step(lambda closure=closure: convert(closure()))
    close(model, trained(make, data), 0)


def test_a_line_search_needs_the_loss():
    model = network()
    optimizer = NLTGCR.paper(model.parameters(), line_search=True)
    with pytest.raises(TypeError, match="line_search=True needs the loss"):
        optimizer.step(lambda: mse(model, batches(1)[0]).backward())
    close(model, network(), 0)


@pytest.mark.parametrize("full", [False, True])
def test_the_loss_and_grad_are_those_of_the_starting_point(make, full):
    model = network()
    optimizer = make(model[0].parameters(), max_grad_norm=0.01)
    for batch in batches(10, full=full):
        loss = mse(model, batch)
        expected = torch.autograd.grad(loss, list(model.parameters()))
        model.zero_grad()
        identical(optimizer.step(closure_of(optimizer, partial(mse, model, batch))), loss)
        identical(tuple(p.grad for p in model.parameters()), expected)


def test_probes_replay_every_generator_and_leave_it_advanced_once(twice):
    def draw():
        return (
            torch.rand(()).item(),
            torch.rand((), device="cpu").item(),
            random.random(),
            np.random.rand(),
        )

    def seed():
        torch.manual_seed(3), random.seed(3), np.random.seed(3)

    model, draws = network(), []
    optimizer = twice(model.parameters())
    seed()
    train(model, optimizer, batches(1), lambda m, b: draws.append(draw()) or mse(m, b))
    following = draw()
    seed()
    assert len(draws) > 1 and draws == [draw()] * len(draws) and following == draw()


class Counting(nn.Module):
    """A buffer that is replaced, not written to, and that the output depends on."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls = self.calls + 1
        return x + self.calls


def test_buffers_are_updated_once_a_step(make):
    def build():
        return network(torch.float64, Counting(), nn.BatchNorm1d(8, affine=False))

    model, twin = build(), build()
    optimizer = make(model.parameters())
    for batch in batches(9):
        twin.load_state_dict(model.state_dict())
        twin(batch[0])
        train(model, optimizer, [batch])
        identical(list(model.buffers()), list(twin.buffers()))
    assert model[2].num_batches_tracked == 9
    assert optimizer.stats.gradients == 9 if make is NLTGCR else optimizer.stats.gradients >= 18


def test_so_are_those_of_a_module_outside_the_model(make):
    backbone = nn.BatchNorm1d(4).double().requires_grad_(False)
    trained(make, batches(9), loss=lambda m, b: mse(m, (backbone(b[0]), b[1])))
    assert backbone.num_batches_tracked == 9


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize(("method", "call"), CALLS)
def test_an_exception_changes_nothing(method, call, error):
    def fault(loss):
        raise error

    make = MAKERS[method]
    model, data = network(torch.float32), batches(12, torch.float32)
    optimizer = make(model.parameters())
    train(model, optimizer, data[:8])
    before = snapshot(model, optimizer)
    with pytest.raises(error):
        optimizer.step(failing(closure_of(optimizer, lambda: mse(model, data[8])), call, fault))
    identical(snapshot(model, optimizer), before)
    train(model, optimizer, data[8:])
    close(model, trained(make, data), 0)


@pytest.mark.parametrize(
    ("method", "call", "full"),
    [(*each, False) for each in CALLS]
    + [("default", 1, True), ("paper", 1, True), ("paper", 2, True)],
)
@pytest.mark.parametrize("value", [float("nan"), float("inf")])
@pytest.mark.parametrize("where", ["loss", "gradient"])
def test_a_non_finite_step_is_skipped_with_one_warning(method, call, where, value, full):
    def fault(loss):
        if where == "gradient":
            model[0].weight.grad[0, 0] = value
        return loss * value if where == "loss" else loss

    model, data, make = network(), batches(12, full=full), MAKERS[method]
    optimizer = make(model.parameters())
    train(model, optimizer, data[:8])
    before, closure = snapshot(model, optimizer), closure_of(optimizer, lambda: mse(model, data[8]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            optimizer.step(failing(closure, call, fault))
        assert optimizer.stats.skipped == 3
    assert [w.category for w in caught] == [RuntimeWarning]
    identical(snapshot(model, optimizer), before)
    train(model, optimizer, data[8:])
    close(model, trained(make, data, network()), 0)


@pytest.mark.parametrize("step", [0, 2, 10, 19])
def test_a_plain_step_skips_on_the_device_and_warns_by_the_next_twentieth_step(step):
    model, data = network(), batches(39)  # a skipped step shifts the later updates of the bases
    faulty = [*data[:step], (data[0][0] * torch.nan, data[0][1]), *data[step:]]
    with pytest.warns(RuntimeWarning, match="skipped") as caught:
        trained(NLTGCR, faulty, model, plain=True, weight_decay=0.1)
    assert len(caught) == 1
    close(model, trained(NLTGCR, data, plain=True, weight_decay=0.1), 0)


def test_micro_batches_equal_the_large_batch(make):
    model, data = network(), batches(12)
    optimizer = make(model.parameters())

    def closure(x, y):
        optimizer.zero_grad()
        for part in zip(x.chunk(4), y.chunk(4), strict=True):
            (mse(model, part) / 4).backward()

    for batch in data:
        optimizer.step(partial(closure, *batch))
    close(model, trained(make, data))


def test_clipping_scales_the_papers_step_but_not_its_curvature():
    start, steps, curvatures = weights(network()), [], []
    for limit in (None, 0.01):
        model = network()
        optimizer = NLTGCR.paper(model.parameters(), max_grad_norm=limit)
        train(model, optimizer, batches(1))
        steps.append(weights(model) - start), curvatures.append(optimizer.stats.curvature)
    norm = torch.cat([p.grad.flatten() for p in model.parameters()]).norm()
    torch.testing.assert_close(steps[1], steps[0] * 0.01 / norm)
    assert curvatures[0] == curvatures[1]


def test_clipping_keeps_an_outlier_out_of_the_defaults_state():
    data = batches(100)
    data[20] = data[20][0], data[20][1] * 1e6
    clipped, plain = (trained(NLTGCR, data, max_grad_norm=limit) for limit in (1.0, None))
    assert mse(clipped, data[0]) < mse(plain, data[0]) / 3


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("limit", [0.5, 0.01])
def test_clipping_inside_the_closure_does_as_well_as_the_option(make, limit, full):
    def closure(batch):
        loss = closure_of(optimizer, lambda: mse(model, batch))()
        nn.utils.clip_grad_norm_(model.parameters(), limit)
        return loss

    model, twin, data = linear(), linear(), batches(200, full=full)
    optimizer = make(model.parameters())
    losses = [optimizer.step(partial(closure, batch)).item() for batch in data]
    built_in = train(twin, make(twin.parameters(), max_grad_norm=limit), data)
    assert max(losses) < 3 * max(built_in)  # a calm step may overshoot once, and is taken back
    assert losses[-1] < min(losses[0] / 3, max(3 * built_in[-1], losses[0] / 100))


SHAPES = {
    "zero gradient": lambda x: 0 * x.sum(),
    "zero curvature": lambda x: x.sum(),
    "negative curvature": lambda x: x.cos().sum(),
    "dependent directions": lambda x: (x.sum() - 3).square(),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("build", [NLTGCR, partial(NLTGCR.paper, line_search=True)])
def test_degenerate_curvature_neither_climbs_nor_stalls(build, shape):
    x = nn.Parameter(torch.full((3,), 0.1, dtype=torch.float64))
    optimizer = build([x], m=2)
    closure = closure_of(optimizer, lambda: SHAPES[shape](x))
    losses = [optimizer.step(closure).item() for _ in range(60)]
    goal = {"zero gradient": 0, "zero curvature": -10, "negative curvature": -2.999}
    assert x.isfinite().all() and max(losses) == losses[0] and optimizer.stats.skipped == 0
    assert losses[-1] <= goal.get(shape, 1e-12)


@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_loss_does_not_matter(make, scale, full):
    data = batches(15, full=full)
    close(trained(make, data, loss=lambda m, b: scale * mse(m, b)), trained(make, data), 1e-4)


def test_gradients_that_were_accumulated_before_the_step_train_as_well():
    def last_loss(inside):
        model = network()
        optimizer = NLTGCR(model.parameters(), window=True)

        def accumulate(parts):
            sum(mse(model, part) / 8 for part in parts).backward()

        for x, y in batches(150, size=64):
            parts = list(zip(x.chunk(8), y.chunk(8), strict=True))
            optimizer.zero_grad()
            if inside < 8:
                accumulate(parts[:-inside])
            optimizer.step(partial(accumulate, parts[-inside:]))
        return mse(model, batches(1, size=2000)[0])

    assert last_loss(inside=1) < 1.5 * last_loss(inside=8)


def test_a_loss_closure_returns_the_first_calls_outputs(make):
    model = network()
    optimizer = make(model.parameters())
    for x, y in batches(5):

        def loss_and_outputs(x=x, y=y):
            outputs = model(x)
            return (outputs - y).square().mean(), {"outputs": outputs}

        expected = loss_and_outputs()
        identical(optimizer.step(LossClosure(model, loss_and_outputs)), expected)


@pytest.mark.parametrize("jvp", ["finite-difference", "double-backward"])
def test_a_loss_closure_zeroes_the_gradients_of_parameters_outside_its_model(jvp):
    model, weight = network(), nn.Parameter(torch.zeros((), dtype=torch.float64))
    optimizer = NLTGCR([*model.parameters(), weight], jvp=jvp)
    for batch in batches(10):

        def loss(batch=batch):
            return mse(model, batch) * (-weight).exp() + weight

        (expected,) = torch.autograd.grad(loss(), weight)
        optimizer.step(LossClosure(model, loss))
        identical(weight.grad, expected)


@pytest.mark.parametrize("jvp", ["finite-difference", "forward"])
def test_a_loss_closure_takes_several_modules(jvp):
    def run(as_list):
        model = network(torch.float64, nn.BatchNorm1d(8))
        optimizer = NLTGCR(model.parameters(), jvp=jvp)
        for batch in batches(5):
            optimizer.step(
                LossClosure(
                    [model[:2], model[2:]] if as_list else model, partial(mse, model, batch)
                )
            )
        return model.state_dict()

    identical(run(as_list=True), run(as_list=False))
