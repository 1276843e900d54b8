"""`reuse=True` returns a fresh pack, rebuilds a stale one and continues an interrupted one."""

import multiprocessing
import os
import random
import signal
import time

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import ConcatDataset, Subset, TensorDataset

from fmgd_torch import FixedPartitionSampler, pack
from fmgd_torch.cache_key import key as cache_key
from fmgd_torch.packs.writing import reuse as reusing
from fmgd_torch.packs.writing import staging
from tests.packs.writing.helpers import (
    Calls,
    Mapped,
    forked,
    names,
    posix_only,
    shard_bytes,
    stamps,
    values,
)

ROWS = torch.randn(60, 5, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def reuse(tmp_path, capsys):
    """Pack with reuse. Returns None if no file was written, and else what stderr got."""

    def run(dataset, batch_size=10, **options):
        path = tmp_path / "p"
        before = stamps(path) if path.exists() else None
        run.packed = pack(dataset, path, batch_size, reuse=True, progress=False, **options)
        said = capsys.readouterr().err
        assert names(tmp_path).count(".p.partial") == 0
        if stamps(path) == before:
            assert not said
            return None
        assert said.count("\n") <= 1
        return said

    return run


def test_a_fresh_pack_costs_the_same_three_batches_each_time(reuse, tmp_path):
    reads = []
    pack(Calls(1000, reads.append), tmp_path / "p", 10, progress=False)
    seen = []
    for _ in range(2):
        reads.clear()
        assert reuse(Calls(1000, reads.append)) is None
        assert len(reads) <= 60
        seen.append(set(reads))
    assert seen[0] == seen[1]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"batch_size": 20}, "batch_size was 10 and is now 20"),
        ({"version": "b"}, "version was None and is now 'b'"),
        ({"metadata": {"a": 1}}, "metadata"),
        ({"dataset": list(ROWS[:50])}, "was 60 and is now 50"),
        ({"dataset": list(ROWS * 1.001)}, "dataset has changed"),
        ({"dataset": list(ROWS.double())}, "dataset has changed"),
        ({"collate_fn": lambda rows: {"x": torch.stack(rows)}}, "collate_fn has changed"),
        ({"batch_size": None, "batches": [range(30), range(30, 60)]}, "batched in another way"),
    ],
)
def test_a_change_rebuilds_with_its_reason(reuse, change, reason):
    assert reuse(list(ROWS)) == ""
    arguments = {"dataset": list(ROWS)} | change
    assert reason in reuse(**arguments)
    assert reuse(**arguments) is None


def test_a_flag_beside_large_numbers_is_a_change_even_where_the_key_cannot_see_it(reuse):
    class Table:
        rows = torch.cat([ROWS[:, :2] * 1e6, ROWS[:, 2:3] > 0], 1)

        def __len__(self):
            return 60

        def __getitem__(self, index):
            return self.rows[index]

    reuse(Table())
    Table.rows[:, 2] = 1 - Table.rows[:, 2]
    assert "batch 0 now comes out differently" in reuse(Table())


@pytest.mark.parametrize(
    "wrap",
    [lambda d: d, lambda d: Subset(d, range(60)), lambda d: ConcatDataset([d, d])],
    ids=["alone", "subset", "concat"],
)
def test_one_changed_value_of_a_tensor_is_noticed(reuse, monkeypatch, wrap):
    monkeypatch.setattr(cache_key, "PROBED_BATCHES", 0)
    rows = ROWS.clone()
    reuse(wrap(TensorDataset(rows)))
    assert reuse(wrap(TensorDataset(rows.clone()))) is None
    rows[17, 2] += 1
    assert "tensors[0] has changed" in reuse(wrap(TensorDataset(rows)))


def test_a_changed_photo_or_hugging_face_row_is_noticed(reuse, tmp_path, monkeypatch):
    from datasets import Dataset
    from torchvision.datasets import ImageFolder

    monkeypatch.setattr(cache_key, "PROBED_BATCHES", 0)
    (tmp_path / "photos/cat").mkdir(parents=True)
    for number in range(4):
        Image.new("RGB", (2, 2)).save(tmp_path / f"photos/cat/{number}.png")
    reuse(ImageFolder(tmp_path / "photos", np.array))
    moved = (tmp_path / "photos").rename(tmp_path / "moved")
    assert reuse(ImageFolder(moved, np.array)) is None
    os.utime(moved / "cat/2.png", (0, 0))
    assert "the files of dataset.imgs have changed" in reuse(ImageFolder(moved, np.array))

    reuse(Dataset.from_dict({"x": [1, 2, 3]}))
    assert reuse(Dataset.from_dict({"x": [1, 2, 3]})) is None
    assert "fingerprint" in reuse(Dataset.from_dict({"x": [1, 2, 4]}))


@pytest.mark.filterwarnings("ignore:.*freezes")
def test_a_random_source_is_reused_until_it_changes(reuse):
    def noisy(scale):
        return Mapped(60, lambda i: (scale * ROWS[i] + torch.rand(5), i))

    reuse(noisy(1))
    assert reuse(noisy(1)) is None
    assert "scale was 1 and is now 2" in reuse(noisy(2))


