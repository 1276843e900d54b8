"""A pack appears whole or not at all."""

import errno
import itertools
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import tracemalloc

import pytest
import torch
from safetensors.torch import load_file
from torch.utils.data import TensorDataset

from fmgd_torch import FixedPartitionSampler, pack
from fmgd_torch.packs.writing import staging
from tests.packs.writing.helpers import Calls, forked, names, posix_only, values


def test_sorted_classes_are_mixed_in_every_batch(tmp_path):
    packed = pack([0] * 500 + [1] * 500, tmp_path / "p", 100)
    assert all(30 < batch.sum() < 70 for batch in packed)


def test_a_file_for_each_batch_that_safetensors_can_read(tmp_path):
    pack(range(10), tmp_path / "p", 4, batches_per_shard=1)
    shards = [f"0000{number}.safetensors" for number in range(3)]
    assert (names(tmp_path), names(tmp_path / "p")) == (["p"], [*shards, "manifest.json"])
    stored = [load_file(tmp_path / "p" / shard)["0"].tolist() for shard in shards]
    assert stored == list(FixedPartitionSampler(10, 4))
    assert len({path.stat().st_mode for path in (tmp_path / "p").iterdir()}) == 1


def test_random_augmentation_is_warned_of(tmp_path):
    class Flipped(TensorDataset):
        def __getitem__(self, index):
            return self.tensors[0][index] * rng.choice([-1, 1])

    rng = random.Random(0)
    with pytest.warns(UserWarning, match="freezes"):
        pack(Flipped(torch.ones(20, 2)), tmp_path / "p", 5)
    pack(TensorDataset(torch.full((20,), torch.nan)), tmp_path / "nan is not random", 5)


def test_leaves_the_global_generator_alone(tmp_path):
    before = torch.get_rng_state()
    list(pack(range(8), tmp_path / "p", 4).loader())
    assert torch.equal(torch.get_rng_state(), before)


def test_memory_stays_far_below_the_data(tmp_path):
    def peaks(size):
        tracemalloc.start()
        try:
            rows = TensorDataset(torch.zeros(1, 2**14).expand(size, -1))
            packed = pack(rows, tmp_path / str(size), 8, batches_per_shard=2)
            writing = tracemalloc.get_traced_memory()[1]
            tracemalloc.reset_peak()
            assert sum(len(x) for (x,) in packed) == size
            return writing, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert max(*peaks(1280)) < 1280 * 2**16 / 10


def test_overwriting(tmp_path):
    pack(range(12), tmp_path / "p", 2, batches_per_shard=1)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        pack(range(4), tmp_path / "p", 2)
    (tmp_path / "p" / "manifest.json").write_text("{")  # A damaged pack can be rebuilt too.
    pack(range(4), tmp_path / "p", 2, overwrite=True)
    assert values(tmp_path / "p") == [0, 1, 2, 3]
    assert len(names(tmp_path / "p")) == 2


@pytest.mark.parametrize("name", ["notes.txt", "manifest.json", "00000.safetensors"])
def test_a_folder_of_the_users_files_is_refused(tmp_path, name):
    (tmp_path / name).write_text("{}")
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(FileExistsError, match=name):
            pack(range(4), path, 2, overwrite=True)
    assert (names(tmp_path), (tmp_path / name).read_text()) == ([name], "{}")


def test_a_users_file_inside_a_pack_is_kept(tmp_path):
    pack(range(4), tmp_path, 2)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(FileExistsError, match=r"notes\.txt"):
        pack(range(4), tmp_path, 2, overwrite=True)


def test_bad_arguments(tmp_path):
    with pytest.raises(ValueError, match="batches_per_shard"):
        pack(range(4), tmp_path / "p", 2, batches_per_shard=0)
    with pytest.raises(ValueError, match="JSON"):
        pack(range(4), tmp_path / "p", 2, metadata={"x": {1}})
    with pytest.raises(ValueError, match="local folder"):
        pack(range(4), "memory://p", 2)
    assert not names(tmp_path)


