"""Workers write photos into memory that is used again, which a script must never notice."""

from itertools import islice

import pytest
import torch
from torch.utils.data import DataLoader, Dataset
from torchvision import transforms

from fmgd_torch import FixedLoader
from fmgd_torch.batch.difference import first_difference, snapshots


class Photos(Dataset):
    def __init__(self, tall_from=200):
        self.pixels = torch.arange(200 * 3 * 20 * 12).view(200, 3, 20, 12).to(torch.uint8)
        steps = transforms.RandomHorizontalFlip(), transforms.ToTensor()
        self.transform, self.tall_from = transforms.Compose(steps), tall_from

    def __len__(self):
        return len(self.pixels)

    def __getitem__(self, index):
        pixels = self.pixels[index, :, : 20 if index >= self.tall_from else 12] + index % 7
        return self.transform(transforms.functional.to_pil_image(pixels)), index


def wrapped(dataset, **workers):
    loader = FixedLoader(DataLoader(dataset, 8, **workers))
    loader.load_state_dict(loader.state_dict() | {"draws": {"transform": [1, 0]}})
    return loader


def kept(loader):
    return [*loader, *loader]


def copied(loader):
    return [[part.clone() for part in batch] for _ in range(2) for batch in loader]


def kept_as_views(loader):
    return [[photos[2:, 0].numpy(), labels] for _ in range(2) for photos, labels in loader]


def overlapping(loader):
    return [[one[0].clone(), other[0].clone()] for one, other in zip(loader, loader, strict=True)]


def abandoned(loader):
    return [*islice(loader, 12), *islice(loader, 12), *copied(loader)]


def through_autograd(loader):
    weight = torch.ones(12, 12, requires_grad=True)
    sum((photos * weight).sum() for photos, _ in loader).backward()
    return [weight.grad]


def assert_alike(use, dataset, **workers):
    expected, found = (use(wrapped(dataset, **options)) for options in ({}, workers))
    assert len(found) == len(expected)
    assert first_difference(snapshots(found), snapshots(expected)) is None


@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize(
    "use", [kept, copied, kept_as_views, overlapping, abandoned, through_autograd]
)
def test_workers_give_the_batches_of_the_main_process(use, persistent):
    assert_alike(use, Photos(), num_workers=2, persistent_workers=persistent)


def test_a_batch_that_is_larger_than_the_first():
    assert_alike(copied, Photos(tall_from=96), num_workers=2)


def test_spawned_workers():
    options = {"persistent_workers": True, "multiprocessing_context": "spawn"}
    assert_alike(copied, Photos(), num_workers=1, **options)


def test_the_memory_is_used_again():
    loader = wrapped(Photos(), num_workers=1, persistent_workers=True)
    list(loader)
    batches = [(photos.data_ptr(), photos.is_shared()) for photos, _ in loader]
    assert len(set(batches)) <= 5
    assert not any(is_torchs for _, is_torchs in batches)
