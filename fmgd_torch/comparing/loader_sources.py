"""Feeds from users' own loaders. Only twins of them are ever read."""

import time
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from fmgd_torch.batch.tree import copied
from fmgd_torch.comparing.dataset_sources import Loading, held_out_dataset
from fmgd_torch.comparing.feeds import Feed, HeldOut, Source, set_epoch
from fmgd_torch.comparing.loader_checks import check_loader, refuse_unshared
from fmgd_torch.comparing.methods import KEEP_BATCHES, MODES
from fmgd_torch.comparing.random_streams import CPU
from fmgd_torch.comparing.surveys import Survey, describe_loader, read_apart, repeats_itself, survey
from fmgd_torch.comparing.twins import (
    draw_with_replacement,
    forgets_epochs,
    twin,
    why_not_redrawable,
)
from fmgd_torch.fixed_loader.loader import FixedLoader
from fmgd_torch.packs.reading.dataset import PackedShardDataset
from fmgd_torch.partition import derive_seed
from fmgd_torch.ranks import current_ranks
from fmgd_torch.seeding import seeded

# Methods take turns if holding them all at once takes no more than this in extra memory.
_SPARE_BYTES = 1 << 29


class _Loaders(Source):
    """What one loader and several named ones have in common."""

    def __init__(self, loader: Any, loss_samples: int | None, progress: bool) -> None:
        self.notes = []
        self._loader, self._loss_samples, self._progress = loader, loss_samples, progress

    def steps(self, method: str) -> int:
        return self._survey.steps

    def first_batch(self) -> Any:
        return copied(self._survey.measured[0])

    def measured_batches(self) -> Iterable[Any]:
        return map(copied, self._survey.measured)  # A model may change its inputs in place.

    def held_out(self, validation: Any) -> HeldOut:
        if isinstance(validation, PackedShardDataset):
            return held_out_dataset(validation, None, Loading())
        # A loader with an iteration of its own may do anything to what `collate_fn` gives.
        iterates_as_torch = type(self._loader).__iter__ is DataLoader.__iter__
        if not iterates_as_torch or self._loader.batch_sampler is None:
            raise ValueError(
                f"validation is a {type(validation).__name__}, and the training loader does not "
                "show how to batch it. Pass a DataLoader; batch_size=None suits ready batches."
            )
        loading = Loading(self._loader.num_workers, self._loader.collate_fn)
        usual = max(1, self._survey.samples // self._survey.steps)
        return held_out_dataset(validation, self._loader.batch_size or usual, loading)

    def settings(self) -> dict[str, Any]:
        return {
            "batch_size": getattr(self._loader, "batch_size", None),
            "num_batches": self._survey.steps,
            "num_samples": self._survey.samples,
            "data": describe_loader(self._loader),
            # Each process has a loader of its own, so their number decides the batches.
            "loader_processes": current_ranks()[1],
        }

    @cached_property
    def _survey(self) -> Survey:
        """Read an epoch, off every clock. That also warms the disk's cache for all methods."""
        hidden = not self._progress or current_ranks()[0] > 0
        with tqdm(desc="Reading the loader once", unit="batch", disable=hidden, leave=False) as bar:
            return survey(read_apart(self._loader), self._loss_samples, bar.update)

    def _fit_together(self, runs: int, run_bytes: int, copies_of_data: int) -> bool:
        extra = (runs - 1) * run_bytes + max(0, copies_of_data - 1) * self._survey.nbytes
        return extra <= _SPARE_BYTES


class LoaderSource(_Loaders):
    """sFMGD is the loader as it is, FMGD its fixed twin, and SMGD its twin with replacement."""

    def __init__(self, loader: Any, loss_samples: int | None, progress: bool) -> None:
        check_loader("The loader", loader)
        if isinstance(loader, FixedLoader):
            raise ValueError(
                "compare puts a FixedLoader round the loader itself, so pass the loader inside "
                "this one. To time yours, name both: {'today': loader, 'fixed': fixed}."
            )
        super().__init__(loader, loss_samples, progress)
        refuse_unshared("The loader", loader, self._survey.steps)
        if getattr(loader, "num_workers", 0):
            self.saving = "anything"

    def methods(self, wanted: Sequence[str]) -> list[str]:
        if "sfmgd" in wanted and repeats_itself(self._loader):
            self.notes.append(
                "This loader gives the same batches every epoch, so sFMGD, which is the loader as "
                "it is, does not reshuffle here. Give it shuffle=True to see what that changes."
            )
        if "smgd" not in wanted or not (why := why_not_redrawable(self._loader)):
            return list(wanted)
        cause = f"this loader cannot draw samples with replacement, because {why}."
        if len(wanted) == 1:
            raise ValueError(f"SMGD cannot run: {cause} Choose other methods.")
        self.notes.append(f"SMGD is left out: {cause}")
        return [method for method in wanted if method != "smgd"]

    def feed(self, method: str, replication: int, seed: int) -> Feed:
        loader = twin(self._loader, seed if replication else None)
        remembers, preparation = not forgets_epochs(loader), 0.0
        if method == "smgd":
            draw_with_replacement(loader)
        elif method in KEEP_BATCHES:
            set_epoch(loader, 0)
            with seeded(seed, CPU):
                started = time.perf_counter()
                loader = FixedLoader(
                    loader, mode="fixed" if method == "fmgd" else "reordered", seed=seed
                )
                remembers, preparation = True, time.perf_counter() - started
        return Feed(method, loader, preparation, remembers, _first_seed(seed))

    def takes_turns(self, methods: Sequence[str], run_bytes: int) -> bool:
        keepers = sum(method in KEEP_BATCHES for method in methods)
        return self._fit_together(len(methods), run_bytes, keepers)


class NamedSource(_Loaders):
    """Each loader as it is. The first is the baseline."""

    saving = "anything"

    def __init__(
        self, loaders: Mapping[str, Any], loss_samples: int | None, progress: bool
    ) -> None:
        if not loaders:
            raise ValueError("The dict of loaders is empty. Give it a name and a loader or more.")
        for name, loader in loaders.items():
            if not isinstance(name, str) or not name.strip() or not name.isprintable():
                raise ValueError(f"A loader's name must be a line of text, not {name!r}.")
            check_loader(f"The loader {name!r}", loader)
        self._loaders = dict(loaders)
        super().__init__(next(iter(loaders.values())), loss_samples, progress)
        for name, loader in loaders.items():
            refuse_unshared(f"The loader {name!r}", loader, self.steps(name))
        if len(set(map(self.steps, loaders))) > 1:
            counts = ", ".join(f"{name} {self.steps(name):,}" for name in loaders)
            self.notes.append(f"The loaders take different numbers of steps an epoch: {counts}.")

    def methods(self, wanted: Sequence[str]) -> list[str]:
        if list(wanted) != list(MODES):
            raise ValueError(
                f"Named loaders run as they are, so methods={list(wanted)} cannot apply. "
                "Leave it out, or pass one loader."
            )
        return list(self._loaders)

    def feed(self, method: str, replication: int, seed: int) -> Feed:
        loader = twin(self._loaders[method], seed if replication else None)
        return Feed(method, loader, 0.0, not forgets_epochs(loader), _first_seed(seed))

    def steps(self, method: str) -> int:
        loader = self._loaders[method]
        try:
            return self._survey.steps if loader is self._loader else len(twin(loader))
        except TypeError:  # A stream. This only sizes the progress bar.
            return self._survey.steps

    def settings(self) -> dict[str, Any]:
        loaders = {
            name: f"{self.steps(name)} {describe_loader(loader)}"
            for name, loader in self._loaders.items()
        }
        return super().settings() | {"loaders": loaders}

    def takes_turns(self, methods: Sequence[str], run_bytes: int) -> bool:
        keepers = sum(not isinstance(loader, DataLoader) for loader in self._loaders.values())
        return self._fit_together(len(methods), run_bytes, keepers)


class HeldOutLoader:
    """A validation loader, which gives the same batches each time it is measured."""

    def __init__(self, loader: Any) -> None:
        check_loader("The validation loader", loader)
        # A FixedLoader is there to do its work once. Any other starts afresh each time.
        self._loader = twin(loader) if isinstance(loader, FixedLoader) else loader

    def evaluation_batches(self) -> Iterable[Any]:
        loader = self._loader if isinstance(self._loader, FixedLoader) else twin(self._loader)
        set_epoch(loader, 0)
        with seeded(0, CPU):
            yield from loader

    def describe(self) -> str:
        return describe_loader(self._loader)


def _first_seed(seed: int) -> int:
    return derive_seed(seed, 0, current_ranks()[0], 1)
