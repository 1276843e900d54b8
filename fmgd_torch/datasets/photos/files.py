"""Photos as an ordinary dataset, which decodes a file each time it is asked for."""

import torch
from torch import Tensor
from torch.utils.data import Dataset

from fmgd_torch.datasets.photos.archive import PhotoArchive
from fmgd_torch.datasets.photos.decoding import decode
from fmgd_torch.datasets.photos.layout import Labels, PhotoLayout, stratified_split, thinned
from fmgd_torch.packs.reading.dataset import PackedShardDataset


class PhotoFiles(Dataset[tuple[Tensor, int]]):
    """The pixels and class numbers that a pack of these photos holds."""

    def __init__(self, archive: PhotoArchive, labels: Labels, side: int) -> None:
        self._archive, self._photos, self._side = archive, list(labels.items()), side

    def __len__(self) -> int:
        return len(self._photos)

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        name, label = self._photos[index]
        try:
            pixels = decode(self._archive.read(name), self._side)
        except ValueError as error:
            raise ValueError(
                f"{self._archive.path}: {name} can no longer be read ({error}). Put it back."
            ) from error
        return torch.from_numpy(pixels.copy()), label


def training_photos(layout: PhotoLayout, train: PackedShardDataset) -> Labels:
    """The files that `pack_splits` put into `train`, in the order of its samples."""
    made_from, skipped = train.metadata["source"], train.metadata["skipped"]
    if made_from["max_photos"] is not None:
        layout = thinned(layout, made_from["max_photos"], made_from["seed"])
    labels = {name: label for name, label in layout.train.items() if name not in skipped}
    if layout.validation:
        return labels
    return stratified_split(labels, made_from["train_fraction"], made_from["seed"])[0]
