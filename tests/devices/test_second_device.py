"""What a GPU user runs, each against its result on the CPU."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_sequence, pad_packed_sequence
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset

import fmgd_torch
from fmgd_torch import FixedPartitionSampler, compare, fit, pack
from fmgd_torch.comparing.from_dataset import from_dataset
from fmgd_torch.fixed_loader.stores.batch_pack import BatchPack
from fmgd_torch.frozen.hashing import digests
from fmgd_torch.glm import theory
from fmgd_torch.paper.catdog.classifier import load_classifier
from fmgd_torch.paper.catdog.config import CatDogConfig
from fmgd_torch.paper.catdog.run import run_catdog
from tests.datasets.photos.pets import write_pets
from tests.frozen.twins import assert_trains_alike
from tests.transforms.augmenting import Photos

X = torch.randn(24, 4, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > 0).long() + (X[:, 1] > 0).long()
DATA = TensorDataset(X, Y)


class HostCopies(TorchDispatchMode):
    """Counts the operations that take values from the CPU to another device."""

    count = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        given, made = (
            {leaf.device.type for leaf in tree_leaves(nest) if torch.is_tensor(leaf) and leaf.ndim}
            for nest in (args, result)
        )
        self.count += "cpu" in given and bool(made - {"cpu"})
        return result


def test_the_device_is_strict_and_copies_to_it_are_counted(second_device):
    with HostCopies() as copies:
        there = X.to(second_device)
        there.copy_(X).clone()
    assert copies.count == 2
    with pytest.raises(RuntimeError, match="same device"):
        there + X
    with pytest.raises((TypeError, RuntimeError)):
        there.numpy()


def assert_same_losses(ours, on_cpu, tolerance=1e-4):
    assert ours.hardware["device"] != on_cpu.hardware["device"] == "cpu"
    for name in {"train_loss", "val_loss"} & set(on_cpu.rows[0]):
        expected = [row[name] for row in on_cpu.rows]
        assert [row[name] for row in ours.rows] == pytest.approx(expected, rel=tolerance)


def assert_compares_alike(device, make_model, data, loss_fn, **options):
    options = {"epochs": 2, "lr": 0.1, "progress": False, **options}
    assert_same_losses(
        *(compare(make_model, data, loss_fn, device=where, **options) for where in (device, "cpu"))
    )


def linear():
    return nn.Linear(4, 3)


def test_compare_with_a_weighted_loss(second_device):
    loss_fn = nn.CrossEntropyLoss(weight=torch.tensor([1.0, 2.0, 5.0]))
    assert_compares_alike(second_device, linear, DATA, loss_fn, batch_size=8, validation=DATA)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn = nn.RNN(1, 3)

    def forward(self, sequences):
        return pad_packed_sequence(self.rnn(sequences)[0])[0].sum(0)


def as_sequences(samples):
    sequences = [x[: 2 + y, None] for x, y in samples]
    return pack_sequence(sequences, enforce_sorted=False), torch.stack([y for _, y in samples])


def test_compare_with_a_packed_sequence(second_device):
    options = {"batch_size": 8, "collate_fn": as_sequences, "methods": ["fmgd"]}
    assert_compares_alike(second_device, Recurrent, DATA, nn.CrossEntropyLoss(), **options)


@dataclass
class Graph:
    """Moves itself in place, as PyG's batches do, and keeps its counts on the CPU."""

    nodes: torch.Tensor
    counts: torch.Tensor

    def to(self, device, non_blocking=False):
        self.nodes = self.nodes.to(device, non_blocking=non_blocking)
        return self


class OnGraphs(nn.Linear):
    def forward(self, graph):
        return super().forward(graph.nodes) * graph.counts.numpy().max().item()


def as_graph(samples):
    x, y = map(torch.stack, zip(*samples, strict=True))
    return Graph(x, torch.ones(len(x))), y


def test_compare_with_an_object_that_moves_itself(second_device):
    options = {"batch_size": 8, "collate_fn": as_graph, "methods": ["fmgd"]}
    loss_fn = nn.CrossEntropyLoss()
    assert_compares_alike(second_device, lambda: OnGraphs(4, 3), DATA, loss_fn, **options)


def test_compare_on_a_data_loader(second_device):
    loader = DataLoader(DATA, 8, shuffle=True)
    assert_compares_alike(second_device, linear, loader, nn.CrossEntropyLoss())


