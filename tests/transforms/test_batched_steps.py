"""Steps on a whole batch give torchvision's values, with torchvision's distribution of draws."""

import numpy as np
import pytest
import torch
from scipy import stats
from timm.data import create_transform
from torch.utils.data import default_collate
from torchvision import transforms as v1
from torchvision.transforms import v2

from fmgd_torch.batch.allclose import allclose
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.transforms import torchvision as batched_steps
from fmgd_torch.transforms.finishing import BatchDraws, Unconverted, finish_batch
from fmgd_torch.transforms.records import SplitDataset
from fmgd_torch.utils.generators import Generators
from fmgd_torch.utils.seeding import Seeds, fork_rng
from tests.transforms.augmenting import PHOTOS, Photos, photo

MEAN, STD = (0.4, 0.5, 0.6), (0.2, 0.3, 0.4)
FORMS = {
    "rgb": lambda image: image,
    "grey": lambda image: image.convert("L"),
    "palette": lambda image: image.quantize(9),
    "alpha": lambda image: image.convert("RGBA"),
    "array": np.array,
    "tensor": v1.PILToTensor(),
    "tv": v2.ToImage(),
}


def batch_of(dataset, keys, collate_fn=None, converts=True):
    split = SplitDataset(dataset, {".tf": 0}, {})
    with BatchDraws(Generators(), Seeds.of(0)) as draws:
        return finish_batch(
            split, split.load(keys), BatchMaker(dataset, collate_fn), draws, converts
        )


def pipelines(t):
    """Yield pipelines whose random steps have one possible outcome, so values can be compared."""
    to_float = [v1.ToTensor()] if t is v1 else [v2.ToImage(), v2.ToDtype(torch.float32, True)]
    yield [t.RandomHorizontalFlip(1), t.RandomVerticalFlip(0), *to_float, t.Normalize([0.4], [0.2])]
    yield [t.RandomVerticalFlip(1), t.PILToTensor(), t.ConvertImageDtype(torch.float64)]
    yield [*to_float, t.Normalize(MEAN, STD, True), t.Pad(1), t.RandomHorizontalFlip(1)]
    yield [*to_float, t.RandomCrop((14, 16), 1), t.Pad(1, fill=1)]
    yield [t.Pad((1, 2), fill=9), t.RandomInvert(1), *to_float, t.RandomErasing(0)]
    yield [t.Pad(2, fill=(1, 2, 3)), t.Pad([-1]), t.RandomCrop((14, 16)), t.CenterCrop(4)]
    yield [t.RandomCrop((14, 16), 1), t.RandomHorizontalFlip(1), t.ConvertImageDtype(torch.float)]
    for mode in ("constant", "edge", "reflect", "symmetric"):
        yield [t.RandomCrop((18, 18), (1, 2, 3, 4), padding_mode=mode), *to_float]


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("library", [v1, v2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_are_torchvisions(library, form, dtype, request):
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(dtype)
    compared = 0
    for steps in pipelines(library):
        dataset = Photos(library.Compose(steps), lambda s, x, i: {"x": s.tf(form(x)), "y": i})
        try:
            expected = [dataset[key] for key in range(3)]
        except (TypeError, ValueError, RuntimeError, OSError):
            # The stock pipeline rejects this form of input, so there is nothing to compare.
            continue
        compared += 1
        assert allclose(batch_of(dataset, range(3), list), expected), steps
        if torch.is_tensor(expected[0]["x"]):
            batch = Unconverted(batch_of(dataset, range(3), converts=False)).converted()
            assert allclose(batch, default_collate(expected)), steps
    assert compared


def test_photos_of_several_sizes_stay_apart():
    tf = v1.Compose([v1.Pad(1), v1.RandomHorizontalFlip(1), v1.ToTensor()])
    dataset = Photos(tf, lambda s, _, i: s.tf(photo(i, 4 + i)))
    assert allclose(batch_of(dataset, range(3), list), [dataset[key] for key in range(3)])


@pytest.mark.parametrize("tf", [create_transform(8, is_training=False), v1.ToTensor()])
def test_photos_stay_bytes_until_they_are_converted(tf):
    dataset = Photos(tf)
    batch = batch_of(dataset, range(3), converts=False)
    assert batch[0][1].dtype == torch.uint8
    assert allclose(
        Unconverted(batch).converted(), default_collate([dataset[key] for key in range(3)])
    )


@pytest.mark.parametrize("t", [v1, v2])
def test_each_sample_draws_its_own_crop_and_flip(t):
    tf = t.Compose(
        [t.RandomCrop((13, 14), padding=1), t.RandomHorizontalFlip(0.3), t.PILToTensor()]
    )
    dataset = Photos(tf)
    with fork_rng(0):
        theirs = torch.stack([tf(PHOTOS[0]) for _ in range(1200)])
    ours, _ = batch_of(dataset, [0] * 1200)
    versions, found = torch.cat([ours, theirs]).unique(dim=0, return_inverse=True)
    assert len(versions) == 2 * 3 * 2
    counts = [half.bincount(minlength=12).tolist() for half in found.split(1200)]
    assert stats.chi2_contingency(counts).pvalue > 0.001


@pytest.mark.parametrize(
    ("size", "scale"), [((40, 60), (0.08, 1)), ((90, 20), (0.2, 1)), ((20, 91), (0.9, 1))]
)
def test_resized_crops_are_drawn_as_torchvision_draws_them(size, scale):
    image, ratio = photo(0, *size), (3 / 4, 4 / 3)
    with fork_rng(0):
        theirs = np.array(
            [v1.RandomResizedCrop.get_params(image, scale, ratio) for _ in range(1500)]
        )
    step = v1.RandomResizedCrop(8, scale, ratio)
    ours = batched_steps.crop_boxes(np.full((1500, 2), size), step, np.random.default_rng(0))
    for weights in (*np.eye(4), [1, 0, 1, 0], [0, 0, 1, -1]):
        assert stats.ks_2samp(ours @ weights, theirs @ weights, method="asymp").pvalue > 0.001


@pytest.mark.parametrize("form", ["rgb", "grey", "tensor"])
@pytest.mark.parametrize("mode", [v1.InterpolationMode.BILINEAR, v1.InterpolationMode.BICUBIC])
@pytest.mark.parametrize("size", [(5, 6), (20, 17)])
def test_resized_crops_differ_only_by_rounding(form, mode, size, monkeypatch):
    box = 1, 3, 9, 10
    monkeypatch.setattr(batched_steps, "crop_boxes", lambda *_: np.array([box]))
    monkeypatch.setattr("fmgd_torch.transforms.batched._matches", lambda *_: True)
    dataset = Photos(
        v2.RandomResizedCrop(size, interpolation=mode), lambda s, x, _: s.tf(FORMS[form](x))
    )
    (ours,) = batch_of(dataset, [0], list)
    theirs = v2.functional.resized_crop(FORMS[form](PHOTOS[0]), *box, size, mode)
    assert type(ours) is type(theirs)
    assert np.abs(np.asarray(ours).astype(int) - np.asarray(theirs)).max() <= 2
