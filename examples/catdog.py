"""The paper's CatDog experiment, FMGD against SMGD, in one file that you can edit.

    python catdog.py PetImages --max-photos 2000 --epochs 3

Any folder with a subfolder of photos for each class will do. PetImages is Microsoft Research's
Asirra set, labelled at Petfinder.com's shelters. Unzip it from
https://download.microsoft.com/download/3/E/1/3E1C3F21-ECDB-4869-8368-6DEBA77B919F/kagglecatsanddogs_5340.zip
"""

import argparse
import random
from collections.abc import Iterable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageOps
from torch import Tensor, nn
from torch.utils.data import Dataset
from tqdm import tqdm

from fmgd_torch import ExponentialDecay, PackedShardDataset, pack

SIDE = 128
MODES = {"FMGD": "fixed", "SMGD": "replacement"}
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def make_network(num_classes: int) -> nn.Module:
    """The paper's CNN, rebuilt from its text. For two classes it has 965,800 parameters."""
    return nn.Sequential(
        nn.BatchNorm2d(3),
        nn.Conv2d(3, 32, 11, padding=5),
        nn.ReLU(),
        nn.MaxPool2d(3, ceil_mode=True),
        nn.BatchNorm2d(32),
        nn.Conv2d(32, 32, 5),
        nn.ReLU(),
        nn.MaxPool2d(3, ceil_mode=True),
        nn.BatchNorm2d(32),
        nn.Conv2d(32, 64, 3),
        nn.ReLU(),
        nn.Conv2d(64, 128, 3),
        nn.ReLU(),
        nn.MaxPool2d(2, ceil_mode=True),
        nn.Flatten(),
        # LazyLinear finds its number of inputs by itself, so you can change the layers above.
        nn.LazyLinear(256),
        nn.ReLU(),
        nn.Linear(256, 64),
        nn.ReLU(),
        nn.Linear(64, num_classes),
    )


def read_photo(path: Path) -> Tensor:
    with Image.open(path) as image:
        if image.mode.startswith(("I", "F")):
            raise ValueError("it has more than 8 bits, which Pillow would turn white")
        # draft() lets a JPEG be decoded at a smaller size, which is faster.
        image.draft(None, (SIDE, SIDE))
        square = ImageOps.exif_transpose(image).convert("RGB").resize((SIDE, SIDE))
    return torch.from_numpy(np.array(square)).permute(2, 0, 1)


class Photos(Dataset):
    def __init__(self, files: list[tuple[Path, int]]) -> None:
        self.files = files

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        path, label = self.files[index]
        return read_photo(path), label


def find_photos(folder: Path, most: int | None) -> tuple[list[str], list[tuple[Path, int]]]:
    """The classes, and up to `most` readable photos with their labels, in a random order."""
    files = [path for path in sorted(folder.glob("[!.]*/[!.]*")) if path.is_file()]
    random.Random(0).shuffle(files)
    readable = []
    for path in tqdm(files[:most], desc="Checking photos"):
        try:
            read_photo(path)
            readable.append(path)
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            tqdm.write(f"Skipped {path}: {error}")
    classes = sorted({path.parent.name for path in readable})
    print(f"Found {len(readable):,} photos of the classes {classes}.")
    if len(classes) < 2 or len(readable) < 5:
        raise SystemExit(f"That is too few. {folder} needs a subfolder of photos for each class.")
    return classes, [(path, classes.index(path.parent.name)) for path in readable]


@torch.no_grad()
def evaluate(network: nn.Module, batches: Iterable[tuple[Tensor, Tensor]]) -> tuple[float, float]:
    """The mean loss and the accuracy."""
    network.eval()
    results = [(network(photos.to(DEVICE) / 255).cpu(), labels) for photos, labels in batches]
    logits, labels = map(torch.cat, zip(*results, strict=True))
    accuracy = (logits.argmax(1) == labels).float().mean()
    return F.cross_entropy(logits, labels).item(), accuracy.item()


def train(args: argparse.Namespace, method: str, num_classes: int) -> list[tuple[float, float]]:
    """Return the training loss and the validation accuracy after each epoch."""
    training = PackedShardDataset(args.out / "train.pack")
    validation = PackedShardDataset(args.out / "validation.pack")
    # FMGD reads the stored batches in order, and SMGD draws their photos with replacement.
    loader = training.loader(mode=MODES[method], device=DEVICE)
    # Both methods are measured on the same ten or so batches. A running mean of the training loss
    # would flatter SMGD, which repeats samples.
    measured = [training[m] for m in range(0, len(training), -(-len(training) // 10))]

    torch.manual_seed(args.seed)  # Both methods start from the same weights.
    network = make_network(num_classes).to(DEVICE)
    optimizer = torch.optim.SGD(network.parameters(), lr=args.lr, momentum=0.9)
    # fmgd_torch also has PolynomialDecay(optimizer, power=0.6) and StagewiseDecay(optimizer, 5).
    scheduler = ExponentialDecay(optimizer, rate=0.9)

    history = []
    for epoch in range(1, args.epochs + 1):
        network.train()
        for photos, labels in tqdm(loader, desc=f"{method} epoch {epoch}", leave=False):
            # A pack repeats its batches exactly, so augmentation comes after reading.
            mirrored = torch.rand(len(photos), 1, 1, 1, device=DEVICE) < 0.5
            photos = torch.where(mirrored, photos.flip(3), photos)
            optimizer.zero_grad()
            F.cross_entropy(network(photos / 255), labels).backward()
            optimizer.step()
        scheduler.step()
        loss, accuracy = evaluate(network, measured)[0], evaluate(network, validation)[1]
        print(f"{method} epoch {epoch}: training loss {loss:.4f}, accuracy {accuracy:.1%}")
        history.append((loss, accuracy))
    return history


def draw(histories: dict[str, list[tuple[float, float]]], path: Path) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for column, title in enumerate(["Training loss", "Validation accuracy"]):
        for method, history in histories.items():
            values = [measures[column] for measures in history]
            panels[column].plot(range(1, len(values) + 1), values, marker="o", label=method)
        panels[column].set(xlabel="Epoch", ylabel=title)
        panels[column].locator_params("x", integer=True)
    panels[0].legend()
    figure.savefig(path)
    print(f"Figure: {path}")


def main() -> None:
    parser = argparse.ArgumentParser(formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("folder", type=Path, help="it holds a subfolder of photos for each class")
    parser.add_argument("--max-photos", type=int, help="use only this many photos")
    parser.add_argument("--epochs", type=int, default=10, help="epochs for each method")
    parser.add_argument("--batch-size", type=int, default=100, help="photos in a batch")
    parser.add_argument("--lr", type=float, default=0.02, help="the first epoch's learning rate")
    parser.add_argument("--seed", type=int, default=0, help="decides weights and augmentation")
    parser.add_argument("--out", type=Path, default=Path("runs/example"), help="packs and figure")
    args = parser.parse_args()

    classes, files = find_photos(args.folder, args.max_photos)
    cut = len(files) * 3 // 5  # The paper trains on 15,000 photos of 25,000.
    for name, part in {"train": files[:cut], "validation": files[cut:]}.items():
        # num_batches makes the batches equal in size. A tiny last batch would end every epoch with
        # a noisy step.
        num_batches = -(-len(part) // args.batch_size)
        pack(Photos(part), args.out / f"{name}.pack", num_batches=num_batches, reuse=True)
    draw({method: train(args, method, len(classes)) for method in MODES}, args.out / "catdog.png")


if __name__ == "__main__":
    main()
