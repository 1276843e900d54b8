"""A loader is cut before its first random step, or not at all."""

import itertools
import pickle
import random
from contextlib import closing

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import ConcatDataset, StackDataset, Subset, default_collate
from torchvision import transforms as v1
from torchvision import tv_tensors
from torchvision.transforms import v2

from fmgd_torch.batch.allclose import allclose
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.transforms.probe import find_cut
from fmgd_torch.transforms.records import SplitDataset, decode, encode
from fmgd_torch.utils.generators import Generators
from tests.transforms.augmenting import Noise, Pair, Photos, Transformed, global_states, reads

RNG = np.random.default_rng(0)
CROP = v1.Compose([v1.Resize((10, 10)), v1.RandomCrop(8), v1.ToTensor()])
PLAIN = v1.Compose([v1.Resize((8, 8)), v1.ToTensor(), v1.Normalize(0.5, 0.5)])
JOINT = v2.Compose([v2.ToImage(), v2.Resize((10, 10)), v2.RandomCrop(8)])


def cut_of(dataset, collate_fn=None):
    return find_cut(BatchMaker(dataset, collate_fn), [3, 1, 4, 5])


def after_bytes(*steps):
    return Photos(v1.Compose([v1.PILToTensor(), torch.Tensor.float, *steps]))


def with_mask(self, image, index):
    image, mask = self.tf(image, tv_tensors.Mask(np.array(image)[..., 0]))
    return {"image": image, "mask": mask.long()}


def closes(self, image, index):
    with closing(image):
        return Pair(self.tf(image), index)


def by_keyword(image, scale):
    return {"image": torch.tensor(np.array(image)) * random.random() * scale, "unused": 0}


def in_turn(self, image, index):
    for step in self.tf:
        image = step(image)
    return image


def two_crops(self, image, index):
    first, second = self.tf(image)
    return first, second


SPLIT = {
    "v1": (Photos(CROP), "Resize"),
    "nested": (Photos(v1.Compose([v2.Compose([v1.Grayscale(), CROP])])), "Grayscale, Resize"),
    "sequential": (
        Photos(v1.Compose([v1.PILToTensor(), nn.Sequential(v1.CenterCrop(9), v1.RandomCrop(8))])),
        "PILToTensor, CenterCrop",
    ),
    "floats are not cached": (Photos(v1.Compose([PLAIN, v1.RandomErasing()])), "Resize"),
    "lambda": (after_bytes(lambda x: x + random.random()), "PILToTensor, float"),
    "a global's": (after_bytes(lambda x: x + RNG.random()), "PILToTensor, float"),
    "seldom": (after_bytes(Noise(np.random, 0.02)), "PILToTensor, float"),
    **{
        f"own {type(generator)}": (after_bytes(Noise(generator, 0.02)), "PILToTensor, float")
        for generator in (random.Random(), RNG, np.random.RandomState(), torch.Generator())
    },
    "opaque": (Photos(lambda image: [CROP(image), CROP(image)]), ""),
    "unpacked": (Photos(lambda image: [CROP(image), CROP(image)], two_crops), ""),
    "called twice": (Photos(CROP, lambda s, x, _: (s.tf(x), s.tf(x))), "Resize"),
    "joint": (Photos(JOINT, with_mask), "ToImage, Resize"),
    "closed": (Photos(v1.Compose(CROP.transforms[1:]), closes), ""),
    "keywords": (Photos(by_keyword, lambda s, x, _: s.tf(image=x, scale=2)["image"]), ""),
    "list": (Photos(CROP.transforms, in_turn), ""),
    "palette": (Photos(CROP, lambda s, x, _: s.tf(x.quantize(7))), "Resize"),
    "wrapper": (Transformed(Subset(Photos(v1.Grayscale()), range(2, 20)), CROP), "Resize"),
    "both random": (Transformed(Photos(v1.RandomCrop(11)), PLAIN), ""),
    "concatenated": (ConcatDataset([Photos(PLAIN, size=900), Photos(CROP, size=2)]), None),
    "stacked": (StackDataset(a=Photos(CROP), b=range(24)), "Resize"),
    "rare class": (
        Photos({0: PLAIN, 1: CROP}, lambda s, x, i: s.tf[i % 50 == 49](x), size=2000),
        None,
    ),
    "no draw at this size": (Photos(v1.Compose([v1.RandomCrop((12, 14)), PLAIN])), ""),
}