@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_an_error_in_the_dataset_leaves_the_old_pack(tmp_path, error):
    last = list(FixedPartitionSampler(400, 10))[-1][-1]

    def fail(index):
        if index == last:
            raise error

    pack(range(4), tmp_path / "old", 2)
    for name in ("old", "new"):
        with pytest.raises(error):
            pack(Calls(400, fail), tmp_path / name, 10, batches_per_shard=1, overwrite=True)
    assert (names(tmp_path), values(tmp_path / "old")) == (["old"], [0, 1, 2, 3])


def pack_until_killed(path, operations):
    """Die, as by `kill -9`, just before the given number of file operations."""
    count = itertools.count()

    def watch(event, arguments):
        on_files = event in ("open", "os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.chmod")
        if on_files and str(path.parent) in str(arguments[0]) and next(count) == operations:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    pack(range(6), path, 2, batches_per_shard=2, overwrite=True, progress=False)


@posix_only
@pytest.mark.parametrize("replacing", [False, True])
def test_killed_before_every_file_operation(tmp_path, replacing):
    outcomes = []
    for operations in itertools.count():
        path = tmp_path / str(operations) / "p"
        if replacing:
            pack(range(4), path, 2, batches_per_shard=1)
        packer = forked(pack_until_killed, path, operations)
        packer.join()
        outcomes.append(values(path) if path.exists() else None)
        if packer.exitcode != -signal.SIGKILL:
            break
        # The next call of `pack` removes what the killed one left behind.
        pack(range(2), path, 2, overwrite=True)
        assert (names(path.parent), len(names(path))) == (["p"], 2)
    assert len(outcomes) > 10
    stages = [outcome for outcome, _ in itertools.groupby(outcomes)]
    assert stages == [list(range(4)) if replacing else None, list(range(6))]


def pack_on_a_small_disk(path):
    import resource

    resource.setrlimit(resource.RLIMIT_FSIZE, (2**16, 2**16))
    with pytest.raises(OSError, match=r"p/00000-1\.safetensors cannot be written"):
        pack(torch.zeros(8, 2**14), path, 2, overwrite=True, progress=False)


@posix_only
def test_a_full_disk_leaves_the_old_pack(tmp_path):
    pack(range(4), tmp_path / "p", 2)
    packer = forked(pack_on_a_small_disk, tmp_path / "p")
    packer.join()
    assert (packer.exitcode, names(tmp_path), values(tmp_path / "p")) == (0, ["p"], [0, 1, 2, 3])


@posix_only
def test_two_packers_at_one_path(tmp_path, monkeypatch):
    monkeypatch.setattr(staging, "LOCK_WAIT_SECONDS", 0.1)
    midway, go_on = (multiprocessing.get_context("fork").Event() for _ in range(2))

    def pause(index):
        if list(tmp_path.glob(".p.partial/pack/*.safetensors")):
            midway.set()
            go_on.wait(60)

    first = forked(lambda: pack(Calls(8, pause), tmp_path / "p", 2, batches_per_shard=1))
    assert midway.wait(60)
    with pytest.raises(FileExistsError, match=r"Another process is packing .*p\. Pass reuse"):
        pack(range(4), tmp_path / "p", 2, overwrite=True)
    go_on.set()
    first.join()
    assert (names(tmp_path), values(tmp_path / "p")) == (["p"], list(range(8)))


@pytest.mark.parametrize(
    ("code", "remedy"),
    [(errno.EROFS, "Choose a path that you can write to"), (errno.ENOSPC, "Free some space")],
)
def test_the_remedy_for_a_failed_write_fits_its_cause(code, remedy, tmp_path, monkeypatch):
    def refuse(*args, **options):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    with pytest.raises(OSError, match=rf"cannot be written \({os.strerror(code)}\).* {remedy}"):
        pack(iter(range(4)), tmp_path / "p", 2)
