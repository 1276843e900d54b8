"""Transfer learning as in PyTorch's tutorial, with two lines that run the frozen layers less often.

    pip install timm
    python examples/transfer.py PetImages
    python examples/transfer.py PetImages --plain

Any folder with a subfolder of photos for each class will do, or a zip file of one. See photos.py
for where to get PetImages.
"""

import time
import zipfile
from pathlib import Path
from typing import Any

import timm
import torch
import torch.nn.functional as F
import tyro
from torch import nn
from torch.utils.data import DataLoader, Subset
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2
from tqdm.auto import trange

from fmgd_torch import FixedLoader, cache_frozen, cache_info

BATCH_SIZE = 32
SIDE = 128


def unzipped(archive: Path) -> Path:
    """The folder of class folders, under runs/."""
    target = Path("runs") / archive.stem
    with zipfile.ZipFile(archive) as files:
        files.extractall(
            target, [name for name in files.namelist() if not (target / name).exists()]
        )
    return next(target.rglob("*.[jJ][pP]*[gG]")).parents[1]


def load(folder: Path, photos: int, held_out: int) -> tuple[Any, Any]:
    """Photos to train on, and others to test on. They are the same for every seed."""
    to_tensor = [
        v2.ToImage(),
        v2.ToDtype(torch.float32, scale=True),
        v2.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225]),
    ]
    augment = v2.Compose([v2.RandomResizedCrop(SIDE), v2.RandomHorizontalFlip(), *to_tensor])
    resize = v2.Compose([v2.Resize(SIDE), v2.CenterCrop(SIDE), *to_tensor])
    training, testing = (ImageFolder(folder, t, is_valid_file=is_photo) for t in (augment, resize))
    if len(training) < photos + held_out:
        raise SystemExit(f"{folder} has only {len(training)} photos. Lower --photos or --held-out.")
    order = torch.randperm(len(training), generator=torch.Generator().manual_seed(0)).tolist()
    return Subset(training, order[:photos]), Subset(testing, order[-held_out:])


def is_photo(path: str) -> bool:
    """The download has a few empty files and a Thumbs.db among its photos."""
    return path.lower().endswith((".jpg", ".jpeg", ".png")) and Path(path).stat().st_size > 0


def make_model(classes: int) -> nn.Module:
    model = timm.create_model("resnet18.a1_in1k", pretrained=True).requires_grad_(False)
    model.fc = nn.Linear(model.fc.in_features, classes)
    return model


def train(model: nn.Module, loader: Any, epochs: int, device: str) -> None:
    optimizer = torch.optim.SGD(model.fc.parameters(), lr=0.01, momentum=0.9)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    model.train()
    for _ in trange(epochs, unit="epoch", leave=False):
        for x, labels in loader:
            optimizer.zero_grad()
            F.cross_entropy(model(x.to(device)), labels.to(device)).backward()
            optimizer.step()
        scheduler.step()


@torch.no_grad()
def accuracy(model: nn.Module, loader: Any, device: str) -> float:
    model.eval()
    right = [model(x.to(device)).argmax(1).cpu() == labels for x, labels in loader]
    return torch.cat(right).float().mean().item()


def main(
    folder: Path,
    /,
    seed: int = 0,
    plain: bool = False,
    views: int = 4,
    epochs: int = 24,
    photos: int = 1000,
    held_out: int = 1000,
) -> None:
    """Train a new last layer for a frozen ResNet-18.

    Args:
        folder: It holds a subfolder of photos for each class. A zip file is unpacked into runs/.
        seed: Of the new layer, the batches and the augmentation.
        plain: Leave out the two lines.
        views: The augmented versions of each batch.
        epochs: Passes over the training photos.
        photos: How many to train on.
        held_out: How many to test on, once, at the end.
    """
    folder = unzipped(folder) if folder.suffix == ".zip" else folder
    started = time.perf_counter()
    torch.manual_seed(seed)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    training, testing = load(folder, photos, held_out)
    loader: Any = DataLoader(training, BATCH_SIZE, shuffle=True)
    model = make_model(len(training.dataset.classes)).to(device)

    if not plain:
        # A fixed order of batches can cost a network a little accuracy, so the order changes.
        loader = FixedLoader(loader, mode="reordered", views=views, seed=seed)
        cache_frozen(model)

    train(model, loader, epochs, device)
    trained = time.perf_counter()
    print(f"Held-out accuracy: {accuracy(model, DataLoader(testing, BATCH_SIZE), device):.3f}")
    print(
        f"Seconds: {time.perf_counter() - started:.1f}, of which {trained - started:.1f} to train"
    )
    if not plain:
        print(cache_info(model))


if __name__ == "__main__":
    tyro.cli(main)
