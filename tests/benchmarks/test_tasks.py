import shutil
from dataclasses import replace

import pytest
import torch
from filelock import FileLock, Timeout

from benchmarks import BenchmarkError, config, networks
from benchmarks.data import graphs, images, series, shakespeare
from benchmarks.data.source import DataSource
from benchmarks.methods import METHODS, method
from benchmarks.protocol import builder
from benchmarks.task import mlp
from benchmarks.tasks import lstm
from benchmarks.training import Training
from nltgcr_torch.core.settings import Settings
from tests.helpers import weights

CASES = {f"{n} {c.name}": c for n in config.names() for c in config.load(n, "cpu").cases}
CPU, AVERAGING = torch.device("cpu"), Settings().averaging


def listing(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def marked(name):
    return pytest.param(name, marks=[pytest.mark.download] if name.startswith("finetune") else [])


@pytest.mark.parametrize("name", [marked(name) for name in CASES])
def test_every_task_takes_a_few_steps_and_leaves_the_data_alone(name, data_dir):
    case, before = CASES[name], listing(data_dir)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    task = builder(case.task)(DataSource(data_dir), device, **case.options)
    training = Training(task, method("nltgcr"), 1.0, 1, device)
    start = weights(training.model)
    assert training.run(budget=3, points=1)["status"] == "finished"
    assert not torch.equal(weights(training.model), start)
    assert training.gradients == training.optimizer.stats.gradients
    assert training.test()["loss"] > 0 and listing(data_dir) == before


@pytest.mark.parametrize("budget", config.BUDGETS)
def test_every_config_names_real_optimizers(budget):
    cases = [case for name in config.names() for case in config.load(name, budget).cases]
    names = {n for c in cases for n in (*c.optimizers, *c.more_optimizers, *c.sweep, *c.centres)}
    names |= {name for case in cases for name in case.known_rates}
    assert {name.partition(":")[0] for name in names} <= set(METHODS)
    assert all(method(name).build for name in names)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_learns(name):
    """On a strongly convex problem, which the paper's method and Anderson's are made for."""

    def ridge(model, batch):
        return digits.loss(model, batch) + sum(x.square().sum() for x in model.parameters()) / 50

    digits = builder("digits")(DataSource(), CPU, batch_size="full")
    task, chosen = replace(digits, model=lambda: mlp(64, 10), loss=ridge), method(name)
    training = Training(task, chosen, chosen.centre or 1.0, 1, CPU)
    losses = training.run(60, 3)["curve"]["train"]
    assert losses[-1] < 0.9 * losses[0]


def test_the_released_names_keep_their_schedules():
    assert [method("adam-cosine").schedule(g, 100) for g in (0, 50)] == pytest.approx([1, 0.5])
    warm = [method("adam-warmup-cosine").schedule(g, 100) for g in (0, 9, 55, 100)]
    assert warm == pytest.approx([0.1, 1, 0.5, 0]) and method("adam").schedule(50, 100) == 1


def test_averaged_adam_has_the_defaults_average():
    x = torch.zeros(1, requires_grad=True)
    optimizer, average = method("adam-averaged").build([x], lr=0.1), 0
    for step in range(1, 20):
        x.grad = torch.randn(1)
        optimizer.step()
        average += (AVERAGING + 1) / (AVERAGING + step) * (x.item() - average)
    optimizer.eval()
    assert x.item() == pytest.approx(average, rel=1e-5)


def test_processes_take_turns_at_a_download():
    source = DataSource()
    with source.reading("data", "a file"), pytest.raises(Timeout):
        FileLock(source.cache / "download.lock", timeout=0).acquire()


def test_the_models_have_the_papers_sizes():
    with torch.device("meta"):
        models = networks.cnn(), networks.cifar_resnet(), networks.resnet50(), networks.gpt2()
    sizes = [sum(p.numel() for p in model.parameters()) for model in models]
    assert sizes == [1_199_882, 464_154, 25_557_032, 124_439_808 + 47 * 768]  # a padded vocabulary


def test_a_series_is_scaled_on_its_training_part_alone():
    prepared = lstm.Series(list(map(float, range(40))))
    train, validation, test = map(prepared.windows, ("train", "validation", "test"))
    assert (train[0].min(), train[1].max()) == (0, 1) and 1 < validation[1].min() < test[1].min()


@pytest.mark.parametrize("differencing", [False, True])
def test_forecasts_are_in_the_series_own_units(differencing):
    values = [1000 + 50.0 * t + t * t for t in range(40)]
    prepared = lstm.Series(values, history=3, differencing=differencing)
    perfect = torch.nn.Linear(1, 1)
    perfect.forward = lambda inputs: prepared.targets
    assert prepared.predict(perfect).tolist() == pytest.approx(values[3 + differencing :])
    assert prepared.test_error(prepared.previous) == pytest.approx(122, abs=1.5)


def test_the_archive_is_decoded_once_and_labelled_as_a_copy(data_dir, monkeypatch):
    name, (pixels, labels), _ = images.cifar10(DataSource(data_dir))
    assert name == "CIFAR-10 (JPEG copy)" and torch.equal(pixels[:, 0, 0, 0].long(), 25 * labels)
    monkeypatch.delattr(images, "_decode")
    assert torch.equal(images.cifar10(DataSource(data_dir))[1][0], pixels)


READERS = {
    "MNIST/raw/train-images-idx3-ubyte": lambda source: images.mnist(source, 10),
    "cifar10-jpeg.tar.gz": images.cifar10,
    "Cora/raw/ind.cora.allx": graphs.cora,
    "series/shampoo.csv": lambda source: series.series(source, "shampoo"),
    "tinyshakespeare.txt": shakespeare.shakespeare,
}


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("file", READERS)
def test_missing_or_damaged_data_says_what_to_put_where(file, missing, data_dir, tmp_path):
    path = shutil.copytree(data_dir, tmp_path / "data") / file
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    if missing:
        path.unlink()
    with pytest.raises(BenchmarkError, match=f"(?s)damaged in {tmp_path}.*Put .*{file[:6]}"):
        READERS[file](DataSource(tmp_path / "data"))


def test_the_gcn_has_an_exact_product(data_dir):
    task = builder("cora_gcn")(DataSource(data_dir), CPU)
    training = Training(task, method("nltgcr-window:jvp=forward"), 1.0, 1, CPU)
    training.run(6, 1)
    assert training.optimizer.stats.update == "window"
