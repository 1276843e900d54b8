"""The training script that both twins run, and all that is recorded of it."""

import random
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from fmgd_torch import FixedLoader, FMGDWarning, cache_info
from tests.twins.datasets import changes
from tests.twins.datasets.building import build
from tests.twins.datasets.evidence import samples_in
from tests.twins.datasets.log import Log, reads_in
from tests.twins.datasets.scenarios import EPOCHS

SEEDS = ("python", "numpy", "torch", "own")


@dataclass
class Run:
    """What one twin did.

    Attributes:
        epochs: For each epoch its batches, each of which is a list of `Seen`.
        warnings: Our warnings, each with the first epoch whose first batch it preceded.
        generators: The states of the global generators after each epoch.
        info: What `cache_info` said at the end.
        error: What ended the run, if it did not finish.
    """

    epochs: list = field(default_factory=list)
    warnings: list = field(default_factory=list)
    generators: list = field(default_factory=list)
    reads: list = field(default_factory=list)
    info: str = ""
    error: Exception | None = None

    def samples(self, epoch):
        return [sample for batch in self.epochs[epoch] for sample in batch]

    def draws(self, column, epochs):
        samples = (sample for epoch in epochs for sample in self.samples(epoch))
        return {draw for sample in samples for draw in sample.draws[column]}


def stock(loader, path, mode, **options):
    return loader


def fixed(loader, path, mode, **options):
    return FixedLoader(loader, path, mode=mode, **options)


def run_script(scenario, wrap, epochs=EPOCHS, other_seed=None):
    seeds = {
        name: 100 * scenario.number + 20 * place + 10 * (name == other_seed)
        for place, name in enumerate(SEEDS)
    }
    random.seed(seeds["python"])
    np.random.seed(seeds["numpy"])
    torch.manual_seed(seeds["torch"])
    run = Run()

    def note_warning(message, category, *place):
        if issubclass(category, FMGDWarning):
            run.warnings.append((sum(map(bool, run.epochs)), message))

    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = note_warning
        folder = Path(name)
        (folder / "data").mkdir()
        with (folder / "log").open("a") as file:
            parts = build(scenario, folder / "data", Log(file), seeds["own"])
            try:
                path = folder / "pack" if scenario.on_disk else None
                options = {"cache_method": "load"} if scenario.names_method else {}
                loader = wrap(parts.loader, path, scenario.mode, **options)
                train(scenario, loader, parts, epochs, run)
            except Exception as error:
                run.error = error
            finally:
                changes.undo()
        run.reads = reads_in(folder / "log", scenario.names_method)
    return run


def train(scenario, loader, parts, epochs, run):
    log = parts.dataset.log
    if scenario.peeks:
        next(iter(loader))
    for epoch in range(epochs):
        if epoch in scenario.change_epochs:
            scenario.change(parts)
        log.write("epoch", epoch)
        run.epochs.append([])
        for batch in loader:
            if not run.epochs[-1]:
                log.write("batch")
            run.epochs[-1].append(samples_in(batch))
        run.generators.append(generator_states())
    if isinstance(loader, FixedLoader):
        run.info = cache_info(loader)
        assert run.info


def generator_states():
    _, key, *position = np.random.get_state()
    return {
        "Python": random.getstate(),
        "NumPy": (key.tobytes(), position),
        "torch": torch.get_rng_state().numpy().tobytes(),
    }
