"""The passes of a `FixedLoader`: the one that keeps the batches, and those that replay them."""

import sys
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from fmgd_torch.checks import whole_number
from fmgd_torch.fixed_loader.first_pass import FirstPass
from fmgd_torch.fixed_loader.keepers import InMemory, InPack, Keeper
from fmgd_torch.fixed_loader.other_ranks import refuse_the_same_batch
from fmgd_torch.fixed_loader.preparing import Preparation
from fmgd_torch.fixed_loader.sources import Listed, Source, is_listed
from fmgd_torch.fixed_loader.stock import Stock, is_stock
from fmgd_torch.integrations.frameworks import shares_out_loaders
from fmgd_torch.partition import Indices, Mode
from fmgd_torch.position import Position
from fmgd_torch.ranks import current_ranks

# What belongs to one process and one number of ranks.
_WORK = ("_source", "_first_pass", "_keeper", "_last_order")


class Epochs:
    """The plan that a `FixedLoader`'s position moves through."""

    def __init__(
        self,
        loader: Any,
        path: Path | None,
        mode: Mode,
        seed: int,
        preparation: Preparation | None,
        device: torch.device | None,
        version: Any,
    ) -> None:
        self.loader, self.mode, self.preparation = loader, mode, preparation
        self._path, self._seed, self._device, self._version = path, seed, device, version
        self.position = Position(self)
        self._saved_digest: str | None = None
        self._knows_other_ranks = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _WORK}

    def __len__(self) -> int:
        if (steps := self.steps) is None:
            raise TypeError("The source has no len(), so it is known only after the first pass.")
        return steps

    @property
    def source(self) -> Source:
        # A framework starts the process group after the loader was made, or even peeked at.
        if self._source.ranks != current_ranks():
            for name in _WORK:
                vars(self).pop(name, None)
        return self._source

    @property
    def steps(self) -> int | None:
        source, keeper = self.source, vars(self).get("_keeper")
        return len(keeper) if keeper is not None and keeper.is_whole else source.count

    def ranks(self) -> tuple[int, int]:
        return current_ranks()

    def settings(self) -> dict[str, Any]:
        return {"mode": self.mode, "seed": self._seed, **self.source.settings()}

    def state_dict(self) -> dict[str, Any]:
        state = self.position.state_dict()
        if not self.source.is_indexed and self.ranks()[1] == 1:
            state["first_batch"] = self._first_pass.first_digest or self._saved_digest
        return state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.position.load_state_dict(state)
        self._saved_digest = state.get("first_batch") if self.ranks()[1] == 1 else None

    def order(self, epoch: int) -> Indices:
        """The first epoch takes the batches as they come, so that training starts at once."""
        if whole_number("epoch", epoch, minimum=0) == 0 or self.mode == "fixed":
            return np.arange(len(self))
        return self.source.order(len(self), self.mode, epoch)

    def batch_at(self, step: int) -> int:
        """The batch of a step in the running epoch."""
        if whole_number("step", step, minimum=0) >= len(self):
            raise ValueError(f"step={step} is past the end of an epoch of {len(self)} batches.")
        epoch = self.position.running_epoch
        if vars(self).get("_last_order", [None])[0] != epoch:
            self._last_order = epoch, self.order(epoch)
        return int(self._last_order[1][step])

    def batches(self, epoch: int, first_step: int) -> Iterator[Any]:
        source = self.source
        source.warn_if_resized()
        if self.preparation:
            self.preparation.warn_if_weights_changed()
        if self._keeper.is_whole:
            batches = self._keeper.replay(self.order(epoch)[first_step:].tolist())
        else:
            batches = self._keeping(epoch, first_step)
        may_train = source.ranks[1] > 1 and torch.is_grad_enabled()
        if may_train and not self._knows_other_ranks and not source.is_shared_out:
            return self._unless_on_every_rank(batches)
        return batches

    @cached_property
    def _source(self) -> Source:
        kind = Stock if is_stock(self.loader) else Listed if is_listed(self.loader) else Source
        return kind(self.loader, self._seed)

    @cached_property
    def _first_pass(self) -> FirstPass:
        return FirstPass(self._source, self.preparation, packs=self._path is not None)

    @cached_property
    def _keeper(self) -> Keeper:
        pin = getattr(self.loader, "pin_memory", False) is True
        if self._path is None:
            return InMemory(self._first_pass, self._device, pin)
        return InPack(self._first_pass, self._device, pin, self._own_path(), self._version)

    def _own_path(self) -> Path:
        """Each of several ranks has a pack beside `path`, so that none passes for the whole."""
        assert self._path
        rank, world_size = self._source.ranks
        first_of_several = self._path.with_name(f"{self._path.name}.rank0")
        own = (
            self._path.with_name(f"{self._path.name}.rank{rank}") if world_size > 1 else self._path
        )
        other = self._path if world_size > 1 else first_of_several
        if other.exists() and not own.exists():
            print(f"Building {own}: {other} is for another number of ranks.", file=sys.stderr)
        return own

    def _keeping(self, epoch: int, step: int) -> Iterator[Any]:
        keeper = self._keeper
        try:
            # Another order needs all the batches, and a later step those before it.
            self._keep_unseen(step if epoch == 0 or self.mode == "fixed" else sys.maxsize)
            while not keeper.is_whole:
                if step > len(keeper):
                    raise RuntimeError(
                        "The source failed in another pass over this FixedLoader, so the batches "
                        "of this pass are gone. Start it again."
                    )
                batch = keeper.replay([step]) if step < len(keeper) else keeper.keep_next()
                self._check_resumed()
                yield from batch
                step += 1
                keeper.open()
        finally:
            keeper.pause()
        yield from keeper.replay(self.order(epoch)[step:].tolist())

    def _keep_unseen(self, count: int) -> None:
        keeper = self._keeper
        keeper.open()
        if keeper.is_whole or len(keeper) >= count:
            return
        total = self.steps if count == sys.maxsize else count
        with tqdm(
            None, "Keeping batches", total, initial=len(keeper), unit="batch", delay=2
        ) as bar:
            while not keeper.is_whole and len(keeper) < count:
                keeper.keep_next()
                bar.update()
        self._check_resumed()

    def _check_resumed(self) -> None:
        if self._saved_digest and self._first_pass.first_digest:
            saved, self._saved_digest = self._saved_digest, None
            self._first_pass.expect(saved)

    def _unless_on_every_rank(self, batches: Iterator[Any]) -> Iterator[Any]:
        """Without us the framework would have shared the loader out, so the fault would be ours."""
        for batch in batches:
            if not self._knows_other_ranks and shares_out_loaders():
                refuse_the_same_batch(self.source.digest(batch))
            self._knows_other_ranks = True
            yield batch
