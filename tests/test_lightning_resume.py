import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from fmgd_torch import FixedPartitionSampler, pack
from tests.jobs.frameworks import QUIET

# Lightning's advice on workers and logging is irrelevant to these tests.
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Recorder(L.LightningModule):
    def __init__(self, make_loader):
        super().__init__()
        self.weight, self.seen = torch.nn.Parameter(torch.zeros(())), []
        self.make_loader = make_loader

    def train_dataloader(self):
        return self.make_loader()

    def training_step(self, batch):
        self.seen.append(batch.tolist())
        return self.weight.square()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters())


def sampler(epoch=0):
    shuffled = FixedPartitionSampler(20, 4, mode="shuffled")
    shuffled.set_epoch(epoch)
    return shuffled


def resumed_batches(make_loader, folder, step, by_step):
    every = {"every_n_train_steps": 1} if by_step else {}
    saving = ModelCheckpoint(folder, "{step}", save_top_k=-1, **every)
    options = {**QUIET, "max_epochs": 3, "enable_checkpointing": True, "callbacks": [saving]}
    L.Trainer(**options).fit(Recorder(make_loader))
    model = Recorder(make_loader)
    L.Trainer(**QUIET, max_epochs=3).fit(model, ckpt_path=folder / f"step={step}.ckpt")
    return model.seen


@pytest.mark.parametrize(
    ("source", "step"),
    [
        ("pack", 7),
        ("pack", 10),
        ("stateful", 7),
        ("stateful", 10),
        ("stock", 10),
        ("stock", 7),
        ("stock", 5),
        ("stock, saved by step", 10),
    ],
)
@pytest.mark.parametrize("num_workers", [0, 1])
def test_goes_on_with_the_right_batches(tmp_path, source, step, num_workers):
    packed = pack(range(20), tmp_path / "p", 4)

    def make_loader():
        if source == "pack":
            return packed.loader("shuffled", num_workers=num_workers)
        kind = StatefulDataLoader if source == "stateful" else DataLoader
        return kind(range(20), batch_sampler=sampler(), num_workers=num_workers)

    expected = [batch for epoch in range(3) for batch in sampler(epoch)][step:]
    assert (
        resumed_batches(make_loader, tmp_path / "saved", step, step % 5 or "step" in source)
        == expected
    )


def test_the_epoch_set_after_workers_have_started_is_an_error():
    loader = DataLoader(range(20), batch_sampler=sampler(), num_workers=1)
    batches = iter(loader)
    loader.batch_sampler.set_epoch(2)
    with pytest.raises(RuntimeError, match="wrong epoch"):
        list(batches)