@pytest.mark.parametrize(("dataset", "cached"), SPLIT.values(), ids=SPLIT)
def test_a_split_gives_what_the_dataset_gives(dataset, cached):
    generators = Generators(dataset)
    before, attributes = generators.states(), dict(vars(dataset))
    cut = pickle.loads(pickle.dumps(cut_of(dataset)))
    assert cut.varies == "transform", cut.reason
    assert cached is None or cut.cached == f"loading, {cached}".strip(", ")
    keys, split = (
        range(len(dataset) - 18, len(dataset)),
        SplitDataset(dataset, cut.starts, cut.lengths),
    )
    stored = list(map(encode, split.load(keys)))
    for seed in (5, 6):
        with generators.seeded(seed):
            ours = [split.finish(decode(data)) for data in stored]
        with generators.seeded(seed):
            assert allclose(ours, [dataset[key] for key in keys])
    assert generators.states() == before
    assert all(value is attributes[name] for name, value in vars(dataset).items())


def same_draw_twice(self, image, index):
    state = torch.get_rng_state()
    first = self.tf(image)
    torch.set_rng_state(state)
    return first, self.tf(image)


def swallows_errors(self, image, index):
    try:
        return self.tf(image) * 2
    except Exception:
        return torch.zeros(3, 8, 8)


COUNTER, MEMO = itertools.count(), {}
UNSPLIT = {
    "draws itself": Photos(PLAIN, lambda s, x, _: (s.tf(x), random.random() < 0.02)),
    "does more": Photos(CROP, lambda s, x, _: s.tf(x) * 2),
    "looks at it": Photos(CROP, lambda s, x, _: (y := s.tf(x), y.mean())),
    "asks its type": Photos(CROP, lambda s, x, _: (y := s.tf(x), torch.is_tensor(y))),
    "rewinds": Photos(CROP, same_draw_twice),
    "swallows": Photos(CROP, swallows_errors),
    "counts": after_bytes(lambda x: x + next(COUNTER)),
    "entropy": after_bytes(lambda x: x + (np.random.default_rng().random() < 1e-9)),
    "python's entropy": after_bytes(lambda x: x + (random.Random().random() < 1e-9)),
    "remembers": Photos(
        CROP, lambda s, x, i: MEMO[i] if i in MEMO else MEMO.setdefault(i, s.tf(x))
    ),
    "broken": Photos(CROP, lambda *_: 1 / 0),
}


@pytest.mark.parametrize("dataset", UNSPLIT.values(), ids=UNSPLIT)
def test_what_cannot_be_verified_is_not_cached(dataset):
    cut = cut_of(dataset)
    assert (cut.varies, cut.has_samples, cut.cached) == ("dataset", False, "nothing")
    assert all(isinstance(value, torch.Tensor) for value in MEMO.values())


@pytest.mark.parametrize(
    "dataset",
    [
        Photos(PLAIN, size=5000),
        Photos(PLAIN, lambda s, x, i: s.tf(x) + np.random.default_rng(i).random()),
    ],
)
def test_a_deterministic_dataset_is_read_little(dataset):
    reads.clear()
    before = global_states()
    cut = cut_of(dataset)
    assert (cut.varies, cut.has_samples) == ("nothing", True)
    assert reads.total() <= 32
    assert global_states() == before


def whole_batches_only(samples):
    assert len(samples) == 4
    return v2.MixUp(num_classes=24)(*default_collate(samples))


@pytest.mark.parametrize(
    "collate_fn", [whole_batches_only, lambda samples: (default_collate(samples), RNG.random() < 0)]
)
def test_a_random_collate_fn_is_found(collate_fn):
    cut = cut_of(Photos(PLAIN), collate_fn)
    assert (cut.varies, cut.cached) == ("collate_fn", "loading, Resize")
    assert cut.rerun == "ToTensor, Normalize, collate_fn"


@pytest.mark.parametrize(
    "read",
    [torch.tensor, lambda keys: [key - min(keys) for key in keys], lambda keys: [keys, keys]],
)
def test_samples_that_depend_on_their_batch_are_not_cached_singly(read):
    class Batches(list):
        __getitems__ = staticmethod(read)

    cut = cut_of(Batches(range(20)), lambda batch: batch)
    assert (cut.varies, cut.has_samples) == ("nothing", False)


def test_a_sample_that_the_sampler_avoids_may_be_broken():
    assert cut_of(Photos(CROP, lambda s, x, i: s.tf(x) if i < 6 else 1 / 0)).varies == "transform"


def test_a_copy_does_not_close_the_datasets_file(tmp_path):
    class Closing(Photos):
        def __del__(self):
            self.file.close()

    dataset = Photos(CROP)
    dataset.__class__, dataset.file = Closing, (tmp_path / "file").open("w")
    assert cut_of(dataset).varies == "transform"
    assert not dataset.file.closed
