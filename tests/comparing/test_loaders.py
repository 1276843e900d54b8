"""`compare` on users' own loaders."""

import csv
import json
import random
import threading
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import nn
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    TensorDataset,
    WeightedRandomSampler,
)

from fmgd_torch import FixedLoader, FixedPartitionSampler, compare, pack
from tests.comparing.problem import (
    CLASSES,
    REGRESSION,
    Noise,
    X,
    constant_model,
    losses,
    without_seconds,
)
from tests.jobs import torchrun

ALL = ["fmgd", "reordered", "sfmgd", "smgd"]
REGRESSION_BATCHES = [REGRESSION[batch] for batch in FixedPartitionSampler(40, 8)]
NUMBERED = TensorDataset(X, torch.arange(40.0)[:, None])


def run(loader, make_model=constant_model, loss_fn=F.mse_loss, **changes):
    options = {"epochs": 3, "lr": 0.05, "device": "cpu", "progress": False, **changes}
    return compare(make_model, loader, loss_fn, **options)


def seeded_loader(data=REGRESSION, **options):
    return DataLoader(data, 8, shuffle=True, generator=torch.Generator().manual_seed(1), **options)


def plain_loop(batches):
    model, (x, y), curve = constant_model(), REGRESSION.tensors, []
    optimizer = torch.optim.SGD(model.parameters(), 0.05)
    for _ in range(3):
        for inputs, targets in batches:
            optimizer.zero_grad()
            F.mse_loss(model(inputs), targets).backward()
            optimizer.step()
        curve.append(F.mse_loss(model(x), y).item())
    return pytest.approx(curve, rel=1e-5)


def trained_on(loader, method, **changes):
    """The samples of each step, epoch by epoch."""
    seen = []

    def forward(model, batch):
        if model.training:
            seen.append(batch[1].flatten().int().tolist())
        return model(batch[0]), batch[1]

    run(loader, methods=[method], forward=forward, lr=1e-4, **changes)
    return [seen[first : first + len(loader)] for first in range(1, len(seen), len(loader))]


class Stream(IterableDataset):
    """Counts its own epochs."""

    def __init__(self):
        self.passes = 0

    def __iter__(self):
        self.passes += 1
        return (REGRESSION[i] for i in np.random.default_rng(self.passes).permutation(40))


