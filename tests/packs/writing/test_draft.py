"""Keeping batches one at a time."""

import threading

import pytest
import torch
from fmgd_torch.packs.writing.draft import open_draft
from fmgd_torch.packs.writing.freshness import Origin
from torch import nn

from fmgd_torch import PackedShardDataset, PackError
from fmgd_torch.loading.fingerprint import weights_digest
from fmgd_torch.partition import Partition
from tests.packs.writing.helpers import names, values


def batch(number):
    return torch.tensor([2 * number, 2 * number + 1])


INDEXED, STREAM = Origin({}, batch), Origin({}, None)


def fill(draft, stop):
    for number in range(len(draft), stop):
        draft.add(batch(number), 2)
    return draft


def test_a_batch_is_copied_at_once_and_can_be_read_at_any_time(tmp_path):
    draft = open_draft(tmp_path / "p", INDEXED, batches_per_shard=2)
    buffer = torch.empty(2, dtype=torch.int64)
    for number in range(5):
        draft.add(buffer.copy_(batch(number)), 2)
    with pytest.raises(TypeError, match=r"batch\[1\]"):
        draft.add([buffer, object()], 2)
    assert [draft.read(m).tolist() for m in (4, 0, 3)] == [[8, 9], [0, 1], [6, 7]]
    with pytest.raises(IndexError):
        draft.read(5)
    with pytest.raises(PackError, match="6 batches, but 5"):
        draft.publish(Partition(12, 2))
    assert len(fill(draft, 6).publish(Partition(12, 2)).samples) == 12
    assert (names(tmp_path), values(tmp_path / "p")) == (["p"], list(range(12)))
    assert isinstance(open_draft(tmp_path / "p", INDEXED), PackedShardDataset)


@pytest.mark.parametrize(
    ("origin", "own", "kept"),
    [
        (INDEXED, False, 3),
        (STREAM, True, 3),
        (STREAM, False, 0),
        (Origin({"version": 0}, None), False, 3),
    ],
)
def test_what_is_taken_up_after_a_pause(tmp_path, origin, own, kept):
    paused = fill(open_draft(tmp_path / "p", origin), 3)
    paused.pause()
    draft = open_draft(tmp_path / "p", origin, continuing=paused if own else None)
    assert len(draft) == kept
    fill(draft, 4).publish(Partition(8, 2))
    assert values(tmp_path / "p") == list(range(8))


def test_anothers_work_is_not_taken_for_ones_own(tmp_path):
    ours = fill(open_draft(tmp_path / "p", STREAM), 3)
    ours.pause()
    fill(open_draft(tmp_path / "p", STREAM), 2).pause()
    draft = open_draft(tmp_path / "p", STREAM, continuing=ours)
    assert len(draft) == 0
    draft.pause()
    assert not names(tmp_path)


def test_a_thread_waits_for_another_but_not_for_itself(tmp_path):
    draft = fill(open_draft(tmp_path / "p", INDEXED), 2)
    found = []
    other = threading.Thread(target=lambda: found.append(open_draft(tmp_path / "p", INDEXED)))
    other.start()
    with pytest.raises(RuntimeError, match="already writing"):
        open_draft(tmp_path / "p", INDEXED)
    draft.publish(Partition(4, 2))
    other.join()
    assert isinstance(found[0], PackedShardDataset)


def test_a_dropped_draft_frees_its_lock(tmp_path):
    cycle = [open_draft(tmp_path / "p", INDEXED)]
    cycle.append(cycle)
    del cycle
    open_draft(tmp_path / "p", INDEXED).close()


def test_a_model_is_allowed_a_gpus_rounding(tmp_path):
    for rounding, kept in ((2e-2, True), (0.0, False)):
        facts = {"kept": kept}
        draft = open_draft(tmp_path / "p", Origin(facts, batch, rounding=rounding))
        draft.add(torch.ones(2), 2)
        draft.publish(Partition(2, 2))
        found = open_draft(tmp_path / "p", Origin(facts, lambda m: torch.ones(2) + 1e-3))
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
