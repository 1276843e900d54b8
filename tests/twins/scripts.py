"""Ordinary training scripts. Each saves a checkpoint on its way, or resumes from that one."""

from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import lightning as L
import torch
from accelerate import Accelerator, DataLoaderConfiguration
from accelerate.state import AcceleratorState, GradientState
from torch import nn
from transformers import Trainer, TrainerCallback, TrainingArguments

from fmgd_torch import FixedLoader
from fmgd_torch.utils.ranks import current_ranks
from tests.jobs.frameworks import QUIET
from tests.twins.scenarios import Scenario, rows_of

EPOCHS = 4


@dataclass
class Run:
    scenario: Scenario
    folder: Path
    is_stock: bool
    resumes: bool = False
    steps: list = field(default_factory=list)

    def loader(self):
        return self.scenario.loader(self.is_stock)

    def wrap(self, loader):
        """The one line."""
        path = self.folder / "pack" if self.scenario.on_disk else None
        return loader if self.is_stock else FixedLoader(loader, path, **self.scenario.options)

    def see(self, epoch, batch, optimizer, **more):
        rows = rows_of(batch)
        parts = batch.values() if isinstance(batch, dict) else batch
        form = [
            (type(x).__name__, str(getattr(x, "dtype", "")), str(getattr(x, "device", "")))
            for x in parts
        ]
        rate = round(float(optimizer.param_groups[0]["lr"]), 9)
        step = {"epoch": epoch, "rows": rows.tolist(), "form": [type(batch).__name__, form]}
        self.steps.append(step | {"learning rate": rate, **more})
        if current_ranks()[1] > 1:
            # The barrier keeps the ranks in step, as the gradients' all-reduce would.
            torch.distributed.barrier()
        if self.scenario.habit == "changes batches":
            rows.fill_(-1)

    @property
    def is_at_checkpoint(self):
        return not self.resumes and len(self.steps) == self.scenario.checkpoint_step

    @property
    def checkpoint(self):
        return self.folder / f"checkpoint{current_ranks()[0]}"


def schedule(optimizer, run, loader):
    steps = 20 if run.scenario.dataset == "stream" else len(loader)
    return torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, EPOCHS * steps)


def epoch_of(run, loader, epoch):
    """The batches of an epoch, as a loop with this scenario's habit takes them."""
    scenario = run.scenario
    if scenario.dataset == "set_epoch":
        loader.dataset.set_epoch(epoch)
    needs_epoch = scenario.sampler in ("distributed", "curriculum") or run.is_stock
    if (needs_epoch or scenario.habit == "set_epoch") and hasattr(loader.sampler, "set_epoch"):
        loader.sampler.set_epoch(epoch)
    takes_len = scenario.habit == "exactly len" and scenario.dataset != "stream"
    for step, batch in enumerate(islice(loader, len(loader)) if takes_len else loader):
        if step == 1 and scenario.habit == "pass within a pass" and not scenario.persistent:
            sum(1 for _ in loader)
        yield batch


def plain(run):
    loader, optimizer = run.wrap(run.loader()), torch.optim.SGD([torch.zeros(1)], 1.0)
    scheduler, first_epoch, done = schedule(optimizer, run, loader), 0, 0
    if run.scenario.habit == "peek":
        next(iter(loader))
    if run.resumes:
        saved = torch.load(run.checkpoint)
        first_epoch, done = saved["epoch"], saved["done"]
        optimizer.load_state_dict(saved["optimizer"])
        scheduler.load_state_dict(saved["scheduler"])
        if not run.is_stock:
            loader.load_state_dict(saved["loader"])
    for epoch in range(first_epoch, EPOCHS):
        skipped = done if run.is_stock and epoch == first_epoch else 0
        for step, batch in enumerate(islice(epoch_of(run, loader, epoch), skipped, None), 1):
            run.see(epoch, batch, optimizer)
            optimizer.step()
            scheduler.step()
            if run.is_at_checkpoint:
                parts = {"optimizer": optimizer, "scheduler": scheduler, "loader": loader}
                states = {k: v.state_dict() for k, v in parts.items() if hasattr(v, "state_dict")}
                torch.save(states | {"epoch": epoch, "done": step}, run.checkpoint)


def fabric(run):
    launcher = L.Fabric(accelerator="cpu", devices=current_ranks()[1])
    launcher.launch()
    if run.scenario.wraps_first:
        loader = launcher.setup_dataloaders(run.wrap(run.loader()))
    else:
        loader = run.wrap(launcher.setup_dataloaders(run.loader()))
    optimizer = torch.optim.SGD([torch.zeros(1)], 1.0)
    scheduler = schedule(optimizer, run, loader)
    for epoch in range(EPOCHS):
        for batch in epoch_of(run, loader, epoch):
            run.see(epoch, batch, optimizer)
            optimizer.step()
            scheduler.step()