class Jittered(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.1 * (torch.rand(3) + random.random() + np.random.rand()), y


def test_sfmgd_is_the_loader_and_fmgd_its_fixed_loader_and_the_loader_is_untouched():
    loader = seeded_loader()
    before = loader.generator.get_state(), torch.get_rng_state()
    result = run(loader, validation=seeded_loader())
    assert all(map(torch.equal, before, (loader.generator.get_state(), torch.get_rng_state())))
    assert losses(result, "sfmgd") == plain_loop(loader)
    assert losses(result, "fmgd") == plain_loop(REGRESSION_BATCHES)
    for row in result.rows:
        assert row["val_loss"] == pytest.approx(row["train_loss"])


def test_a_subclass_keeps_its_own_iteration():
    class Doubling(DataLoader):
        def __init__(self, data):
            super().__init__(data, 8, shuffle=True)

        def __iter__(self):
            return ((x, 2 * y) for x, y in super().__iter__())

    assert not (np.array(trained_on(Doubling(NUMBERED), "smgd")) % 2).any()


class Locked:
    """A loader that cannot be deep-copied."""

    def __init__(self):
        self.lock = threading.Lock()

    def __iter__(self):
        return iter(DataLoader(REGRESSION, 8, shuffle=True))


@pytest.mark.parametrize(
    ("loader", "cause"),
    [
        (DataLoader(Stream(), 8), "is a stream"),
        (DataLoader(REGRESSION, 8, sampler=WeightedRandomSampler([1] * 40, 40)), "Weighted"),
        (DataLoader(REGRESSION, batch_sampler=[[0, 1], [2, 3, 4]]), "chooses the batches"),
        (DataLoader([REGRESSION[:20], REGRESSION[20:]], batch_size=None), "whole batches"),
        (Locked(), "no DataLoader"),
    ],
)
def test_smgd_is_left_out_where_it_is_impossible(loader, cause):
    result = run(loader)
    assert result.settings["methods"] == ["fmgd", "sfmgd"]
    assert cause in str(result).splitlines()[-1]
    assert "sFMGD" not in "\n".join(str(result).splitlines()[:-1])
    assert "your loader" in [line.get_label() for line in result.plot(ax=Figure().gca()).lines]
    with pytest.raises(ValueError, match=f"SMGD cannot run.*{cause}"):
        run(loader, methods=["smgd"])


def test_loss_is_measured_all_over_a_sorted_loader():
    seen = set()

    def forward(model, batch):
        if not model.training:
            seen.update(batch[1].flatten().tolist())
        return model(batch[0]), batch[1]

    run(DataLoader(NUMBERED, 1), forward=forward, loss_samples=4, epochs=1, lr=1e-4)
    assert sorted(number // 10 for number in seen) == [0, 1, 2, 3]


def test_loading_is_on_the_clock_once_for_fmgd_and_every_epoch_for_sfmgd(monkeypatch, tmp_path):
    now = [0.0]

    def takes_a_second(rows):
        now[0] += 1
        return torch.utils.data.default_collate(rows)

    def steps_in_a_second(model, batch):
        now[0] += 1
        return model(batch[0]), batch[1]

    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    loader = DataLoader(REGRESSION, 8, shuffle=True, collate_fn=takes_a_second)
    fit = partial(run, forward=steps_in_a_second, methods=["fmgd", "sfmgd"], replications=2)
    with suppress(KeyboardInterrupt):
        fit(loader, augment=Noise(stop_after=14), out=tmp_path)
    result = fit(loader, augment=Noise(), out=tmp_path)
    first = result.rows[0]["seconds"]
    # On the fake clock, loading five batches and taking five steps make 10 seconds. FMGD's first
    # epoch may take longer, because `FixedLoader` also calls `collate_fn` to see if it is random.
    assert 10 <= first <= 14
    # Each later epoch takes five steps, and reloads one batch to check the cache.
    fixed = [first, first + 6, first + 12]
    assert [row["seconds"] for row in result.rows] == [*fixed, 10, 20, 30] * 2
    verdict = json.loads((tmp_path / "run.json").read_text())["verdict"]
    assert verdict == result.verdict
    shares = [facts["waiting_share"] for facts in verdict["methods"].values()]
    assert shares == [(first - 3) / (first + 12), 0.5]
    assert "Resumed: FMGD, sFMGD" in str(result)

    named = {"fixed": FixedLoader(loader), "today": loader}
    for loaders in (named, {"fixed": named["fixed"]}):
        rows = run(loaders, forward=steps_in_a_second, replications=2, validation=loader).rows
        assert [row["seconds"] for row in rows if row["method"] == "fixed"] == fixed * 2


@pytest.mark.filterwarnings("ignore:.*random")
@pytest.mark.parametrize(
    "make_loader",
    [
        lambda data: DataLoader(data, 8, shuffle=True),
        seeded_loader,
        lambda data: DataLoader(data, 8, shuffle=True, num_workers=1, persistent_workers=True),
        lambda data: DataLoader(Stream(), 8),
        lambda data: {
            "kept": FixedLoader(seeded_loader(data), mode="reordered"),
            "ours": DataLoader(data, batch_sampler=FixedPartitionSampler(40, 8, mode="shuffled")),
        },
    ],
    ids=["stock", "generator", "persistent", "stream", "named"],
)
def test_a_resumed_run_is_exact(tmp_path, monkeypatch, make_loader):
    def fit(noise, out=None):
        loader = make_loader(Jittered(*REGRESSION.tensors))
        options = {} if isinstance(loader, dict) else {"methods": ALL}
        return run(loader, make_model, augment=noise, out=out, momentum=0.5, **options)

    def make_model():
        return nn.Sequential(nn.Linear(3, 8), nn.Dropout(0.2), nn.Linear(8, 1))

    monkeypatch.setattr("fmgd_torch.comparing.curves.draw_curves", lambda *_: None)
    with pytest.raises(KeyboardInterrupt):
        fit(Noise(stop_after=28), tmp_path)
    resumed = fit(Noise(), tmp_path)
    # With no spare memory, the methods train one after another instead of alternating by epoch.
    monkeypatch.setattr("fmgd_torch.comparing.experiment._SPARE_BYTES", 0)
    assert without_seconds(resumed.rows) == without_seconds(fit(Noise()).rows)


def test_another_loader_in_the_same_folder_is_refused(tmp_path):
    with suppress(KeyboardInterrupt):
        run(DataLoader(REGRESSION, 8, shuffle=True), augment=Noise(9), out=tmp_path)
    for other in (DataLoader(REGRESSION, 8), DataLoader(NUMBERED, 8, shuffle=True)):
        with pytest.raises(ValueError, match="data was"):
            run(other, augment=Noise(), out=tmp_path)


def test_named_loaders_run_as_they_are_and_their_names_stay_text(tmp_path):
    names = ["today", "Today", "../up", "=1+1", r"_$\bad{$", 'a,"b"', "固定", "x" * 300]
    halves = [REGRESSION[:20], REGRESSION[20:]]
    loaders = dict.fromkeys(names, halves) | {"today": seeded_loader()}
    result = run(loaders, out=tmp_path / "out")
    assert losses(result, "today") == plain_loop(seeded_loader())
    assert losses(result, "../up") == plain_loop(halves)
    assert result.verdict["baseline"] == "today"
    assert "different numbers of steps" in str(result)
    assert len({path.name.lower() for path in tmp_path.glob("out/checkpoints/*.pt")}) == len(names)
    with (tmp_path / "out/curves.csv").open(encoding="utf-8", newline="") as file:
        written = [row["method"] for row in csv.DictReader(file)][::3]
    assert written == [name.replace("=", "'=") for name in names]


def test_a_named_loaders_pack_is_written_on_its_clock(tmp_path):
    packs = []

    def forward(model, batch):
        if model.training:
            packs.append((tmp_path / "p/manifest.json").exists())
        return model(batch[0]), batch[1]

    result = run({"disk": FixedLoader(seeded_loader(), tmp_path / "p")}, forward=forward)
    assert (packs[:3], packs[-1]) == ([False] * 3, True)
    assert losses(result, "disk") == plain_loop(REGRESSION_BATCHES)


def test_a_packs_loader_and_validation_in_every_form(tmp_path):
    packed = pack(CLASSES, tmp_path / "p", 8)
    fit = partial(run, make_model=partial(nn.Linear, 3, 3), loss_fn=F.cross_entropy, epochs=2)
    loader = packed.loader("shuffled")
    expected = fit(packed, methods=["sfmgd"], validation=CLASSES).rows[-1]
    for validation in (packed, DataLoader(CLASSES, 7), FixedLoader(DataLoader(CLASSES, 7))):
        last = fit(loader, methods=["sfmgd"], validation=validation).rows[-1]
        assert last == pytest.approx({**expected, "seconds": last["seconds"]})
    assert loader.state_dict()["epoch"] == 0
    last = fit(seeded_loader(CLASSES), validation=CLASSES).rows[-1]
    assert last["val_loss"] == pytest.approx(last["train_loss"])


def test_on_two_ranks():
    done = torchrun(2, "-m", "tests.comparing.loaders_on_ranks")
    assert done.stdout.count("all as expected") == 2


@pytest.mark.parametrize(
    ("loader", "change", "message"),
    [
        (iter([REGRESSION[:]]), {}, "can be read only once"),
        (Stream(), {}, "Put it in a DataLoader"),
        (seeded_loader(), {"batch_size": 4}, "Set it on the loader"),
        (FixedLoader(seeded_loader(), views=2), {}, "pass the loader inside"),
        (DataLoader(REGRESSION, 50, drop_last=True), {}, "no batches"),
        ({}, {}, "is empty"),
        (Locked(), {"validation": REGRESSION}, "does not show how to batch it"),
        ({"a\nb": seeded_loader()}, {}, "a line of text"),
        ({"a": REGRESSION}, {}, "Put it in a DataLoader"),
        ({"a": seeded_loader()}, {"methods": ["fmgd"]}, "run as they are"),
        (seeded_loader(), {"forward": lambda model, batch: model(batch[0])}, "outputs, targets"),
        (DataLoader(TensorDataset(X), 8), {"loss_fn": None}, "holds no loss"),
    ],
)
def test_bad_loaders_leave_no_files(tmp_path, loader, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(loader, out=tmp_path, **change)
    assert not list(tmp_path.iterdir())
