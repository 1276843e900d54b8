"""A small CNN from scratch, on an ordinary ImageFolder that augments, with the one line.

    python examples/augmented.py PetImages
    python examples/augmented.py PetImages --plain

Any folder with a subfolder of photos for each class will do, or a zip file of one. See photos.py
for where to get PetImages.

Each photo is decoded and resized once. Its crop and its flip are drawn anew in every epoch.
"""

import time
import zipfile
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
import tyro
from torch import nn
from torch.utils.data import DataLoader, Subset
from torchvision import transforms
from torchvision.datasets import ImageFolder
from tqdm.auto import trange

from fmgd_torch import FixedLoader, cache_info

BATCH_SIZE = 50
RESIZED, SIDE = 72, 64


def unzipped(archive: Path) -> Path:
    """The folder of class folders, under runs/."""
    target = Path("runs") / archive.stem
    with zipfile.ZipFile(archive) as files:
        missing = [name for name in files.namelist() if not (target / name).exists()]
        files.extractall(target, missing)
    return next(target.rglob("*.[jJ][pP]*[gG]")).parents[1]


def load(folder: Path, photos: int, held_out: int) -> tuple[Any, Any]:
    """Photos to train on, and others to test on. They are the same for every seed."""
    resize = transforms.Resize((RESIZED, RESIZED))
    to_tensor = [transforms.ToTensor(), transforms.Normalize([0.5] * 3, [0.25] * 3)]
    augment = [resize, transforms.RandomCrop(SIDE), transforms.RandomHorizontalFlip(), *to_tensor]
    training, testing = (
        ImageFolder(folder, transforms.Compose(steps), is_valid_file=is_photo)
        for steps in (augment, [resize, transforms.CenterCrop(SIDE), *to_tensor])
    )
    if len(training) < photos + held_out:
        raise SystemExit(f"{folder} has only {len(training)} photos. Lower --photos or --held-out.")
    order = torch.randperm(len(training), generator=torch.Generator().manual_seed(0)).tolist()
    return Subset(training, order[:photos]), Subset(testing, order[-held_out:])


def is_photo(path: str) -> bool:
    """The download has a few empty files and a Thumbs.db among its photos."""
    return path.lower().endswith((".jpg", ".jpeg", ".png")) and Path(path).stat().st_size > 0


def make_model(classes: int = 2) -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, outputs in ((3, 16), (16, 32), (32, 64), (64, 64)):
        convolution = nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)
        layers += [convolution, nn.MaxPool2d(2), nn.BatchNorm2d(outputs), nn.ReLU()]
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(64 * (SIDE // 16) ** 2, classes))
    return model.to(memory_format=torch.channels_last)


def train(model: nn.Module, loader: Any, epochs: int, device: str = "cpu") -> None:
    optimizer = torch.optim.AdamW(model.parameters(), lr=2e-3, fused=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    model.train()
    for _ in trange(epochs, unit="epoch", leave=False):
        for x, labels in loader:
            optimizer.zero_grad()
            F.cross_entropy(model(x.to(device)), labels.to(device)).backward()
            optimizer.step()
        scheduler.step()


@torch.no_grad()
def accuracy(model: nn.Module, loader: Any, device: str = "cpu") -> float:
    model.eval()
    right = [model(x.to(device)).argmax(1).cpu() == labels for x, labels in loader]
    return torch.cat(right).float().mean().item()


def main(
    folder: Path,
    /,
    seed: int = 0,
    plain: bool = False,
    epochs: int = 15,
    photos: int = 4000,
    held_out: int = 2000,
) -> None:
    """Train a CNN of four layers.

    Args:
        folder: It holds a subfolder of photos for each class. A zip file is unpacked into runs/.
        seed: Of the weights, the batches and the augmentation.
        plain: Leave out the one line.
        epochs: Passes over the training photos.
        photos: How many to train on.
        held_out: How many to test on, once, at the end.
    """
    folder = unzipped(folder) if folder.suffix == ".zip" else folder
    started = time.perf_counter()
    torch.manual_seed(seed)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    training, testing = load(folder, photos, held_out)
    model = make_model(len(training.dataset.classes)).to(device)
    loader = DataLoader(training, BATCH_SIZE, shuffle=True)

    if not plain:
        # A fixed order of batches can cost a network a little accuracy, so the order changes.
        loader = FixedLoader(loader, mode="reordered", seed=seed)

    train(model, loader, epochs, device)
    print(f"Seconds to train: {time.perf_counter() - started:.1f}")
    print(f"Held-out accuracy: {accuracy(model, DataLoader(testing, BATCH_SIZE), device):.3f}")
    if not plain:
        print(cache_info(loader))


if __name__ == "__main__":
    tyro.cli(main)
