"""Augmentation of a whole batch, on its device."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def flip_and_shift(photos: Tensor, *, shift: int, flip: bool) -> Tensor:
    """Mirror each photo or not, and move it by up to `shift` pixels, reflecting at the edges."""
    if not (shift or flip):
        return photos
    count, _, height, width = photos.shape
    rows = _shifted(count, height, shift, photos.device)
    columns = _shifted(count, width, shift, photos.device)
    if flip:
        mirrored = torch.rand(count, 1, device=photos.device) < 0.5
        columns = torch.where(mirrored, columns.flip(1), columns)
    photos = photos.gather(2, rows[:, None, :, None].expand_as(photos))
    return photos.gather(3, columns[:, None, None, :].expand_as(photos))


def flip_and_warp(photos: Tensor, *, shift: int, flip: bool, zoom: float, rotate: float) -> Tensor:
    """Also enlarge each square photo by up to `zoom`, and turn it by up to `rotate` degrees.

    The result is floats in [0, 1]. Each side is enlarged by its own factor, and the view may move
    over all that the enlarging hides.
    """
    count, _, side, _ = photos.shape
    draws = torch.rand(count, 6, device=photos.device)
    view = 1 / (1 + zoom * draws[:, :2])
    centre = (2 * draws[:, 2:4] - 1) * (1 - view + 2 * shift / side)
    angle = (2 * draws[:, 4] - 1) * math.radians(rotate)
    turn = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], 1).view(count, 2, 2)
    if flip:
        view[:, 0] *= torch.where(draws[:, 5] < 0.5, -1, 1)
    theta = torch.cat([turn * view[:, None], centre[..., None]], dim=2)
    grid = F.affine_grid(theta, list(photos.shape), align_corners=False)
    return F.grid_sample(photos / 255, grid, padding_mode="reflection", align_corners=False)


def _shifted(count: int, side: int, shift: int, device: torch.device) -> Tensor:
    """For each photo, the source of each pixel along one side."""
    moves = torch.randint(-shift, shift + 1, (count, 1), device=device)
    sources = (torch.arange(side, device=device) + moves).abs()
    return torch.minimum(sources, 2 * (side - 1) - sources)
