"""A reconstruction of the paper's CNN, which has its 965,800 parameters."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fmgd_torch.paper.catdog.first_block import convolve_and_pool

SIDE = 128


class CatDogNet(nn.Module):
    """Maps photos (n, 3, 128, 128), as uint8 or as floats in [0, 1], to a logit for each class.

    It is the function of the plain stack of these layers, computed faster: pooling comes before
    ReLU, with which it commutes, and the first BatchNorm is folded into the first convolution.
    """

    def __init__(self, num_classes: int = 2) -> None:
        super().__init__()
        self.norm = nn.BatchNorm2d(3)
        self.conv = nn.Conv2d(3, 32, 11, padding=5)
        self.rest = nn.Sequential(
            nn.ReLU(),
            nn.BatchNorm2d(32),
            nn.Conv2d(32, 32, 5),
            nn.MaxPool2d(3, ceil_mode=True),
            nn.ReLU(),
            nn.BatchNorm2d(32),
            nn.Conv2d(32, 64, 3),
            nn.ReLU(),
            nn.Conv2d(64, 128, 3),
            nn.MaxPool2d(2, ceil_mode=True),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(3200, 256),
            nn.ReLU(),
            nn.Linear(256, 64),
            nn.ReLU(),
            nn.Linear(64, num_classes),
        )

    def forward(self, photos: Tensor) -> Tensor:
        if photos.dtype == torch.uint8:
            photos = photos.to(self.conv.weight.dtype).div_(255)
        return self.rest(self._first_block(self._standardise(photos)))

    def _standardise(self, photos: Tensor) -> Tensor:
        """The first BatchNorm without its scale and shift."""
        norm = self.norm
        assert norm.momentum is not None
        mean, variance = norm.running_mean, norm.running_var
        assert mean is not None
        assert variance is not None
        if self.training and norm.num_batches_tracked is not None:
            norm.num_batches_tracked += 1
        if photos.is_cpu or not self.training:
            options: dict[str, Any] = {"momentum": norm.momentum, "eps": norm.eps}
            return F.batch_norm(
                photos.contiguous(), mean, variance, training=self.training, **options
            )
        # BatchNorm on a GPU uses one multiprocessor per channel, which is slow for the three
        # channels of a photo, so the statistics are computed here instead.
        batch_variance, batch_mean = torch.var_mean(photos, (0, 2, 3), correction=0, keepdim=True)
        count = photos[:, 0].numel()
        mean.lerp_(batch_mean.detach().flatten(), norm.momentum)
        variance.lerp_(batch_variance.detach().flatten() * (count / (count - 1)), norm.momentum)
        return (photos - batch_mean) * (batch_variance + norm.eps).rsqrt()

    def _first_block(self, photos: Tensor) -> Tensor:
        # The scale and shift of `self.norm` are applied to the convolution's kernel instead of to
        # the photos. The convolution's input then needs no gradient, which is costly to compute.
        # The shift cannot simply join the bias, because it must not apply to the zero padding. So
        # `shift` is the kernel for an extra input channel that is 1 on the photo and 0 in the
        # padding.
        scaled = self.conv.weight * self.norm.weight[:, None, None]
        shift = (self.conv.weight * self.norm.bias[:, None, None]).sum(1)
        assert self.conv.bias is not None
        if _suits_fused_block(photos):
            rows, columns = (_inside(side, shift) for side in photos.shape[2:])
            offset = torch.einsum("hy,wx,oyx->hwo", rows, columns, shift) + self.conv.bias
            return convolve_and_pool(photos, scaled, offset.contiguous(), pool=3)
        with_ones = F.pad(photos, (0, 0, 0, 0, 0, 1), value=1.0)
        maps = F.conv2d(
            with_ones.contiguous(memory_format=torch.channels_last),
            torch.cat([scaled, shift[:, None]], dim=1),
            self.conv.bias,
            padding=self.conv.padding,
        )
        return F.max_pool2d(maps, 3, ceil_mode=True)


def _suits_fused_block(photos: Tensor) -> bool:
    return (
        photos.is_cpu
        and photos.dtype in (torch.float32, torch.float64)
        and not photos.requires_grad
        and not torch.is_autocast_enabled("cpu")
    )


def _inside(side: int, kernel: Tensor) -> Tensor:
    """For each pixel along a side and each tap of the kernel, 1 if the tap is on the photo."""
    taps = kernel.shape[-1]
    return F.pad(kernel.new_ones(side), (taps // 2, taps // 2)).unfold(0, taps, 1)
