"""A wide convolution of photos and its max-pooling, fused for the CPU.

The network's 11×11 convolution is most of its arithmetic, and both directions can skip much of it.
Forward, a discrete Fourier transform down the columns leaves one 1×11 convolution for each
frequency. Backward, only the pixel that won each pool has a gradient, so the kernel's gradient is
a weighted sum of those pixels' patches. Photos go through one at a time, to stay in cache.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

# The forward pass cuts a photo into overlapping horizontal tiles, and transforms each on its own. A
# tile yields this many rows of output. Taller tiles waste less work on the overlap, but make the
# inverse transform cost more.
_TILE_ROWS = 43
# A patch is the square of a photo that the kernel covers at one pixel. The backward pass, in
# `_sum_patches`, adds up patches in horizontal strips of this many rows. Taller strips need fewer
# look-ups by `embedding_bag`, but make its look-up table larger.
_STRIP_ROWS = 2


def convolve_and_pool(photos: Tensor, weight: Tensor, offset: Tensor, pool: int) -> Tensor:
    """`max_pool2d(conv2d(photos, weight, padding="same") + offset, pool, ceil_mode=True)`.

    `weight` is square and odd, `offset` is (height, width, filters), and `photos` get no gradient.
    """
    return _ConvolveAndPool.apply(photos, weight, offset, pool)


class _ConvolveAndPool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, photos: Tensor, weight: Tensor, offset: Tensor, pool: int) -> Tensor:
        convolve = _FourierConvolution(weight, *photos.shape[2:])
        pooled, winners = [], []
        for photo in photos:
            maps = convolve(photo).add_(offset)[None].permute(0, 3, 1, 2)
            values, where = F.max_pool2d(maps, pool, ceil_mode=True, return_indices=True)
            pooled.append(values)
            winners.append(where[0].int())
        ctx.save_for_backward(photos, weight, *winners)
        return torch.cat(pooled)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grads: Tensor) -> tuple[Tensor | None, ...]:
        photos, weight, *winners = ctx.saved_tensors
        filters, channels, size, _ = weight.shape
        height, width = photos.shape[2:]
        weight_grad = weight.new_zeros(filters, size, size * channels)
        offset_grad = weight.new_zeros(height * width, filters)
        for photo, where, grad in zip(photos, winners, grads, strict=True):
            weight_grad += _sum_patches(photo, where, grad, size)
            offset_grad.scatter_add_(0, where.flatten(1).T.long(), grad.flatten(1).T)
        weight_grad = weight_grad.unflatten(2, (size, channels)).permute(0, 3, 1, 2)
        return None, weight_grad, offset_grad.view(height, width, filters), None


class _FourierConvolution:
    """Maps a photo to (height, width, filters), in a buffer that the next call reuses."""

    def __init__(self, weight: Tensor, height: int, width: int) -> None:
        filters, self.channels, self.size, _ = weight.shape
        # `_TILE_ROWS` and the kernel's size are both odd, so `length` is odd too. `inverse` relies
        # on that: an even length would have a highest (Nyquist) frequency that must not be doubled.
        self.length = _TILE_ROWS + self.size - 1
        steps = torch.arange(self.length, dtype=torch.float64)
        angles = torch.outer(steps[: self.length // 2 + 1], steps) * (2 * math.pi / self.length)
        # The axes of `basis` are (real or imaginary part, frequency, row).
        basis = torch.stack([angles.cos(), -angles.sin()]).to(weight)
        inverse = basis[..., :_TILE_ROWS] * (2 / self.length)
        # The input is real, so only the non-negative frequencies are computed. The factor 2 above
        # makes each of them stand for its negative too. Frequency zero has no such twin, so its
        # factor is taken back.
        inverse[:, 0] /= 2
        self.basis, self.inverse = basis.flatten(0, 1), inverse.flatten(0, 1).T.contiguous()

        # Convolving amounts to multiplying the photo's spectrum by the complex conjugate of the
        # kernel's. That is done in real arithmetic, with two matrices for each frequency: the first
        # of `kernels` gives the real part of the product, and the second the imaginary part.
        real, imag = torch.einsum("ocyx,rfy->rfxco", weight, basis[..., : self.size])
        parts = torch.stack([real, imag], 3), torch.stack([-imag, real], 3)
        self.kernels = [part.flatten(1, 3) for part in parts]

        tiles = math.ceil(height / _TILE_ROWS)
        self.spectra = weight.new_empty(2, len(angles), tiles * width, filters)
        self.tile_spectra = self.spectra.view(-1, tiles, width * filters).unbind(1)
        self.tile_maps = weight.new_empty(tiles, _TILE_ROWS, width * filters)
        self.maps = self.tile_maps.view(-1, width, filters)[:height]

    def __call__(self, photo: Tensor) -> Tensor:
        rows = _padded_rows(photo, self.size, -photo.shape[1] % _TILE_ROWS)
        columns = self.basis @ rows.unfold(0, self.length, _TILE_ROWS).mT
        # Interleaving the real and imaginary parts makes each patch contiguous in memory.
        pairs = torch.view_as_real(torch.complex(*columns.chunk(2, dim=1))).flatten(2)
        patches = pairs.unfold(2, self.size * self.channels * 2, self.channels * 2)
        # The axes become (frequency, tile and column, position in the patch).
        patches = patches.transpose(0, 1).flatten(1, 2)
        for kernel, spectra in zip(self.kernels, self.spectra, strict=True):
            torch.bmm(patches, kernel, out=spectra)
        for spectra, maps in zip(self.tile_spectra, self.tile_maps, strict=True):
            torch.mm(self.inverse, spectra, out=maps)
        return self.maps


def _sum_patches(photo: Tensor, where: Tensor, weights: Tensor, size: int) -> Tensor:
    """For each filter, the weighted sum of the patches round the pixels `where`."""
    channels, _, width = photo.shape
    filters, pooled_rows, _ = where.shape
    rows = _padded_rows(photo, size, -size % _STRIP_ROWS)
    strips = rows.unfold(1, size * channels, channels).unfold(0, _STRIP_ROWS, 1)
    # `table` has one row for each pixel. That row holds the strip whose top left corner is the
    # pixel: `_STRIP_ROWS` rows and `size` columns of the padded photo, in all channels.
    table = strips.mT.reshape(-1, _STRIP_ROWS * size * channels)
    # `embedding_bag` makes one weighted sum of strips, a "bag", for each of the `pooled_rows` and
    # each filter. The transpose orders the bags from the top of the photo to the bottom, so that
    # `table` is read in order, which suits the CPU's cache. `sum(0)` adds up each filter's bags.
    bags, weights = (values.transpose(0, 1).flatten(0, 1) for values in (where, weights))
    sums = [
        F.embedding_bag(bags, table[top * width :], mode="sum", per_sample_weights=weights)
        .view(pooled_rows, filters, _STRIP_ROWS, -1)
        .sum(0)
        for top in range(0, size, _STRIP_ROWS)
    ]
    return torch.cat(sums, dim=1)[:, :size]


def _padded_rows(photo: Tensor, size: int, extra_rows: int) -> Tensor:
    margin = size // 2
    return F.pad(
        photo.permute(1, 2, 0), (0, 0, margin, margin, margin, margin + extra_rows)
    ).flatten(1)
