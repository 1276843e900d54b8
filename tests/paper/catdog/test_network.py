import pytest
import torch
from torch import nn
from torch.testing import assert_close

from fmgd_torch.paper.catdog.augment import flip_and_shift, flip_and_warp
from fmgd_torch.paper.catdog.network import CatDogNet
from support.plain_network import plain_network


def twins(device):
    torch.manual_seed(0)
    fast, plain = CatDogNet().to(device, torch.float64), plain_network().to(device, torch.float64)
    for layer in fast.modules():
        if isinstance(layer, nn.BatchNorm2d):
            nn.init.normal_(layer.weight)
            nn.init.normal_(layer.bias)
    plain.load_state_dict(dict(zip(plain.state_dict(), fast.state_dict().values(), strict=True)))
    return fast, plain


def test_has_the_papers_parameter_count():
    assert sum(p.numel() for p in CatDogNet().parameters()) == 965_800


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("photos_need_grad", [False, True], ids=["fused", "folded"])
def test_equals_the_plain_network(device, training, photos_need_grad):
    fast, plain = twins(device)
    photos = torch.rand(2, 3, 128, 128, dtype=torch.float64, device=device)
    photos.requires_grad_(photos_need_grad)
    results = []
    for model in (fast, plain):
        logits = model.train(training)(photos)
        inputs = [*model.parameters(), *[photos] * photos_need_grad]
        grads = torch.autograd.grad(logits.square().sum(), inputs)
        results.append([logits, *grads, *model.buffers()])
    assert_close(results[0], results[1], rtol=1e-8, atol=1e-11)


def test_uint8_photos_are_scaled_to_one(device):
    model = CatDogNet().to(device).eval()
    photos = torch.randint(256, (2, 3, 128, 128), dtype=torch.uint8, device=device)
    assert_close(model(photos), model(photos / 255))


def test_bfloat16_is_close_to_float32(device):
    model = twins(device)[0].float().eval()
    photos = torch.rand(1, 3, 128, 128, device=device)
    with torch.no_grad(), torch.autocast(device, torch.bfloat16):
        rounded = model(photos)
    assert rounded.dtype == torch.bfloat16
    assert_close(rounded.float(), model(photos), atol=0.01, rtol=0)


def test_each_photo_gets_its_own_flip_and_shift(device):
    torch.manual_seed(0)
    photo = torch.arange(3 * 8 * 8, dtype=torch.uint8).view(3, 8, 8)
    padded = nn.functional.pad(photo.float(), (1, 1, 1, 1), mode="reflect").byte()
    crops = [padded[:, y : y + 8, x : x + 8] for y in range(3) for x in range(3)]
    expected = {tuple(view.flatten().tolist()) for crop in crops for view in (crop, crop.flip(-1))}
    batch = flip_and_shift(photo.expand(300, -1, -1, -1).to(device), shift=1, flip=True)
    assert {tuple(view.flatten().tolist()) for view in batch} == expected


def warps(device, **limits):
    """Each photo's map to its source's x and y, as slopes and an offset in pixels."""
    torch.manual_seed(0)
    y, x = torch.meshgrid(torch.arange(64), torch.arange(64), indexing="ij")
    photos = torch.stack([x, y, x]).byte().expand(500, -1, -1, -1).to(device)
    options = {"shift": 0, "flip": False, "zoom": 0, "rotate": 0, **limits}
    middle = 255 * flip_and_warp(photos, **options)[:, :2, 31:33, 31:33].cpu()
    along_x, along_y = (middle[..., i, j] - middle[..., 0, 0] for i, j in ((0, 1), (1, 0)))
    return along_x, along_y, middle.mean((2, 3)) - 31.5


def test_warps_fill_their_limits_and_no_more(device):
    def span(values):
        return pytest.approx((values.min().item(), values.max().item()), rel=0.03)

    along_x, along_y, _ = warps(device, zoom=0.5)
    assert span(1 / along_x[:, 0]) == (1, 1.5)
    assert span(1 / along_y[:, 1]) == (1, 1.5)
    along_x, _, _ = warps(device, rotate=20)
    assert span(torch.atan2(along_x[:, 1], along_x[:, 0]).rad2deg()) == (-20, 20)
    assert span(warps(device, shift=4)[2]) == (-4, 4)
    assert 200 < (warps(device, flip=True)[0][:, 0] < 0).sum() < 300


def test_augmentation_can_be_turned_off():
    photos = torch.randint(256, (4, 3, 8, 8), dtype=torch.uint8)
    assert torch.equal(flip_and_shift(photos, shift=0, flip=False), photos)
    assert_close(flip_and_warp(photos, shift=0, flip=False, zoom=0, rotate=0), photos / 255)