@pytest.mark.filterwarnings("ignore:.*freezes")
def test_randomness_that_cannot_be_seeded_needs_a_version(reuse):
    private = random.Random(0)
    noisy = Mapped(60, lambda i: (private.random(), i))
    reuse(noisy)
    assert "version=" in reuse(noisy)
    reuse(noisy, version=1)
    assert reuse(noisy, version=1) is None
    relabelled = Mapped(60, lambda i: (private.random(), i + 1))
    assert "hook has changed" in reuse(relabelled, version=1)


def test_a_generators_arguments_are_part_of_the_key(reuse):
    def stream(scale):
        yield from (scale * index for index in range(60))

    reuse(stream(1), version=1)
    assert reuse(stream(1), version=1) is None
    assert "was 1 and is now 10" in reuse(stream(10), version=1)


def test_autocast_does_not_change_the_key(reuse):
    reuse(list(ROWS.half()), collate_fn=list)
    with torch.autocast("cpu", torch.bfloat16):
        assert reuse(list(ROWS.half()), collate_fn=list) is None


@pytest.mark.parametrize("harm", ["flip", "cut", "remove", "manifest"])
def test_a_damaged_pack_is_rebuilt(reuse, tmp_path, monkeypatch, harm):
    monkeypatch.setattr(cache_key, "PROBED_BATCHES", 0)
    # With `VERIFIED_BYTES` at 0, reuse verifies only the shards' headers and the shards modified
    # since packing. That is all the checking that most shards of a huge pack get.
    monkeypatch.setattr(reusing, "VERIFIED_BYTES", 0)
    reuse(range(60), batches_per_shard=1)
    shard = tmp_path / "p/00003.safetensors"
    if harm == "remove":
        shard.unlink()
    elif harm == "manifest":
        (tmp_path / "p/manifest.json").write_text("{")
    else:
        shard.write_bytes(shard.read_bytes()[:-1] + b"x" * (harm == "flip"))
        os.utime(shard, (time.time() + 1,) * 2)
    assert "damaged" in reuse(range(60), batches_per_shard=1)
    assert values(tmp_path / "p") == list(range(60))


def test_a_fresh_pack_needs_no_right_to_write(reuse, monkeypatch):
    reuse(range(60))
    monkeypatch.setattr(staging, "acquire", None)
    assert reuse(range(60)) is None


def failing_at(batch, reads):
    doomed = list(FixedPartitionSampler(400, 10))[batch][0]

    def hook(index):
        reads.append(index)
        if index == doomed:
            raise KeyboardInterrupt

    return Calls(400, hook)


@pytest.mark.parametrize("harm", [False, True])
def test_an_interrupted_pack_goes_on_from_its_whole_shards(reuse, tmp_path, harm):
    pack(range(4), tmp_path / "p", 2)
    pack(range(400), tmp_path / "whole", 10, batches_per_shard=4)
    with pytest.raises(KeyboardInterrupt):
        pack(failing_at(34, []), tmp_path / "p", 10, batches_per_shard=4, reuse=True)
    assert values(tmp_path / "p") == [0, 1, 2, 3]
    if harm:
        shard = sorted(tmp_path.glob(".p.partial/pack/*"))[2]
        shard.write_bytes(shard.read_bytes()[:-1] + b"x")
    reads = []
    pack(Calls(400, reads.append), tmp_path / "p", 10, batches_per_shard=4, reuse=True)
    assert len(reads) <= 10 * (8 + 4 * harm) + 62
    assert shard_bytes(tmp_path / "p") == shard_bytes(tmp_path / "whole")
    assert names(tmp_path) == ["p", "whole"]


def test_stale_work_is_not_continued(tmp_path, capsys):
    with pytest.raises(KeyboardInterrupt):
        pack(
            failing_at(34, []), tmp_path / "p", 10, batches_per_shard=4, reuse=True, progress=False
        )
    pack(range(1, 401), tmp_path / "p", 10, batches_per_shard=4, reuse=True, progress=False)
    assert "again: dataset has changed" in capsys.readouterr().err
    assert values(tmp_path / "p") == list(range(1, 401))


@posix_only
def test_of_several_processes_one_packs(tmp_path, monkeypatch):
    monkeypatch.setattr(staging, "LOCK_WAIT_SECONDS", 0)
    reads = multiprocessing.get_context("fork").Value("i")

    def count(index):
        time.sleep(0.0002)
        with reads.get_lock():
            reads.value += 1

    def train():
        packed = pack(Calls(1000, count), tmp_path / "p", 10, reuse=True, progress=False)
        assert sum(map(len, packed)) == 1000

    processes = [forked(train) for _ in range(3)]
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0, 0]
    assert (reads.value < 1200, names(tmp_path)) == (True, ["p"])


@posix_only
def test_a_killed_writers_children_do_not_hold_its_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(staging, "LOCK_WAIT_SECONDS", 0)
    wake, alarm = os.pipe()

    def die(index):
        if list(tmp_path.glob(".p.partial/receipts/*")):
            if os.fork() == 0:  # The child outlives the killed writer, as a DataLoader worker can.
                os.read(wake, 1)
                os._exit(0)
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.001)

    writer = forked(lambda: pack(Calls(5000, die), tmp_path / "p", 2, batches_per_shard=1))
    try:
        while writer.is_alive():
            time.sleep(0.01)
        assert writer.exitcode == -signal.SIGKILL
        pack(range(4), tmp_path / "p", 2)
    finally:
        os.write(alarm, b"x")
        os.close(wake)
        os.close(alarm)
    assert names(tmp_path) == ["p"]
