"""`fused=True` replays CUDA graphs. On a CPU, recordings of their operations stand in for them."""

import copy
import gc
import weakref
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import pytest
import torch
from torch import nn

from benchmarks.stand_in import RecordedGraph, graphs_on_the_cpu
from nltgcr_torch import NLTGCR, LossClosure, averaged
from nltgcr_torch.buckets.graphs import Graphs
from nltgcr_torch.updates.minibatch import MinibatchUpdate
from tests.helpers import batches, close, failing, mse, network, weights

SETTLED = 70  # steps, after which each kind of step has been captured

pytestmark = pytest.mark.filterwarnings("ignore:NLTGCR skipped")
both_updates = pytest.mark.parametrize("window", [False, True], ids=["one-gradient", "window"])


@pytest.fixture
def graphs(device):
    """Let this device capture graphs."""
    with nullcontext() if device.type == "cuda" else graphs_on_the_cpu(RecordedGraph):
        yield


def spy(owner, name):
    return patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


class Loop:
    """A run that notes at which steps it captured a graph, and at which our Python computed."""

    def __init__(self, window, dtype=torch.float64, **options):
        torch.manual_seed(0)
        self.model = network(dtype, nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Linear(8, 8, bias=False))
        self.model[1].bias.requires_grad_(False)  # before BatchNorm, its gradient is rounding alone
        self.model[0].bias.requires_grad_(False)
        groups = [{"params": self.model[:2].parameters()}, {"params": self.model[2:].parameters()}]
        self.optimizer = NLTGCR(groups, window=window, **options)
        self.data = batches(200, dtype)
        self.scaler = None
        self.captures, self.eager = [], []

    def loss(self, step):
        return mse(self.model, self.data[step])

    def step(self, step):
        loss = partial(self.loss, step)
        if self.optimizer.defaults["window"]:
            self.optimizer.step(LossClosure(self.model, loss))
        else:
            self.optimizer.zero_grad()
            loss().backward()
            self.optimizer.step()

    def run(self, steps, before=lambda loop, step: None):
        with spy(Graphs, "_capture") as captures, spy(MinibatchUpdate, "_finish") as computed:
            for step in range(steps):
                before(self, step)
                self.step(step)
                self.captures += [step] * captures.call_count
                self.eager += [step] * computed.call_count
                captures.reset_mock(), computed.reset_mock()
        return self


def replayed_beside_eager(steps, window, before=lambda loop, step: None, loop=Loop, **options):
    """Return the replayed run, once it has been found to equal the eager one."""
    replayed, eager = (loop(window, fused=on, **options).run(steps, before) for on in (True, False))
    close(replayed.model, eager.model, 1e-8)
    assert vars(replayed.optimizer.stats) == pytest.approx(vars(eager.optimizer.stats))
    assert replayed.captures and not eager.captures
    return replayed


@both_updates
def test_two_hundred_steps_equal_the_eager_ones(window, graphs):
    loop = replayed_beside_eager(200, window, m=2)
    assert max(loop.eager) < SETTLED and len(loop.captures) == 3 * (1 + window)
    assert (weights(loop.model) - weights(Loop(window).model)).abs().max() > 0.1


