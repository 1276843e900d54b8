"""What a dataset or a `collate_fn` does beyond stacking is noticed."""

import itertools
import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import default_collate
from torchvision.transforms import v2

from fmgd_torch import pack
from fmgd_torch.batch.allclose import allclose
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.packs.writing.randomness import warn_if_random
from tests.packs.writing.helpers import Mapped

TEXTS = [(torch.full((1 + i % 7,), i), i) for i in range(96)]


def padded(samples):
    texts, labels = zip(*samples, strict=True)
    return pad_sequence(texts, batch_first=True), torch.tensor(labels)


def longest_first(samples):
    samples.sort(key=lambda sample: -len(sample[0]))
    return padded(samples)


def full_batches_only(samples):
    assert len(samples) == 8
    return longest_first(samples)


@pytest.mark.parametrize(
    "collate",
    [
        longest_first,
        full_batches_only,
        lambda samples: padded(samples[::-1]),
        lambda samples: padded(samples[1:] + samples[:1]),
        lambda samples: tuple(zip(*sorted(samples, key=lambda s: len(s[0])), strict=True)),
    ],
)
def test_a_collate_fn_that_reorders_never_gives_the_wrong_sample(tmp_path, collate):
    packed = pack(TEXTS, tmp_path / "p", 8, collate_fn=collate)
    assert sorted(int(label) for _, labels in packed for label in labels) == list(range(96))
    with pytest.raises(ValueError, match="collate_fn"):
        packed.samples[0]


@pytest.mark.parametrize(
    "collate",
    [
        padded,
        lambda samples: (*padded(samples), torch.arange(len(samples))),
        lambda samples: tuple(zip(*samples, strict=True)),
    ],
)
def test_one_that_keeps_the_order_gives_samples(tmp_path, collate):
    packed = pack(TEXTS, tmp_path / "p", 8, collate_fn=collate)
    assert [int(packed.samples[i][1]) for i in range(96)] == list(range(96))


@pytest.mark.parametrize("mix", [v2.CutMix, v2.MixUp])
@pytest.mark.parametrize("share", [1, 0.3])
def test_mixing_samples_is_warned_of(tmp_path, mix, share):
    photos = [(torch.full((3, 8, 8), float(i)), i % 2) for i in range(40)]

    def collate(samples):
        x, y = default_collate(samples)
        return mix(num_classes=2)(x, y) if torch.rand(()) < share else (x, y)

    with pytest.warns(UserWarning, match="collate_fn.*freezes") as caught:
        pack(photos, tmp_path / "p", 8, collate_fn=collate)
    assert [warning.filename for warning in caught] == [__file__]


def draws():
    return random.random(), np.random.rand(), torch.rand(()).item()


def seed_all():
    random.seed(1)
    np.random.seed(1)
    torch.manual_seed(1)


@pytest.mark.filterwarnings("ignore:.*freezes")
def test_probes_leave_the_global_generators_alone(tmp_path):
    noisy = Mapped(20, lambda index: draws())
    seed_all()
    expected = [draws() for _ in range(22)]
    seed_all()
    # The second call reuses the pack, so it reads samples only to probe them.
    for number in (20, 21):
        pack(noisy, tmp_path / "p", 5, collate_fn=torch.tensor, reuse=True)
        assert draws() == expected[number]


class Opaque:
    def __init__(self, content):
        self.content = content


@pytest.mark.parametrize(
    "make",
    [
        lambda n: Opaque(torch.full((2,), float(n))),
        lambda n: Opaque(SimpleNamespace(a=np.array([n]), b=float("nan"))),
        lambda n: Opaque(Image.new("L", (2, 2), n)),
        lambda n: Opaque(torch.tensor([0.0, n]).to_sparse()),
        lambda n: Opaque({"text": str(n)}),
        lambda n: torch.tensor([n, torch.nan, torch.inf]).bfloat16(),
    ],
)
def test_any_batch_can_be_compared(make):
    assert allclose(make(1), make(1))
    assert not allclose(make(1), make(2))
    assert not warn_if_random(BatchMaker(range(20), lambda samples: make(1)), 10)
    counter = itertools.count()
    with pytest.warns(UserWarning, match="freezes"):
        assert warn_if_random(BatchMaker(range(20), lambda samples: make(next(counter))), 10)
