"""Real processes under torchrun, with gloo."""

import csv
import sys

import pytest
import torch
from torch.testing import assert_close

from fmgd_torch import FixedPartitionSampler, PackedShardDataset, pack
from fmgd_torch.paper.catdog.network import CatDogNet
from tests.datasets.photos.pets import write_pets
from tests.jobs import ddp, torchrun
from tests.jobs.problem import BATCH_SIZE, SIZE, dataset, new_model, weights


def test_two_and_three_ranks_equal_one_and_resume_each_other(tmp_path):
    pack(dataset(), tmp_path / "pack", BATCH_SIZE)
    for processes in (2, 3):
        torchrun(processes, "-m", "tests.jobs.ddp", tmp_path)
    two, three = (torch.load(tmp_path / f"{n}.pt", weights_only=True) for n in (2, 3))
    alone = [ddp.train(tmp_path, *case) for case in ddp.CASES]
    for results in (two["whole"], three["whole"], three["resumed"]):
        assert_close(results, alone, rtol=0, atol=1e-10)

    for shared, single in zip(three["rows"], ddp.run_compare(tmp_path, "single"), strict=True):
        assert shared == pytest.approx({**single, "seconds": shared["seconds"]}, abs=1e-10)


@pytest.mark.skipif(sys.platform != "linux", reason="reads thread names from /proc")
@pytest.mark.skipif(torch.__version__ < "2.7", reason="its gloo threads have no name")
def test_compare_leaves_no_gloo_thread_to_abort_the_exit():
    assert torchrun(2, "-m", "tests.jobs.teardown").stdout.count("no thread left") == 2


def test_catdog_script(tmp_path):
    write_pets(tmp_path / "pets", each=7)
    flags = ["--data", tmp_path / "pets", "--out", tmp_path / "out", "--epochs", 1]
    flags += [
        "--batch-size",
        4,
        "--train-fraction",
        0.5,
        "--num-workers",
        0,
        "--no-mixed-precision",
    ]
    done = torchrun(2, "scripts/train_catdog.py", *flags, "--methods", "fmgd")
    assert done.stdout.count("Figure:") == done.stderr.count("8 training and 6 validation") == 1

    model = CatDogNet().eval()
    model.load_state_dict(torch.load(tmp_path / "out/checkpoints/fmgd-0.pt")["model"])
    x, y = map(
        torch.cat, zip(*PackedShardDataset(tmp_path / "out/packs/validation.pack"), strict=True)
    )
    (row,) = csv.DictReader((tmp_path / "out/curves.csv").read_text().splitlines())
    loss = torch.nn.functional.cross_entropy(model(x), y).item()
    assert float(row["val_loss"]) == pytest.approx(loss, abs=1e-6)


def plain_loop(mode, batch_size=BATCH_SIZE):
    model, (x, y) = new_model(), dataset().tensors
    sampler, steps = FixedPartitionSampler(SIZE, batch_size, mode=mode), []
    for epoch in (1, 2):
        optimizer = torch.optim.SGD(model.parameters(), 0.05 * epoch**-0.6)
        for batch in sampler:
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(model(x[batch]), y[batch]).backward()
            optimizer.step()
            steps.append(batch)
    return steps, weights(model)


@pytest.mark.parametrize("processes", [1, 2])
def test_lightning_and_accelerate(tmp_path, processes):
    pack(dataset(), tmp_path / "pack", BATCH_SIZE)
    torchrun(processes, "-m", "tests.jobs.frameworks", tmp_path)
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in range(processes)]
    refusals = {
        "lightning": "use_distributed_sampler=False",
        "accelerate": "out of accelerator.prepare",
    }
    assert len(ranks[0]) == 17
    for case, outcome in ranks[0].items():
        framework, usage, _, mode = case
        if usage != "recipe" and processes > 1:
            assert refusals[framework] in outcome, case
            continue
        steps, final_weights = plain_loop(mode)
        shares = zip(*(rank[case]["steps"] for rank in ranks), strict=True)
        assert [[i for share in step for i in share] for step in shares] == steps, case
        if usage == "recipe":
            assert_close(outcome["weights"], final_weights, rtol=0, atol=1e-10)
