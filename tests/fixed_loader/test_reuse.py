"""With a path, the next run reuses a fresh pack, rebuilds a stale one and continues a part."""

import multiprocessing
import os
import signal
from itertools import islice

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from fmgd_torch import FixedLoader, PackedShardDataset
from fmgd_torch.packs.writing import shards
from tests.fixed_loader.data import Counted, Stream, lists, samples

SIZE = 2000


@pytest.fixture
def path(tmp_path):
    return tmp_path / "train.pack"


def shuffled(dataset, batch_size=10):
    return DataLoader(dataset, batch_size, shuffle=True)


def test_it_is_an_ordinary_pack(path, fmgd):
    batches = lists(FixedLoader(shuffled(Counted()), path))
    packed = PackedShardDataset(path)
    assert (lists(packed), packed.num_samples, packed.samples[17]) == (batches, 40, 17)
    assert fmgd("verify", path)[0] == fmgd("inspect", path)[0] == 0
    assert [entry.name for entry in path.parent.iterdir()] == [path.name]


def test_a_fresh_pack_is_reused_in_either_mode(path, capsys):
    batches = lists(FixedLoader(shuffled(Counted(SIZE)), path))
    for mode in ("fixed", "reordered"):
        assert lists(FixedLoader(shuffled(again := Counted(SIZE)), path, mode=mode)) == batches
        assert again.reads <= 100
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "options", "reason"),
    [
        (lambda: shuffled(Counted(shift=1)), {}, "dataset.shift was 0 and is now 1"),
        (lambda: shuffled(Counted(50)), {}, "was 40 and is now 50"),
        (lambda: shuffled(Counted(), 8), {}, "batch_size was 10 and is now 8"),
        (lambda: DataLoader(Counted(), 10), {}, "batched in another way"),
        (lambda: shuffled(Counted()), {"seed": 1}, "seed was 0 and is now 1"),
        (lambda: shuffled(Counted()), {"version": 2}, "version was None and is now 2"),
        (lambda: shuffled(Counted()), {"prepare": torch.neg}, "prepare has changed"),
    ],
)
def test_a_stale_pack_is_rebuilt_with_the_reason(path, capsys, make, options, reason):
    list(FixedLoader(shuffled(Counted()), path))
    assert lists(FixedLoader(make(), path, **options)) == lists(FixedLoader(make(), **options))
    assert reason in capsys.readouterr().err


def test_the_least_change_of_a_models_weights_counts_but_rounding_does_not(path, capsys):
    model, rows = nn.Linear(2, 2).eval(), torch.rand(8, 2)

    # Changing `Device.scale` imitates a device that rounds differently: the results of `prepare`
    # change, but the cache key does not.
    class Device:
        scale = 1.0

    def run(scale=1.0):
        Device.scale = scale
        list(FixedLoader(DataLoader(rows, 4), path, prepare=lambda x: model(x) * Device.scale))
        return capsys.readouterr().err

    assert not run() + run(scale=1 + 1e-6)
    assert "comes out differently" in run(scale=1.01)
    model.bias.data[0] += 1e-6
    assert "weights was" in run()


@pytest.mark.parametrize(("versions", "reads"), [((1, 1), 0), ((1, 2), 40), ((None, None), 40)])
def test_a_stream_is_reused_only_under_an_equal_version(path, versions, reads):
    for version in versions:
        stream = Stream()
        assert samples(FixedLoader(DataLoader(stream, 4), path, version=version)) == [*range(40)]
    assert stream.data.reads == reads


def test_an_interrupted_first_pass_is_continued(path):
    list(islice(FixedLoader(shuffled(Counted(SIZE)), path), 150))
    assert not path.exists()
    batches = lists(FixedLoader(shuffled(again := Counted(SIZE)), path))
    assert batches == lists(FixedLoader(shuffled(Counted(SIZE))))
    assert again.reads <= 500 + 100


@pytest.mark.parametrize("shift", [0, 1])
def test_an_interrupted_stream_is_continued_if_it_repeats_itself(path, shift):
    prepared = []

    def loader(shift):
        stream = (batch for batch in DataLoader(Stream(shift=shift), 4))
        return FixedLoader(stream, path, version=1, prepare=lambda x: prepared.append(x) or x)

    list(islice(loader(0), 7))
    prepared.clear()
    assert samples(loader(shift)) == list(range(shift, 40 + shift))
    assert len(prepared) == (10 if shift else 2 + 3)


def train_until_killed(path):
    shards.SHARD_BYTES = 1000
    for step, _ in enumerate(FixedLoader(shuffled(Counted(SIZE)), path)):
        if step == 150:
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
def test_the_run_after_a_killed_one_goes_on(path):
    killed = multiprocessing.get_context("fork").Process(target=train_until_killed, args=[path])
    killed.start()
    killed.join()
    assert killed.exitcode == -signal.SIGKILL
    assert samples(FixedLoader(shuffled(again := Counted(SIZE)), path)) == list(range(SIZE))
    assert again.reads < SIZE / 2


def test_a_second_loader_on_the_path_of_one_that_was_peeked_at(path):
    first, second = (FixedLoader(shuffled(Counted()), path) for _ in range(2))
    next(iter(first))
    assert lists(second) == lists(first) == lists(PackedShardDataset(path))


def test_a_folder_of_the_users_files_is_refused_at_once(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(FileExistsError, match=r"notes\.txt"):
        FixedLoader([1], tmp_path)
