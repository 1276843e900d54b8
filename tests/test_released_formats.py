"""Files that releases wrote still open. The files in fixtures/ are never rewritten.

Format 1's were made from `samples`, `run` and `training_parts` below, and format 2's packs by
`pack(dataset, path, **options)` for each entry of `FORMAT_2_PACKS`.
"""

import shutil
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import default_collate
from torchvision import tv_tensors

from fmgd_torch import FMGD, FixedPartitionSampler, PackedShardDataset, PolynomialDecay, compare
from tests.packs.format.typed import Colour, Doubled, Features, assert_alike
from tests.same import assert_same

FORMAT_1 = Path(__file__).parent / "fixtures" / "format-1"
FORMAT_2 = FORMAT_1.with_name("format-2")
BATCHES = [[1, 7, 9, 0], [6, 4, 5, 8], [2, 3]]
CHOSEN = [[9], [3, 1, 4, 0, 5], [2, 6], [8, 7]]


def samples():
    return [
        {"x": torch.tensor([i, i / 4], dtype=torch.bfloat16), "more": (i, f"é{i}", bytes([i]))}
        for i in range(10)
    ]


def scenes():
    def boxes(count):
        corners = torch.arange(4.0 * count).view(count, 4)
        return tv_tensors.BoundingBoxes(corners, format="XYXY", canvas_size=(20, 20 + count))

    return [(tv_tensors.Image(torch.full((1, 2, 2), i)), boxes(i % 3)) for i in range(10)]


def typed_batch(rows):
    x = torch.tensor(rows, dtype=torch.float32)
    return Features(
        dataclass=Doubled(x),
        sparse=x.to_sparse(),
        labels=([Colour.GREEN] * len(rows), np.str_("é"), x.shape),
        edges=defaultdict(list, {("a", "to", "b"): x.numpy()}),
    )


FORMAT_2_PACKS = {
    "plain.pack": (samples(), {"batch_size": 4, "batches_per_shard": 2}),
    "chosen.pack": (samples(), {"batches": CHOSEN}),
    "typed.pack": (range(10), {"batch_size": 4, "collate_fn": typed_batch}),
    "detection.pack": (
        scenes(),
        {"batch_size": 4, "collate_fn": lambda rows: tuple(zip(*rows, strict=True))},
    ),
}


def run(out, augment):
    def make_model():
        model = nn.Linear(2, 1, dtype=torch.float64)
        nn.utils.vector_to_parameters(torch.zeros(3, dtype=torch.float64), model.parameters())
        return model

    x = torch.arange(20, dtype=torch.float64).view(10, 2) % 7 / 4
    data = list(zip(x, x[:, :1] - 2 * x[:, 1:], strict=True))
    options = {"batch_size": 4, "epochs": 3, "lr": 0.1, "momentum": 0.5, "methods": ["sfmgd"]}
    schedule = partial(PolynomialDecay, power=1)
    return compare(
        make_model,
        data,
        nn.functional.mse_loss,
        make_scheduler=schedule,
        augment=augment,
        out=out,
        device="cpu",
        **options,
    )


def training_parts():
    theta = torch.zeros(1, dtype=torch.float64)
    optimizer = FMGD(
        [theta], 0.5, momentum=0.5, num_batches=3, average=True, variance_reduction=True
    )
    scheduler = PolynomialDecay(optimizer, power=1, steps_per_epoch=3)
    return theta, optimizer, scheduler, FixedPartitionSampler(10, 4, mode="reordered")


def take_steps(theta, optimizer, scheduler, batches):
    for batch in batches:
        theta.grad = theta - sum(batch)
        optimizer.step()
        scheduler.step()


def test_pack():
    packed, expected = PackedShardDataset(FORMAT_1 / "tiny.pack"), samples()
    assert_same(list(packed), [default_collate([expected[i] for i in batch]) for batch in BATCHES])
    assert packed.samples[7]["more"] == [7, "é7", b"\x07"]
    assert packed.metadata == {"note": "generated"}


@pytest.mark.parametrize("name", FORMAT_2_PACKS)
def test_pack_of_format_2(name):
    if name == "detection.pack" and torch.__version__ < "2.8":
        pytest.skip("the fixture's boxes have an attribute that this torchvision lacks")
    dataset, options = FORMAT_2_PACKS[name]
    collate = options.get("collate_fn", default_collate)
    expected = [collate([dataset[i] for i in batch]) for batch in options.get("batches", BATCHES)]
    assert_alike(list(PackedShardDataset(FORMAT_2 / name)), expected)


def test_samples_of_format_2():
    for name in ("plain.pack", "chosen.pack"):
        assert PackedShardDataset(FORMAT_2 / name).samples[7]["more"] == [7, "é7", b"\x07"]
    found = PackedShardDataset(FORMAT_2 / "detection.pack").samples
    assert_alike([found[i] for i in range(10)], scenes())


def test_comparison_stopped_after_two_epochs(tmp_path):
    calls = []

    def unchanged(x):
        calls.append(x)
        return x

    shutil.copytree(FORMAT_1 / "run", tmp_path / "run")
    resumed = [row["train_loss"] for row in run(tmp_path / "run", unchanged).rows]
    # The calls are the warm-up step and the three steps of the remaining epoch.
    assert len(calls) == 1 + 3
    assert resumed == pytest.approx(
        [0.45221924894828336, 0.3399112321274852, 0.30872450745291713], rel=1e-12
    )
    assert resumed == pytest.approx(
        [row["train_loss"] for row in run(None, unchanged).rows], rel=1e-12
    )


def test_states_saved_after_four_steps():
    saved = torch.load(FORMAT_1 / "states.pt", weights_only=True)
    theta, *parts = training_parts()
    theta.copy_(saved["theta"])
    for part, name in zip(parts, ("optimizer", "scheduler", "sampler"), strict=True):
        part.load_state_dict(saved[name])
    take_steps(theta, *parts)

    unbroken, optimizer, scheduler, sampler = training_parts()
    take_steps(unbroken, optimizer, scheduler, [*sampler, *sampler])
    assert theta.item() == unbroken.item() == pytest.approx(14.3359375, rel=1e-12)