class Module(L.LightningModule):
    def __init__(self, run):
        super().__init__()
        self.run, self.weight, self.validated = run, nn.Parameter(torch.zeros(1)), 0

    def train_dataloader(self):
        return self.run.wrap(self.run.loader())

    def on_train_epoch_end(self):
        if self.run.scenario.dataset == "set_epoch":
            self.trainer.train_dataloader.dataset.set_epoch(self.current_epoch + 1)

    def training_step(self, batch):
        self.run.see(self.current_epoch, batch, self.optimizers())
        return self.weight.sum()

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 1.0)
        steps = (
            80 if self.run.scenario.dataset == "stream" else self.trainer.estimated_stepping_batches
        )
        scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


def lightning(run):
    options = {"accumulate_grad_batches": run.scenario.accumulation, "devices": current_ranks()[1]}
    loaders = [run.wrap(run.loader())] if run.scenario.wraps_first else []
    L.Trainer(max_epochs=EPOCHS, **options, **QUIET).fit(Module(run), *loaders)


def accelerate(run):
    scenario = run.scenario
    forget_accelerator()
    configuration = DataLoaderConfiguration(use_stateful_dataloader=scenario.stateful)
    accelerator = Accelerator(
        cpu=True, gradient_accumulation_steps=scenario.accumulation, dataloader_config=configuration
    )
    model, loader = nn.Linear(1, 1), run.loader()
    loader = run.wrap(loader) if scenario.wraps_first else loader
    optimizer = torch.optim.SGD(model.parameters(), 1.0)
    scheduler = schedule(optimizer, run, loader)
    optimizer, loader, scheduler = accelerator.prepare(optimizer, loader, scheduler)
    loader = loader if scenario.wraps_first else run.wrap(loader)
    first_epoch, first = 0, loader
    if run.resumes:
        accelerator.load_state(run.folder / "state")
        first_epoch, done, was_last = torch.load(run.checkpoint)
        if was_last:
            first_epoch += 1
        elif not scenario.stateful:
            loader.set_epoch(first_epoch)
            first = accelerator.skip_first_batches(loader, done)
    for epoch in range(first_epoch, EPOCHS):
        if first is loader or epoch > first_epoch:
            loader.set_epoch(epoch)
        for step, batch in enumerate(first if epoch == first_epoch else loader, 1):
            with accelerator.accumulate(model):
                counted = len(accelerator.gather_for_metrics(rows_of(batch)))
                run.see(epoch, batch, optimizer, syncs=accelerator.sync_gradients, counted=counted)
                optimizer.step()
                scheduler.step()
            if run.is_at_checkpoint:
                accelerator.save_state(run.folder / "state")
                torch.save(
                    (epoch, step, accelerator.gradient_state.end_of_dataloader), run.checkpoint
                )
    accelerator.wait_for_everyone()


def trainer(run):
    scenario = run.scenario

    class Twin(Trainer):
        def get_train_dataloader(self):
            return run.wrap(super().get_train_dataloader())

        def compute_loss(self, model, inputs, **options):
            run.see(int(self.state.epoch + 1e-9), inputs, self.optimizer)
            return model(torch.ones(1)).sum()

    class Saving(TrainerCallback):
        def on_step_end(self, args, state, control, **others):
            control.should_save = not run.resumes and state.global_step == scenario.checkpoint_step

    forget_accelerator()
    arguments = TrainingArguments(
        run.folder,
        num_train_epochs=EPOCHS,
        per_device_train_batch_size=scenario.batch_size,
        dataloader_drop_last=scenario.drop_last,
        dataloader_num_workers=scenario.workers,
        dataloader_pin_memory=False,
        learning_rate=1.0,
        save_strategy="no",
        remove_unused_columns=False,
        use_cpu=True,
        report_to="none",
        disable_tqdm=True,
    )
    twin = Twin(
        nn.Linear(1, 1), arguments, scenario.collate_fn, scenario.rows(), callbacks=[Saving()]
    )
    twin.train(f"{run.folder}/checkpoint-{scenario.checkpoint_step}" if run.resumes else None)


def forget_accelerator():
    AcceleratorState._reset_state()
    GradientState._reset_state()


SCRIPTS = {script.__name__: script for script in (plain, fabric, lightning, accelerate, trainer)}
CAN_RESUME = ("plain", "accelerate", "trainer")