@both_updates
@pytest.mark.parametrize(
    "options",
    [
        {"weight_decay": 0.5, "max_grad_norm": 0.5, "preconditioner": "kronecker"},
        {"weight_decay": 1e-2, "decoupled_weight_decay": False, "preconditioner": "diagonal"},
        {"weight_decay": 5.0, "dtype": torch.bfloat16, "adapt": False},
        {"maximize": True, "max_step_size": 1e-3, "jvp": "double-backward"},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_options_act_in_a_replay(options, window, graphs):
    if not window:
        options = options | {"jvp": "finite-difference"}
    assert len(replayed_beside_eager(20, window, **options).eager) < 10


class Eventful(Loop):
    """Once all is captured, batches hold NaNs, and a layer or a whole group sits steps out."""

    def loss(self, step):
        is_late = step > SETTLED
        hook = None
        if is_late and step % 3 == 0:
            hook = self.model[3].register_forward_hook(lambda module, inputs, output: inputs[0])
        loss = super().loss(step)
        if hook:
            hook.remove()
        return loss * (torch.nan if is_late and step % 7 == 0 else 1)


@both_updates
def test_schedules_skips_and_missing_gradients_need_no_new_capture(window, graphs):
    def schedule(loop, step):
        if step == 0:
            loop.scheduler = torch.optim.lr_scheduler.OneCycleLR(loop.optimizer, 1.0, 110)
        else:
            loop.scheduler.step()
        first, second = loop.optimizer.param_groups
        if step > SETTLED:
            first["weight_decay"] = step / 1000
            second["lr"] *= step % 5 > 0

    loop = replayed_beside_eager(100, window, schedule, Eventful, weight_decay=0.1)
    assert max(loop.eager) < SETTLED and loop.optimizer.stats.skipped == 4


@both_updates
def test_evaluating_and_saving_need_no_new_capture(window, graphs):
    def evaluate(loop, step):
        if step == 15:
            with averaged(loop.model, loop.optimizer, loop.data[:2]):
                loop.optimizer.state_dict()

    assert max(replayed_beside_eager(20, window, evaluate, weight_decay=0.1).eager) < 15


def load_a_checkpoint(loop):
    loop.optimizer.load_state_dict(copy.deepcopy(loop.optimizer.state_dict()))


def add_parameters(loop):
    layer = nn.Linear(2, 2).double()
    loop.model.append(layer)
    loop.optimizer.add_param_group({"params": layer.parameters()})


def move_the_weights(loop):
    for param in loop.model.parameters():
        old, param.data = param.data, param.data.clone()
        old.fill_(torch.nan)


def set_option(name, value, loop):
    for group in loop.optimizer.param_groups:
        group[name] = value


CHANGES = {
    "checkpoint": load_a_checkpoint,
    "new parameters": add_parameters,
    "moved weights": move_the_weights,
    "frozen layer": lambda loop: loop.model[3].requires_grad_(False).zero_grad(),
    "cleared state": lambda loop: loop.optimizer.state.clear(),
    "replaced tensor": lambda loop: loop.optimizer.state[loop.model[3].weight].update(
        average_offset=torch.zeros_like(loop.model[3].weight)
    ),
    "clipping": partial(set_option, "max_grad_norm", 0.01),
    "m": partial(set_option, "m", 3),
}


@both_updates
@pytest.mark.parametrize("change", CHANGES)
def test_what_a_graph_cannot_follow_is_captured_again(change, window, graphs):
    def before(loop, step):
        if step == 12:
            CHANGES[change](loop)

    loop = replayed_beside_eager(25, window, before, weight_decay=0.1)
    assert min(loop.captures) < 12 <= max(loop.captures) and max(loop.eager) < 22


def test_weights_that_move_at_every_step_are_not_captured_again_and_again(graphs):
    def before(loop, step):
        if step % 4 == 0:
            move_the_weights(loop)

    assert len(replayed_beside_eager(40, False, before, weight_decay=0.1).captures) == 1


@both_updates
def test_a_scaler_overflows_in_a_replay_as_in_an_eager_step(window, graphs, device):
    class Scaled(Loop):
        def step(self, step):
            self.scaler = self.scaler or torch.amp.GradScaler(device.type, 4.0, growth_interval=4)

            def closure():
                self.optimizer.zero_grad()
                loss = self.loss(step) * (torch.inf if step == 15 else 1)
                self.scaler.scale(loss).backward()
                return loss

            if window:
                self.optimizer.step(closure, scaler=self.scaler)
            else:
                closure()
                self.scaler.step(self.optimizer)
            self.scaler.update()

    replayed, eager = (Scaled(window, fused=on).run(20) for on in (True, False))
    close(replayed.model, eager.model, 1e-8)
    assert max(replayed.eager) < 15 and replayed.optimizer.stats.skipped == 1
    assert replayed.scaler.get_scale() == eager.scaler.get_scale()


@both_updates
def test_a_capture_that_fails_warns_once_and_loses_no_step(window, graphs):
    finish = MinibatchUpdate._finish

    def reading(update, finite, paused):
        finite.item()  # which no capture permits
        finish(update, finite, paused)

    with (
        patch.object(MinibatchUpdate, "_finish", reading),
        pytest.warns(Warning, match="could not capture.*fused=False") as caught,
    ):
        loop = replayed_beside_eager(15, window)
    assert len(caught) == 1 and set(loop.eager) == set(range(15))
    assert torch.rand(1).isfinite()  # torch can refuse this after a failed capture


def test_a_closure_that_fails_between_two_replays_loses_nothing(graphs):
    def fail(loop, step):
        if step == 12 and loop.optimizer.defaults["fused"]:
            loss = failing(partial(loop.loss, step), call=2, fault=lambda loss: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                loop.optimizer.step(LossClosure(loop.model, loss))

    replayed, eager = (Loop(True, fused=on).run(20, fail) for on in (True, False))
    close(replayed.model, eager.model, 1e-8)
    assert max(replayed.eager) < 12


def test_the_users_own_capture_takes_the_kernels_themselves(graphs):
    loop = Loop(False, fused=True, capturable=True).run(6)
    assert max(loop.eager) < 5
    with (
        patch("nltgcr_torch.buckets.graphs.is_capturing", lambda: True),
        spy(MinibatchUpdate, "_finish") as computed,
    ):
        loop.step(6)
    assert computed.call_count == 1
    close(loop.model, Loop(False, fused=False, capturable=True).run(7).model, 1e-8)


def test_a_compiled_step_replays_too(graphs):
    def compile_step(loop, step):
        if step == 0:
            loop.optimizer.step = torch.compile(loop.optimizer.step, backend="eager")

    assert max(replayed_beside_eager(15, False, compile_step).eager) < 10


@both_updates
def test_on_a_cpu_it_runs_eagerly_with_the_same_results(window):
    asked, forbidden = (Loop(window, fused=on).run(15) for on in (True, False))
    close(asked.model, forbidden.model, 0)
    assert not asked.captures


@both_updates
@pytest.mark.parametrize("end", [load_a_checkpoint, lambda loop: delattr(loop, "optimizer")])
def test_old_graphs_are_freed_at_once_and_not_by_the_garbage_collector(end, window, graphs):
    loop = Loop(window, fused=True)
    for step in range(6):
        loop.step(step)
    old = weakref.ref(loop.optimizer._stepper.cache.buckets.workspace(window).graphs)
    assert old()._captured
    gc.disable()
    try:
        end(loop)
        assert old() is None
    finally:
        gc.enable()