def test_compare_pins_only_data_on_the_host(second_device):
    for device, is_pinned in (("cpu", True), (second_device, False)):
        data = TensorDataset(X.to(device), Y.to(device))
        loaders = from_dataset(data, ["sfmgd"], batch_size=8, pin_memory=True)
        assert loaders.makers["sfmgd"](0, 0).loader.pin_memory is is_pinned


def test_seconds_from_two_devices_are_not_compared(second_device, tmp_path):
    loader, loss_fn = DataLoader(DATA, 8, shuffle=True), nn.CrossEntropyLoss()
    run = partial(compare, linear, loader, loss_fn, lr=0.1, out=tmp_path, progress=False)
    assert run(epochs=1, device="cpu").verdict["timed"]
    # The saved run already has this epoch, so nothing is trained on the second device.
    assert run(epochs=1, device=second_device).verdict["timed"]
    result = run(epochs=2, device=second_device)
    assert (result.verdict["timed"], "only quality is judged" in str(result)) == (False, True)


def test_catdog_and_its_checkpoint(second_device, tmp_path):
    write_pets(tmp_path / "pets", 3)
    # The CPU and a real GPU draw different random numbers, so their random flips and shifts would
    # differ, and are turned off. The simulated device shares the CPU's generator and keeps them.
    augmenting = {} if second_device.type == "sim" else {"flip": False, "shift": 0}
    settings = {"epochs": 1, "batch_size": 2, "lr": 1e-3, "methods": ("fmgd",), **augmenting}

    def run(device):
        config = CatDogConfig(device=str(device), mixed_precision=False, num_workers=0, **settings)
        return run_catdog(tmp_path / "pets", tmp_path / device.type, tmp_path, config, None, False)

    assert_same_losses(run(second_device), run(torch.device("cpu")), tolerance=1e-3)
    checkpoint = tmp_path / second_device.type / "checkpoints/fmgd-0.pt"
    ours, on_cpu = (
        load_classifier(checkpoint, device=device)(tmp_path / "pets/Cat/0.jpg")
        for device in (second_device, "cpu")
    )
    assert ours == pytest.approx(on_cpu, abs=1e-4)


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_fit(second_device, family):
    import statsmodels.api as sm

    y = torch.arange(24) % 2
    with HostCopies() as copies:
        ours = fit(X, y, family=family, batch_size=12, device=second_device)
    # A copy to the device shows that `fit` really computed there. CUDA is excused, because
    # `torch.tensor` copies to it in a way that `HostCopies` cannot see.
    assert copies.count or second_device.type == "cuda"
    # The reference is statsmodels, because our own fused CPU loop would have to be compiled first.
    distribution = {"linear": "Gaussian", "logistic": "Binomial", "poisson": "Poisson"}[family]
    on_cpu = sm.GLM(
        y.numpy(), sm.add_constant(X.double().numpy()), getattr(sm.families, distribution)()
    ).fit()
    np.testing.assert_allclose([*ours.coefficients.values()], on_cpu.params, atol=1e-6)


def test_the_theory(second_device):
    ours, on_cpu = (
        theory.schedule_bound(
            X.to(device),
            Y > 0,
            FixedPartitionSampler(24, 12),
            [0.1],
            family="logistic",
            weight_decay=0.1,
        )
        for device in (second_device, "cpu")
    )
    assert ours.optimum.device == second_device
    torch.testing.assert_close(ours.total.cpu(), on_cpu.total)


def assert_same_epoch(loader, on_cpu, device):
    """Also spoils each batch, which must not show in the next epoch."""
    for ours, theirs in zip(loader, on_cpu, strict=True):
        for tensor, expected in zip(ours, theirs, strict=True):
            assert tensor.device == device
            assert torch.equal(tensor.cpu(), expected)
            tensor.zero_()


@pytest.mark.parametrize("mode", ["fixed", "reordered"])
def test_a_fixed_loader_replays_without_copying_from_the_host(second_device, mode):
    loader, on_cpu = (
        fmgd_torch.FixedLoader(DataLoader(DATA, 8), mode=mode, device=device)
        for device in (second_device, None)
    )
    for epoch in range(3):
        with HostCopies() as copies:
            assert_same_epoch(loader, on_cpu, second_device)
        assert bool(copies.count) == (epoch == 0)


