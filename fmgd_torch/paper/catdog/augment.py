"""Augmentation of a whole batch, on its device."""

import torch
from torch import Tensor


def flip_and_shift(photos: Tensor, *, shift: int, flip: bool) -> Tensor:
    """Mirror each photo or not, and move it by up to `shift` pixels, reflecting at the edges."""
    count, _, height, width = photos.shape
    rows = _shifted(count, height, shift, photos.device)
    columns = _shifted(count, width, shift, photos.device)
    if flip:
        mirrored = torch.rand(count, 1, device=photos.device) < 0.5
        columns = torch.where(mirrored, columns.flip(1), columns)
    photos = photos.gather(2, rows[:, None, :, None].expand_as(photos))
    return photos.gather(3, columns[:, None, None, :].expand_as(photos))


def _shifted(count: int, side: int, shift: int, device: torch.device) -> Tensor:
    """For each photo, the source of each pixel along one side."""
    moves = torch.randint(-shift, shift + 1, (count, 1), device=device)
    sources = (torch.arange(side, device=device) + moves).abs()
    return torch.minimum(sources, 2 * (side - 1) - sources)
