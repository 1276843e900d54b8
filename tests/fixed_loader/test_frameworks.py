"""Real processes: each sample once an epoch, or an error with the remedy."""

import lightning as L
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

from fmgd_torch import FixedLoader, FixedPartitionSampler
from tests.fixed_loader.data import Stream
from tests.jobs import torchrun
from tests.jobs.frameworks import QUIET
from tests.jobs.problem import SIZE
from tests.test_distributed import plain_loop
from tests.test_lightning_resume import Recorder, resumed_batches

STEP_SIZE = 8


def joined(shares):
    return [[i for share in step for i in share] for step in zip(*shares, strict=True)]


def flat(steps):
    return [index for step in steps for index in step]


@pytest.mark.parametrize("processes", [1, 2])
def test_ranks_and_frameworks(tmp_path, processes):
    done = torchrun(processes, "-m", "tests.jobs.fixed_loader", tmp_path)
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in range(processes)]
    steps, weights = plain_loop("fixed", STEP_SIZE)

    def steps_of(case):
        return joined(rank[case]["steps"] for rank in ranks)

    for framework in ("lightning", "accelerate"):
        assert steps_of(framework) == steps_of(f"{framework} recipe") == steps
        assert_close(ranks[0][f"{framework} recipe"]["weights"], weights, rtol=0, atol=1e-10)
        if processes == 1:
            assert flat(steps_of(f"{framework} in order")) == 2 * list(range(SIZE))
        else:
            assert all("same batches" in rank[f"{framework} in order"] for rank in ranks)
    for case, epochs in (("accelerate first", 2), ("trainer", 3)):
        assert steps_of(case) == epochs * steps_of(case)[: len(steps_of(case)) // epochs]
        assert set(flat(steps_of(case))) == set(range(SIZE))
        assert len(flat(steps_of(case))) <= epochs * (SIZE + 1)  # Accelerate pads the last step.
    assert steps_of("trainer resumed") == steps_of("trainer")[8:]
    assert_close(ranks[0]["trainer resumed"]["weights"], ranks[0]["trainer"]["weights"])
    if processes == 2:
        check_without_a_framework(ranks, steps)
        assert "Rebuilding" not in done.stderr
        assert sorted(path.name for path in tmp_path.glob("pack*")) == ["pack.rank0", "pack.rank1"]


def check_without_a_framework(ranks, steps):
    for case in ("shuffled", "on disk", "from disk", "after a loader on one rank"):
        assert joined(rank[case] for rank in ranks) == steps
    for number, rank in enumerate(ranks):
        assert sorted(flat(rank["own part"])) == sorted(2 * list(range(number, SIZE, 2)))
        assert flat(rank["in order"]) == 2 * list(range(SIZE))
        assert flat(rank["distributed"][0]) == 2 * rank["distributed"][1]
        assert rank["whole batches"][0] == 2 * rank["whole batches"][1]
        assert not rank["all peek"]
        assert sorted(flat(rank["loaded by collate_fn"])) == sorted(2 * [*range(number, 16, 2)])
        assert "same batches" in rank["accelerate augmented"]
    assert sorted(flat(joined(rank["one by one"] for rank in ranks))) == sorted(
        2 * [*range(SIZE), steps[0][0]]
    )
    assert ["set_epoch" in warning for warning in ranks[0]["one peeks"]] == [True]


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("step", [2, 5, 7, 10])
@pytest.mark.parametrize("source", [DataLoader(range(20), 4, True), DataLoader(Stream(20), 4)])
def test_resumes_under_lightning(tmp_path, source, step):
    def make_loader():
        return FixedLoader(source, mode="reordered")

    unbroken = make_loader()
    expected = [batch.tolist() for _ in range(3) for batch in unbroken][step:]
    assert resumed_batches(make_loader, tmp_path, step, by_step=step % 5) == expected


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightnings_sanity_check_validation_and_prediction():
    class Model(Recorder):
        def validation_step(self, batch):
            validated.append(batch.tolist())

        def predict_step(self, batch):
            return batch.tolist()

    validated, held_out = [], FixedLoader(DataLoader(range(40), 4))
    model = Model(lambda: FixedLoader(DataLoader(range(20), 4, shuffle=True)))
    trainer = L.Trainer(max_epochs=5, limit_val_batches=5, **QUIET)
    trainer.fit(model, val_dataloaders=held_out)
    assert model.seen == 5 * list(FixedPartitionSampler(20, 4))
    assert flat(validated) == [*range(8), *5 * list(range(20))]
    assert flat(trainer.predict(model, held_out)) == list(range(40))
