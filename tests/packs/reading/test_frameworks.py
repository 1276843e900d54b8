"""A pack's loader under Lightning's predict, and under DDP with whole batches."""

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import BasePredictionWriter

from fmgd_torch import pack
from tests.jobs import problem, torchrun
from tests.jobs.frameworks import QUIET
from tests.packs.reading import whole_batches
from tests.packs.reading.test_modes import UNEVEN, sort_and_pad, texts

# Lightning's advice on workers and samplers is irrelevant to these tests.
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Labels(L.LightningModule):
    def __init__(self, make_loader=None):
        super().__init__()
        self.make_loader = make_loader

    def predict_dataloader(self):
        return self.make_loader()

    def predict_step(self, batch):
        return batch[1].tolist()


class Indices(BasePredictionWriter):
    def write_on_epoch_end(self, trainer, module, predictions, batch_indices):
        (self.seen,) = batch_indices


@pytest.mark.parametrize("batching", [{"batch_size": 5}, {"batches": UNEVEN}])
@pytest.mark.parametrize(
    "options",
    [{}, {"mode": "reordered", "seed": 5}, {"mode": "shuffled", "seed": 5, "num_workers": 1}],
    ids=["fixed", "reordered", "shuffled"],
)
def test_predict(tmp_path, batching, options):
    packed = pack([(torch.zeros(2), i) for i in range(12)], tmp_path, **batching)
    expected = [y.tolist() for _, y in packed.loader(**options)]
    for arguments in (
        (Labels(), packed.loader(**options)),
        (Labels(lambda: packed.loader(**options)),),
    ):
        writer = Indices("epoch")
        assert L.Trainer(callbacks=writer, **QUIET).predict(*arguments) == expected == writer.seen


def test_predict_refuses_indices_that_would_be_wrong(tmp_path):
    packed = pack(texts(24), tmp_path, 6, collate_fn=sort_and_pad)
    with pytest.raises(ValueError, match="collate_fn"):
        L.Trainer(**QUIET).predict(Labels(), packed.loader(rank=0, world_size=2))


def test_two_ranks_with_whole_batches_equal_one_process_that_accumulates(tmp_path):
    data = problem.dataset()
    chosen = [part.tolist() for part in torch.arange(47).split([3, 11, 1, 9, 14, 2, 7])]
    pack(data, tmp_path / "p", batches=chosen, batches_per_shard=3)
    torchrun(2, "-m", whole_batches.__name__, tmp_path)
    for (mode, _), found in torch.load(tmp_path / "weights.pt").items():
        model = problem.new_model()
        optimizer = torch.optim.SGD(model.parameters(), whole_batches.RATE)
        alone = whole_batches.open_loader(tmp_path, mode, mmap=False).batch_sampler
        for _ in range(whole_batches.EPOCHS):
            epoch = list(alone)
            for step in range(0, len(epoch), 2):
                optimizer.zero_grad()
                count = sum(map(len, epoch[step : step + 2]))
                for x, y in map(data.__getitem__, epoch[step : step + 2]):
                    ((model(x) - y).square().sum() / count).backward()
                optimizer.step()
        torch.testing.assert_close(found, problem.weights(model), rtol=0, atol=1e-12)
