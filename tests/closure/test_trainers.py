"""Inside the real libraries. Where it can, each run must equal a plain loop."""

import copy
from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader

from nltgcr_torch import NLTGCR
from tests.helpers import (
    MAKERS,
    batches,
    close,
    identical,
    linear,
    mse,
    network,
    train,
    trained,
    weights,
)

pytestmark = pytest.mark.filterwarnings("ignore")


def fit_lightning(make, model, data, **options):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def training_step(self, batch, index):
            self.log("calls", 1.0, on_step=False, on_epoch=True, reduce_fx="sum")
            return mse(self.model, batch)

        def configure_optimizers(self):
            return make(self.parameters())

    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=1, enable_checkpointing=False, **quiet, **options
    )
    trainer.fit(Module(), DataLoader(data, batch_size=None))
    assert trainer.callback_metrics["calls"] == len(data)
    return trainer.optimizers[0].stats


def test_lightning_equals_a_plain_loop(make):
    model, data = network(torch.float32), batches(20, torch.float32)
    assert (fit_lightning(make, model, data).gradients == 20) == (make is NLTGCR)  # no probes
    close(model, trained(make, data), 0)


@pytest.mark.parametrize(
    "options",
    [
        {"precision": "bf16-mixed"},
        {"gradient_clip_val": 0.2},
        {"accumulate_grad_batches": 2, "gradient_clip_val": 1.0, "precision": "bf16-mixed"},
    ],
)
def test_lightning_trains(make, options):
    model, data = linear(torch.float32), batches(240, torch.float32)
    stats = fit_lightning(make, model, data, **options)
    assert mse(model, data[0]) < mse(linear(torch.float32), data[0]) / 100
    assert stats.steps >= 120 and not stats.full_batch


def test_lightning_accumulation_measures_the_whole_curvature(make):
    """With equal micro-batches, the last one stands for all exactly."""
    model, data = linear(), batches(10)
    thrice = [b for b in data for _ in range(3)][:-2]  # the last window is short
    stats = fit_lightning(make, model, thrice, accumulate_grad_batches=3)
    optimizer = make((twin := linear()).parameters())
    train(twin, optimizer, data[:-1]), train(twin, optimizer, data[-1:], lambda m, b: mse(m, b) / 3)
    close(model, twin)
    assert stats.steps == 10


def test_lightning_trains_in_float16():
    """As a plugin, because on a CPU the Trainer turns precision="16-mixed" into bfloat16."""
    plugins = pytest.importorskip("lightning.pytorch.plugins")
    model, data = linear(torch.float32), batches(150, torch.float32)
    precision = plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    fit_lightning(NLTGCR, model, data, plugins=[precision])
    assert mse(model, data[0]) < mse(linear(torch.float32), data[0]) / 100


@pytest.mark.parametrize("float16", [False, True])
def test_accelerate_accumulates_in_a_plain_loop(accelerator, float16):
    accumulating, data = accelerator(gradient_accumulation_steps=2), batches(20)
    if float16:
        accumulating.scaler = torch.amp.GradScaler("cpu")  # as mixed_precision="fp16" on a GPU
    model = network()
    model, optimizer = accumulating.prepare(model, NLTGCR(model.parameters()))
    for x, y in data:
        for half in zip(x.chunk(2), y.chunk(2), strict=True):
            with accumulating.accumulate(model):
                accumulating.backward(mse(model, half))
                optimizer.step(), optimizer.zero_grad()
    close(model, trained(NLTGCR, data, plain=True))


def test_stable_baselines_learns_to_balance(tmp_path):
    baselines = pytest.importorskip("stable_baselines3")
    options = {"learning_rate": 1.0, "n_steps": 512, "n_epochs": 6, "seed": 0, "device": "cpu"}
    agent = baselines.PPO(
        "MlpPolicy", "CartPole-v1", policy_kwargs={"optimizer_class": NLTGCR}, **options
    )
    agent.learn(4096).save(tmp_path / "agent")
    assert (
        sum(episode["r"] for episode in list(agent.ep_info_buffer)[-10:]) > 10 * 44
    )  # twice chance
    assert baselines.PPO.load(tmp_path / "agent").policy.optimizer.stats.steps == 8 * 6 * 8


def fit_accelerate(accelerator, make, model, data):
    model, optimizer = accelerator.prepare(model, make(model.parameters()))

    def closure(batch):
        optimizer.zero_grad()
        loss = mse(model, batch)
        accelerator.backward(loss)
        return loss

    for batch in data:
        if accelerator.scaler is None:
            optimizer.step(partial(closure, batch))
        else:
            optimizer.optimizer.step(partial(closure, batch), scaler=accelerator.scaler)
            accelerator.scaler.update()
    return optimizer.optimizer.stats


def test_accelerate_equals_a_plain_loop(make, accelerator):
    model, data = network(), batches(20)
    assert (fit_accelerate(accelerator(), make, model, data).gradients > 20) == (make is not NLTGCR)
    close(model, trained(make, data), 0)


def test_accelerates_scaler_changes_nothing(make, accelerator):
    model, data, scaled = network(torch.float32), batches(20, torch.float32), accelerator()
    scaled.scaler = torch.amp.GradScaler("cpu")  # as mixed_precision="fp16" gives it on a GPU
    fit_accelerate(scaled, make, model, data)
    close(model, trained(make, data), 0)


