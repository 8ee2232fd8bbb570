"""MNIST, CIFAR-10 and scikit-learn's digits, as (images, labels) tensors."""

import hashlib
import io
import os
import tarfile
from pathlib import Path, PurePosixPath

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..task import Batch, split
from .source import DataSource

CIFAR_ARCHIVE = "cifar10-jpeg.tar.gz"


def digits() -> tuple[Batch, Batch, Batch]:
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return split((torch.tensor(images / 16).float(), torch.tensor(labels)), 300, 300)


def mnist(source: DataSource, validation: int) -> tuple[Batch, Batch, Batch]:
    """Pixels in [0, 1]. The validation images are taken from the 60,000 for training."""
    from torchvision.datasets import MNIST

    def read(train: bool) -> Batch:
        data = MNIST(source.root, train=train, download=source.download)
        if data.data.shape != (len(data.targets), 28, 28) or data.targets.max() > 9:
            raise ValueError("the images and the labels do not belong together")
        return data.data.unsqueeze(1) / 255, data.targets

    layout = "the four unzipped IDX files, such as MNIST/raw/train-images-idx3-ubyte,"
    with source.reading("MNIST", layout):
        train, held_out, _ = split(read(True), validation)
        return train, held_out, read(False)


def standard_mnist(source: DataSource, validation: int) -> tuple[Batch, Batch, Batch]:
    """Normalised as in PyTorch's MNIST example."""
    train, held_out, test = (((x - 0.1307) / 0.3081, y) for x, y in mnist(source, validation))
    return train, held_out, test


def cifar10(source: DataSource) -> tuple[str, Batch, Batch]:
    """The copy's name, and its training and test sets as bytes of shape (n, 32, 32, 3)."""
    from torchvision.datasets import CIFAR10

    def read(train: bool) -> Batch:
        data = CIFAR10(source.root, train=train, download=source.download)
        return torch.from_numpy(data.data), torch.tensor(data.targets)

    archive = source.root / CIFAR_ARCHIVE
    layout = f"cifar-10-batches-py/, or {CIFAR_ARCHIVE} ({{train,test}}/<class>/*.jpg),"
    with source.reading("CIFAR-10", layout):
        if (source.root / CIFAR10.base_folder).exists() or not archive.exists():
            return "CIFAR-10", read(True), read(False)
        digest = hashlib.sha256(archive.read_bytes()).hexdigest()[:16]
        cached = source.cache / f"cifar10-{digest}.pt"
        if not cached.exists():
            partial = cached.with_suffix(f".{os.getpid()}")
            torch.save(_decode(archive), partial)
            partial.replace(cached)
        train, test = torch.load(cached, weights_only=True)
        return "CIFAR-10 (JPEG copy)", train, test


def _decode(archive: Path) -> list[tuple[Tensor, Tensor]]:
    from PIL import Image

    images = {}
    with tarfile.open(archive) as tar:
        for member in tqdm(tar, f"Decoding {archive.name}", unit=" files", disable=None):
            path = PurePosixPath(member.name)
            if path.suffix.lower() in (".jpg", ".jpeg") and not path.name.startswith("."):
                file = tar.extractfile(member)
                if file is not None:
                    image = Image.open(io.BytesIO(file.read()))  # Pillow 13 wants a `fileno`
                    images[path.parts[-3:]] = np.asarray(image.convert("RGB"))
    classes = sorted({key[1] for key in images})
    sets = []
    for part in ("train", "test"):
        keys = sorted(key for key in images if key[0] == part)
        found = len({key[1] for key in keys})
        if found != 10 or len(classes) != 10:
            raise ValueError(f"{part}/ has {found} of {len(classes)} class folders, not 10 of 10")
        pixels = np.stack([images[key] for key in keys])
        if pixels.shape[1:] != (32, 32, 3):
            raise ValueError(f"the images have shape {pixels.shape[1:]}, not (32, 32, 3)")
        sets.append((torch.from_numpy(pixels), torch.tensor([classes.index(k[1]) for k in keys])))
    return sets
