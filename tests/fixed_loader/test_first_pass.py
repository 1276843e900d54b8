"""A pass that was short, interrupted, shared or probed never spoils the cache."""

import copy
import multiprocessing
import os
import signal
import threading
from functools import partial
from itertools import islice

import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset
from torchdata.stateful_dataloader import StatefulDataLoader

from fmgd_torch import FixedLoader, pack
from tests.fixed_loader.data import Stream, every_source, lists, samples
from tests.packs.writing.helpers import values


@pytest.mark.parametrize("dataset", [range(40), Stream()], ids=["indexed", "stream"])
@pytest.mark.parametrize("through_ours", [False, True])
def test_a_restored_stateful_loader_finishes_its_epoch_and_is_then_whole(
    path, dataset, through_ours
):
    saved, source = (StatefulDataLoader(dataset, 4) for _ in range(2))
    list(islice(saved, 3))
    loader = FixedLoader(source, path)
    (loader if through_ours else source).load_state_dict(saved.state_dict())
    assert [len(list(loader)) for _ in range(3)] == [7, 10, 10]


class OpensOnFirstUse:
    def __init__(self, file):
        self.name, self.file = file, None

    def __len__(self):
        return 200

    def __getitem__(self, index):
        if self.file is None:
            self.file = self.name.open("rb", buffering=0)
        self.file.seek(index)
        return self.file.read(1)[0]


def jitter(rows):
    return torch.tensor(rows) + 0 * torch.randint(2, ())


@pytest.mark.parametrize("collate_fn", [None, jitter])
def test_with_workers_the_dataset_is_never_indexed_here(tmp_path, path, collate_fn):
    (tmp_path / "data").write_bytes(bytes(range(200)))
    dataset = OpensOnFirstUse(tmp_path / "data")
    for _ in ("writes", "reuses"):
        loader = FixedLoader(
            DataLoader(dataset, 8, True, num_workers=2, collate_fn=collate_fn), path
        )
        assert samples(loader) == samples(loader) == list(range(200))
        pack(dataset, tmp_path / "packed", 8, num_workers=2, reuse=True, progress=False)
    assert (values(tmp_path / "packed"), dataset.file) == (list(range(200)), None)


@every_source
def test_a_peek_through_a_thread_that_reads_on(make, path):
    loader, seen = FixedLoader(make(), path), []
    thread = threading.Thread(target=lambda: seen.extend(islice(loader, 6)))
    thread.start()
    epochs = [samples(loader) for _ in range(2)]
    thread.join()
    assert (epochs, len(set(samples(seen)))) == (2 * [list(range(40))], 24)


def obey_ctrl_c(worker):
    """A shell's background job starts with it ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("collate_fn", [None, jitter])
@pytest.mark.parametrize("persistent", [False, True])
def test_ctrl_c_and_then_the_loop_again(path, collate_fn, persistent):
    options = {"num_workers": 1, "persistent_workers": persistent, "collate_fn": collate_fn}
    loader = FixedLoader(DataLoader(range(80), 4, worker_init_fn=obey_ctrl_c, **options), path)
    # The iterator is kept alive here, as a notebook's traceback would keep it.
    interrupted = iter(loader)
    next(interrupted)
    for worker in multiprocessing.active_children():
        os.kill(worker.pid, signal.SIGINT)
        worker.join()
    assert samples(loader) == list(range(80))


class ShortAtFirst(IterableDataset):
    def __init__(self):
        self.lengths = iter([28, 40, 40, 40])

    def __len__(self):
        return 40

    def __iter__(self):
        return iter(range(next(self.lengths)))


def test_a_stream_that_falls_short_of_its_length_once(path):
    loader = FixedLoader(DataLoader(ShortAtFirst(), 4), path)
    assert [len(lists(loader)) for _ in range(3)] == [7, 10, 10]


def test_a_deep_copy_of_a_streams_loader_has_its_batches():
    loader = FixedLoader(DataLoader(Stream(), 4, collate_fn=lambda rows: torch.rand(4)), views=1)
    first = lists(loader)
    assert lists(copy.deepcopy(loader)) == first


def test_a_packs_loader_keeps_its_order_whatever_its_workers_may(tmp_path):
    packed = pack(range(24), tmp_path / "p", 2, progress=False)
    make = partial(packed.loader, num_workers=2, in_order=False)
    first, resumed = make(), make()
    start = lists(islice(first, 5))
    resumed.load_state_dict(first.state_dict())
    assert start + lists(resumed) == lists(packed)
