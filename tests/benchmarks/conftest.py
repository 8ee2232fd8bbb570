"""Small generated data sets, in the formats of the real ones."""

import io
import pickle
import struct
import tarfile

import numpy as np
import pytest
import scipy.sparse
import torch
from PIL import Image


def write_mnist(folder, generator):
    folder.mkdir(parents=True)
    for prefix, count in (("train", 100), ("t10k", 20)):
        images = generator.integers(256, size=(count, 28, 28), dtype=np.uint8)
        labels = np.arange(count, dtype=np.uint8) % 10
        header = struct.pack(">4i", 2051, count, 28, 28)
        (folder / f"{prefix}-images-idx3-ubyte").write_bytes(header + images.tobytes())
        header = struct.pack(">2i", 2049, count)
        (folder / f"{prefix}-labels-idx1-ubyte").write_bytes(header + labels.tobytes())


def write_cifar(path):
    with tarfile.open(path, "w:gz") as archive:
        for part, label, copy in np.ndindex(2, 10, 2):
            Image.new("RGB", (32, 32), (25 * label,) * 3).save(file := io.BytesIO(), "JPEG")
            member = tarfile.TarInfo(f"cifar/{('train', 'test')[part]}/class{label}/{copy}.jpg")
            member.size = file.tell()
            archive.addfile(member, io.BytesIO(file.getvalue()))


def write_cora(folder, generator):
    folder.mkdir(parents=True)
    features = scipy.sparse.csr_matrix(generator.integers(2, size=(540, 6)).astype("float32"))
    labels = np.eye(3, dtype="int32")[np.arange(540) % 3]
    parts = {"graph": {node: [(node + 1) % 540, (node - 1) % 540] for node in range(540)}}
    for name, rows in (("", slice(15)), ("all", slice(520)), ("t", slice(520, 540))):
        parts |= {f"{name}x": features[rows], f"{name}y": labels[rows]}
    for name, value in parts.items():
        (folder / f"ind.cora.{name}").write_bytes(pickle.dumps(value))
    (folder / "ind.cora.test.index").write_text("".join(f"{i}\n" for i in range(520, 540)))


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    write_mnist(folder / "MNIST" / "raw", generator)
    write_cifar(folder / "cifar10-jpeg.tar.gz")
    write_cora(folder / "Cora" / "raw", generator)
    (folder / "TREC").mkdir()
    for part in ("train", "test"):
        (folder / "TREC" / f"TREC.{part}").write_text(
            "LOC:city Where is it ?\nHUM:ind Who was she ?\n" * 10
        )
    words = generator.choice(["to", "be", "or", "not", "that", "is", "the", "question,\n"], 2000)
    (folder / "tinyshakespeare.txt").write_text(" ".join(words))
    (folder / "series").mkdir()
    for name, count in (("airline-passengers", 144), ("shampoo", 36)):
        rows = (f'"{i // 12}-{i % 12 + 1:02}",{100 + i + 9 * (i % 4)}\n' for i in range(count))
        (folder / "series" / f"{name}.csv").write_text('"Month","Value"\n' + "".join(rows))
    return folder


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    yield
    torch.set_flush_denormal(False)
