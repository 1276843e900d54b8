"""What the benchmarks read."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

BATCH_SIZE = 100
SIZES = {"photos": 4_000, "rows": 200_000}


def seed_for(mode: str) -> int:
    """With a pack's own seed, the first shuffled epoch would be the stored batches, in order."""
    return 1 if mode == "shuffled" else 0


class Generated(Dataset[Any]):
    """A small pool of random samples, repeated, so that it takes no memory at any size.

    No contender compresses, so the values do not matter.
    """

    def __init__(self, kind: str, size: int) -> None:
        random = np.random.RandomState(0)
        if kind == "photos":
            self.pool = torch.from_numpy(
                random.randint(256, size=(101, 3, 128, 128), dtype=np.uint8)
            )
        else:
            self.pool = torch.from_numpy(random.standard_normal((101, 50))).float()
        self.size = size

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        return self.pool[index % len(self.pool)], index % 2

    def tensors(self) -> tuple[Tensor, Tensor]:
        indices = torch.arange(self.size)
        return self.pool[indices % len(self.pool)], indices % 2


def image_folder(photos: Path) -> ImageFolder:
    """The usual way to read photos, made to give what a pack holds."""
    transform = v2.Compose([v2.Resize((128, 128)), v2.PILToTensor()])
    return ImageFolder(photos, transform, is_valid_file=_is_photo)


def _is_photo(path: str) -> bool:
    return path.lower().endswith((".jpg", ".jpeg", ".png")) and Path(path).stat().st_size > 0