def test_a_fixed_loader_on_disk(second_device, tmp_path):
    source = DataLoader(DATA, 8)
    for _ in ("writes", "reuses"):
        loader = fmgd_torch.FixedLoader(source, tmp_path / "pack", device=second_device)
        for _ in range(2):
            assert_same_epoch(loader, source, second_device)


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_fixed_loader_prepares_on_the_device(second_device, tmp_path, on_disk):
    weights = X[:4].to(second_device)
    # A pack cannot store a tensor of the simulated device, which is a subclass that only wraps
    # another tensor. In that case `prepare` moves its result back to the CPU.
    kept_on = "cpu" if on_disk and second_device.type == "sim" else second_device
    loader = fmgd_torch.FixedLoader(
        DataLoader(DATA, 8),
        tmp_path / "pack" if on_disk else None,
        prepare=lambda batch: (batch[0].to(second_device) @ weights).to(kept_on),
        device=second_device,
    )
    for _ in range(2):
        torch.testing.assert_close(torch.cat(list(loader)).cpu(), X @ X[:4])


@pytest.mark.parametrize("mode", ["fixed", "reordered", "shuffled"])
def test_a_packs_loader(second_device, tmp_path, mode):
    packed = pack(DATA, tmp_path / "pack", 8, progress=False)
    loader, on_cpu = packed.loader(mode, device=second_device), packed.loader(mode)
    for _ in range(2):
        assert_same_epoch(loader, on_cpu, second_device)


def test_batches_stay_on_the_device_where_prepare_left_them(second_device, tmp_path, monkeypatch):
    # A pack cannot store a tensor of the simulated device, which is a subclass that only wraps
    # another tensor. So `BatchPack.add` is patched to store a CPU copy of each batch.
    if second_device.type == "sim":
        add = BatchPack.add
        monkeypatch.setattr(BatchPack, "add", lambda cache, x, rows: add(cache, x.cpu(), rows))
    for _ in ("writes", "reuses"):
        source, prepare = DataLoader(X, 8), partial(torch.Tensor.to, device=second_device)
        loader = fmgd_torch.FixedLoader(source, tmp_path / "pack", prepare=prepare)
        assert {batch.device for batch in [*loader, *loader]} == {second_device}


def test_what_accelerate_moves_is_cached_on_the_host(second_device):
    from accelerate.data_loader import prepare_data_loader

    options = {"num_processes": 1, "process_index": 0, "put_on_device": True}
    loader = fmgd_torch.FixedLoader(
        prepare_data_loader(DataLoader(DATA, 8), second_device, **options)
    )
    for _ in range(2):
        with HostCopies() as copies:
            assert_same_epoch(loader, DataLoader(DATA, 8), second_device)
        assert copies.count >= 6


def test_augmented_photos_become_floats_on_the_device(second_device):
    from torchvision.transforms import v2

    steps = [v2.RandomCrop(8), v2.ToImage(), v2.ToDtype(torch.float32, scale=True)]
    source = DataLoader(Photos(v2.Compose([*steps, v2.Normalize([0.5], [0.25])])), 8)

    def make(device):
        torch.manual_seed(0)
        return [*(loader := fmgd_torch.FixedLoader(source, device=device)), *loader]

    assert_same_epoch(make(second_device), make(None), second_device)


def test_a_frozen_part_is_cached_on_the_device(second_device):
    model = nn.Sequential(nn.Linear(4, 4).requires_grad_(False), linear()).to(second_device)
    data = list(X.to(second_device).split(8))
    with warnings.catch_warnings(action="ignore", category=fmgd_torch.CacheWarning):
        info = assert_trains_alike(model, data)
    # Dynamo, with which `cache_frozen` traces the model, cannot trace a simulated tensor. So on the
    # simulated device the model runs uncached and has no cache hits.
    assert info.hits == (0 if second_device.type == "sim" else 6)


def test_inputs_are_hashed_on_their_device(second_device):
    large = torch.zeros(40_000)
    variants = [large, large.index_fill(0, torch.tensor([39_999]), 1e-30), large.view(200, 200)]
    keys = [digests([x.to(second_device)], [])[0] for x in [*variants, large.clone()]]
    assert (len(set(keys)), keys[0]) == (3, keys[3])
