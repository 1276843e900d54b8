"""Tell cats from dogs, with a linear head on a frozen ResNet-18.

    pip install timm
    python examples/photos.py PetImages --pack runs/features.pack

Any folder with a subfolder of photos for each class will do. PetImages is Microsoft Research's
Asirra set, labelled at Petfinder.com's shelters. Unzip it from
https://download.microsoft.com/download/3/E/1/3E1C3F21-ECDB-4869-8368-6DEBA77B919F/kagglecatsanddogs_5340.zip

The backbone gives the same features in every epoch, so FixedLoader runs it once and caches only
them. With --pack, the next run starts from the features too.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import timm
import torch
import torch.nn.functional as F
import tyro
from PIL import Image
from torch import Tensor, nn
from torch.fx.experimental.optimization import fuse
from torch.utils.data import DataLoader, Subset
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2
from tqdm.auto import trange

from fmgd_torch import FixedLoader

BATCH_SIZE = 32
FEATURES = 512
# The backbone was trained on 224 pixels, but half that size is quick enough for a CPU.
SIDE = 112


def load(folder: Path, photos: int) -> tuple[Any, Any]:
    """Up to `photos` photos, drawn at random: four fifths to train on, and a fifth held out."""
    transform = v2.Compose([v2.Resize((SIDE, SIDE)), v2.PILToTensor()])
    dataset = ImageFolder(folder, transform, is_valid_file=is_photo)
    order = torch.randperm(len(dataset), generator=torch.Generator().manual_seed(0))
    chosen = order[:photos].tolist()
    cut = len(chosen) * 4 // 5
    return Subset(dataset, chosen[:cut]), Subset(dataset, chosen[cut:])


def is_photo(path: str) -> bool:
    """The download has a few empty files and a Thumbs.db among its photos."""
    try:
        with Image.open(path):
            return True
    except OSError:
        return False


class Embed(nn.Module):
    """Maps a batch of (photos, labels) to (features, labels)."""

    def __init__(self, device: str) -> None:
        super().__init__()
        self.device = device
        resnet = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
        # Fusing merges each BatchNorm into its convolution, which makes the backbone faster.
        self.backbone = fuse(resnet)
        settings: Any = resnet.pretrained_cfg
        self.normalise = v2.Normalize(settings["mean"], settings["std"])
        self.requires_grad_(False).eval().to(device).to(memory_format=torch.channels_last)

    def forward(self, batch: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        photos, labels = batch
        photos = photos.to(self.device, memory_format=torch.channels_last)
        return self.backbone(self.normalise(photos / 255)), labels.to(self.device)


def train(model: nn.Module, loader: Iterable[Sequence[Tensor]], epochs: int) -> None:
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3, fused=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in trange(epochs, unit="epoch", leave=False):
        for x, labels in loader:
            optimizer.zero_grad()
            F.cross_entropy(model(x), labels).backward()
            optimizer.step()
        scheduler.step()


@torch.no_grad()
def accuracy(model: nn.Module, loader: Iterable[Sequence[Tensor]]) -> float:
    return torch.cat([model(x).argmax(1) == labels for x, labels in loader]).float().mean().item()


def main(folder: Path, /, epochs: int = 10, photos: int = 5000, pack: Path | None = None) -> None:
    """Train a linear head on a frozen ResNet-18.

    Args:
        folder: It holds a subfolder of photos for each class.
        epochs: Passes over the training photos.
        photos: The most photos to use. A fifth of them are held out.
        pack: Where to cache the features for the next run. By default they stay in memory.
    """
    torch.manual_seed(0)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    training, held_out = load(folder, photos)
    embed = Embed(device)
    head = nn.Linear(FEATURES, len(training.dataset.classes)).to(device)

    loader = DataLoader(training, BATCH_SIZE, shuffle=True)
    # A fixed order of batches can cost a network a little accuracy, so the order changes.
    features = FixedLoader(loader, pack, mode="reordered", prepare=embed, device=device)
    train(head, features, epochs)

    print(f"Held-out accuracy: {accuracy(head, map(embed, DataLoader(held_out, BATCH_SIZE))):.3f}")


if __name__ == "__main__":
    tyro.cli(main)