def test_accelerate_trains_in_bfloat16(make, accelerator):
    model, data = linear(torch.float32), batches(120, torch.float32)
    fit_accelerate(accelerator(mixed_precision="bf16"), make, model, data)
    assert mse(model, data[0]) < mse(linear(torch.float32), data[0]) / 100


def test_accelerates_accumulation_is_refused(make, accelerator):
    with pytest.raises(RuntimeError, match="gradient_accumulation_steps=2.*inside the closure"):
        fit_accelerate(accelerator(gradient_accumulation_steps=2), make, network(), batches(2))


def test_skorch_equals_a_plain_loop(make):
    skorch = pytest.importorskip("skorch")
    model, data = network(torch.float32), batches(20, torch.float32)
    net = skorch.NeuralNetRegressor(
        model, optimizer=make, lr=0.5, max_epochs=1, batch_size=16, train_split=None, verbose=0
    )
    net.fit(*(torch.cat(column) for column in zip(*data, strict=True)))
    close(model, trained(make, data, lr=0.5), 0)
    assert (net.optimizer_.stats.gradients > 20) == (make is not NLTGCR)


def language_model():
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"vocab_size": 12, "n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 2}
    dropout = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, **dropout)).double()


def fit_trainer(make, folder, resume=None, stock=False, callbacks=None, **options):
    from transformers import Trainer, TrainingArguments

    from nltgcr_torch.huggingface import NLTGCRTrainer

    model = language_model().float() if options.get("bf16") else language_model()
    texts = [(torch.arange(8) * (1 + i // 12 % 2) + i) % 12 for i in range(320)]
    options = {"per_device_train_batch_size": 8, "max_steps": 8, "save_strategy": "no"} | options
    arguments = TrainingArguments(folder, use_cpu=True, report_to=[], disable_tqdm=True, **options)
    optimizer = make(model.parameters())
    data = [{"input_ids": text, "labels": text} for text in texts]
    kind, hooks = Trainer if stock else NLTGCRTrainer, []
    optimizer.register_step_post_hook(lambda *_: hooks.append(None))
    parts = {"train_dataset": data, "optimizers": (optimizer, None), "callbacks": callbacks}
    kind(model, arguments, **parts).train(resume)
    assert len(hooks) == options["max_steps"] - 4 * bool(resume)
    return model, optimizer.stats, model(texts[0][None], labels=texts[0][None]).loss


@pytest.mark.parametrize("bf16", [False, True])
@pytest.mark.parametrize(
    "build", [NLTGCR, MAKERS["window"], partial(NLTGCR.paper, lr=0.3, normalize=True)]
)
def test_the_transformers_trainer_trains(build, bf16, tmp_path, accelerator):
    _, stats, loss = fit_trainer(build, tmp_path, max_steps=60, bf16=bf16)
    assert loss < 1.7 and stats.steps == 60  # it starts at 2.5
    assert (stats.gradients > 60) == (build is not NLTGCR)


def test_its_accumulation_equals_the_large_batch(tmp_path, accelerator):
    whole, *_ = fit_trainer(NLTGCR, tmp_path)
    options = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 4}
    parts, stats, _ = fit_trainer(NLTGCR, tmp_path, **options)
    moved = (weights(whole) - weights(language_model())).norm()
    assert (weights(whole) - weights(parts)).norm() < moved / 100 and stats.steps == 8


def test_it_resumes(make, tmp_path, accelerator):
    whole, *_ = fit_trainer(make, tmp_path, save_strategy="steps", save_steps=4)
    resumed, stats, _ = fit_trainer(make, tmp_path, resume=str(tmp_path / "checkpoint-4"))
    identical(weights(resumed), weights(whole))
    assert stats.steps == 8


def test_the_stock_trainer_trains_and_resumes(tmp_path, accelerator):
    fit = partial(fit_trainer, NLTGCR, tmp_path, stock=True, max_steps=60)
    whole, stats, loss = fit(save_strategy="steps", save_steps=4)
    assert loss < 1.7 and stats.steps == stats.gradients == 60
    identical(weights(fit(resume=str(tmp_path / "checkpoint-4"))[0]), weights(whole))


def test_a_callbacks_own_call_of_eval_acts(tmp_path, accelerator):
    class Averaging(pytest.importorskip("transformers").TrainerCallback):
        def on_step_end(self, *_, model, optimizer, **__):
            before = weights(model)
            optimizer.eval()
            distances.append((weights(model) - before).norm())
            optimizer.train()

    distances = []
    fit_trainer(NLTGCR, tmp_path, stock=True, callbacks=[Averaging()])
    assert distances[-2] > 0  # after the last step, the schedule has set `lr` to zero


def test_the_stock_trainer_sends_the_papers_method_to_the_adapter(tmp_path, accelerator):
    with pytest.raises(TypeError, match="NLTGCRTrainer"):
        fit_trainer(NLTGCR.paper, tmp_path, stock=True)


def test_lightning_hands_its_hooks_the_first_calls_loss_and_batch_norm_counts_once(twice):
    lightning = pytest.importorskip("lightning")
    model, data = network(torch.float32, torch.nn.BatchNorm1d(8)), batches(5, torch.float32)
    twin, reported = copy.deepcopy(model), []

    class Report(lightning.Callback):
        def on_train_batch_end(self, trainer, module, outputs, *_):
            reported.append(outputs["loss"].item())

    fit_lightning(twice, model, data, callbacks=[Report()])
    assert reported == train(twin, twice(twin.parameters()), data)
    assert model[1].num_batches_tracked == 5
