"""What the twin tests do not reach: resuming, predicting, and loaders that are rebuilt."""

import lightning as L
import pytest
import torch
from accelerate import Accelerator, DataLoaderConfiguration, skip_first_batches
from torch.utils.data import DataLoader, TensorDataset

from fmgd_torch import FixedLoader, FixedPartitionSampler, cache_info
from tests.fixed_loader.data import Counted, Stream, lists
from tests.jobs.frameworks import QUIET
from tests.packs.reading.test_frameworks import Indices, Labels
from tests.test_lightning_resume import Recorder, resumed_batches
from tests.twins.scripts import forget_accelerator

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def flat(steps):
    return [index for step in steps for index in step]


@pytest.mark.parametrize("step", [2, 5, 7, 10])
@pytest.mark.parametrize("source", [DataLoader(range(20), 4, True), DataLoader(Stream(20), 4)])
def test_resumes_under_lightning(tmp_path, source, step):
    def make_loader():
        return FixedLoader(source, mode="reordered")

    unbroken = make_loader()
    expected = [batch.tolist() for _ in range(3) for batch in unbroken][step:]
    assert resumed_batches(make_loader, tmp_path, step, by_step=step % 5) == expected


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


class Pairs(Counted):
    def __getitem__(self, index):
        return 0, super().__getitem__(index)


@pytest.mark.parametrize("in_hook", [False, True])
def test_predict_knows_the_indices_and_still_caches(in_hook):
    dataset, writer = Pairs(400), Indices("epoch")
    trainer = L.Trainer(callbacks=[writer], **QUIET)

    def make():
        return FixedLoader(DataLoader(dataset, 8))

    arguments = [Labels(make)] if in_hook else [Labels(), make()]
    for _ in range(2):
        dataset.reads = 0
        assert trainer.predict(*arguments) == writer.seen == lists(DataLoader(range(400), 8))
    assert in_hook or (dataset.reads <= 40 and "50 batches" in cache_info(arguments[1]))


def test_overfit_batches_still_caches():
    dataset = Counted(400)
    model = Recorder(lambda: FixedLoader(DataLoader(dataset, 100, shuffle=True)))
    L.Trainer(max_epochs=3, overfit_batches=2, **QUIET).fit(model)
    assert flat(model.seen) == 3 * list(range(200))
    # Each of the two later epochs rereads a batch of 100 to check the cache.
    assert dataset.reads < 450


@pytest.mark.parametrize("step", [4, 6, 10, 14])
def test_a_loader_that_lightning_cycles_resumes_exactly(tmp_path, step):
    class Both(Recorder):
        def training_step(self, batch):
            return super().training_step(torch.cat(batch))

    def make():
        sources = (DataLoader(range(size), 2, shuffle=True) for size in (20, 6))
        return [FixedLoader(source, mode="reordered") for source in sources]

    saving = L.pytorch.callbacks.ModelCheckpoint(
        tmp_path, "{step}", save_top_k=-1, every_n_train_steps=1
    )
    unbroken, resumed = Both(make), Both(make)
    L.Trainer(**QUIET | {"enable_checkpointing": True}, max_epochs=2, callbacks=[saving]).fit(
        unbroken
    )
    L.Trainer(**QUIET, max_epochs=2).fit(resumed, ckpt_path=tmp_path / f"step={step}.ckpt")
    assert resumed.seen == unbroken.seen[step:]


@pytest.mark.parametrize("wraps_first", [True, False])
def test_fabric_and_accelerate_still_cache(wraps_first):
    forget_accelerator()
    for step in (L.Fabric(accelerator="cpu").setup_dataloaders, Accelerator(cpu=True).prepare):
        source = DataLoader(dataset := Counted(400), 8, shuffle=True)
        loader = step(FixedLoader(source)) if wraps_first else FixedLoader(step(source))
        assert lists(loader) == lists(loader) == list(FixedPartitionSampler(400, 8))
        assert dataset.reads <= 440
        assert "50 batches" in cache_info(loader)


@pytest.mark.parametrize("loads_first", [False, True])
def test_accelerates_state_after_7_of_10_batches(tmp_path, loads_first):
    def start():
        forget_accelerator()
        configuration = DataLoaderConfiguration(use_stateful_dataloader=True)
        accelerator = Accelerator(cpu=True, dataloader_config=configuration)
        return accelerator, accelerator.prepare(DataLoader(range(40), 4, shuffle=True))

    accelerator, prepared = start()
    for step, _ in enumerate(FixedLoader(prepared), 1):
        if step == 7:
            accelerator.save_state(tmp_path)
    accelerator, loader = start()
    loader = loader if loads_first else FixedLoader(loader)
    accelerator.load_state(tmp_path)
    loader = FixedLoader(loader) if loads_first else loader
    assert lists(loader) == list(FixedPartitionSampler(40, 4))[7:]
    assert len(list(loader)) == 10


@pytest.mark.parametrize("dataset", [range(43), Stream(43)])
def test_accelerates_short_batch_stays_last_in_a_new_order(dataset):
    forget_accelerator()
    loader = Accelerator(cpu=True).prepare(FixedLoader(DataLoader(dataset, 3), mode="reordered"))
    assert [lists(loader)[-1] for _ in range(4)] == 4 * [[42]]


def test_prepare_and_device_hold_in_a_loader_that_is_made_from_ours():
    forget_accelerator()
    source = DataLoader(TensorDataset(torch.arange(8)), 2)
    loader = FixedLoader(source, prepare=lambda batch: -batch[0])
    skipping = skip_first_batches(Accelerator(cpu=True).prepare(loader), 1)
    assert (len(skipping), lists(skipping)) == (3, [[-2, -3], [-4, -5], [-6, -7]])
    as_opacus_does = DataLoader(
        loader.dataset, batch_sampler=[[5, 1]], collate_fn=loader.collate_fn
    )
    assert lists(as_opacus_does) == [[-5, -1]]
    on_meta = FixedLoader(source, device="meta")
    assert next(iter(DataLoader(on_meta.dataset, collate_fn=on_meta.collate_fn)))[0].is_meta
