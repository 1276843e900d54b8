"""Writing batches one at a time."""

import threading

import pytest
import torch
from torch import nn

from fmgd_torch import PackedShardDataset, PackError
from fmgd_torch.cache_key.array_digest import weights_digest
from fmgd_torch.cache_key.key import CacheKey
from fmgd_torch.packs.writing.writer import open_pack
from fmgd_torch.partition import Partition
from tests.packs.writing.helpers import names, values


def batch(number):
    return torch.tensor([2 * number, 2 * number + 1])


def key(batch, **options):
    return CacheKey.of_source(None, None, batch=batch, **options)


INDEXED, STREAM = key(batch), key(None)


def fill(writer, stop):
    for number in range(len(writer), stop):
        writer.add(batch(number), 2)
    return writer


def test_a_batch_is_copied_at_once_and_can_be_read_at_any_time(tmp_path):
    writer = open_pack(tmp_path / "p", INDEXED)
    buffer = torch.empty(2, dtype=torch.int64)
    for number in range(5):
        writer.add(buffer.copy_(batch(number)), 2)
    with pytest.raises(TypeError, match=r"batch\[1\]"):
        writer.add([buffer, object()], 2)
    assert [writer.read(m).tolist() for m in (4, 0, 3)] == [[8, 9], [0, 1], [6, 7]]
    with pytest.raises(IndexError):
        writer.read(5)
    with pytest.raises(PackError, match="6 batches, but 5"):
        writer.publish(Partition(12, 2))
    assert len(fill(writer, 6).publish(Partition(12, 2)).samples) == 12
    assert (names(tmp_path), values(tmp_path / "p")) == (["p"], list(range(12)))
    assert isinstance(open_pack(tmp_path / "p", INDEXED), PackedShardDataset)


@pytest.mark.parametrize(
    ("cache_key", "own", "kept"),
    [
        (INDEXED, False, 3),
        (STREAM, True, 3),
        (STREAM, False, 0),
        (key(None, version=0), False, 3),
    ],
)
def test_what_is_taken_up_after_a_pause(tmp_path, cache_key, own, kept):
    paused = fill(open_pack(tmp_path / "p", cache_key), 3)
    paused.pause()
    writer = open_pack(tmp_path / "p", cache_key, continuing=paused if own else None)
    assert len(writer) == kept
    fill(writer, 4).publish(Partition(8, 2))
    assert values(tmp_path / "p") == list(range(8))


def test_anothers_work_is_not_taken_for_ones_own(tmp_path):
    ours = fill(open_pack(tmp_path / "p", STREAM), 3)
    ours.pause()
    fill(open_pack(tmp_path / "p", STREAM), 2).pause()
    writer = open_pack(tmp_path / "p", STREAM, continuing=ours)
    assert len(writer) == 0
    writer.pause()
    assert not names(tmp_path)


def test_a_thread_waits_for_another_but_not_for_itself(tmp_path):
    writer = fill(open_pack(tmp_path / "p", INDEXED), 2)
    found = []
    other = threading.Thread(target=lambda: found.append(open_pack(tmp_path / "p", INDEXED)))
    other.start()
    with pytest.raises(RuntimeError, match="already writing"):
        open_pack(tmp_path / "p", INDEXED)
    writer.publish(Partition(4, 2))
    other.join()
    assert isinstance(found[0], PackedShardDataset)


def test_a_dropped_writer_frees_its_lock(tmp_path):
    cycle = [open_pack(tmp_path / "p", INDEXED)]
    cycle.append(cycle)
    del cycle
    open_pack(tmp_path / "p", INDEXED).close()


def test_a_model_is_allowed_a_gpus_rounding(tmp_path):
    for rounding, kept in ((2e-2, True), (0.0, False)):
        writer = open_pack(tmp_path / "p", key(batch, rounding=rounding, version=kept))
        writer.add(torch.ones(2), 2)
        writer.publish(Partition(2, 2))
        found = open_pack(tmp_path / "p", key(lambda m: torch.ones(2) + 1e-3, version=kept))
        assert isinstance(found, PackedShardDataset) == kept
    found.close()


def test_the_digest_of_weights_is_exact_and_knows_no_device(device):
    model = nn.Sequential(nn.Linear(3, 2).bfloat16(), nn.BatchNorm1d(2), nn.LazyLinear(1))
    model.register_buffer("scale", torch.ones(()), persistent=False)
    digests = [weights_digest([model])]
    assert weights_digest([model.to(device)]) == digests[0]
    for tensor in (model[1].weight, model[1].running_var, model.scale):
        tensor.data.view(-1)[0] += 2e-7
        digests.append(weights_digest([model]))
    assert len(set(digests)) == 4
