"""`FixedLoader`'s arguments, checked."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, get_args

import torch

from fmgd_torch.batch.move import to_device
from fmgd_torch.fixed_loader.preparing import Preparation
from fmgd_torch.packs.writing.staging import check_destination, local_path
from fmgd_torch.sharding import checked_ranks
from fmgd_torch.utils.checks import one_of, whole_number
from fmgd_torch.utils.devices import choose_device
from fmgd_torch.utils.memory import byte_count

LoaderMode = Literal["fixed", "reordered", "shuffled"]


@dataclass(frozen=True)
class LoaderOptions:
    """The arguments of `FixedLoader`, in the types that the rest of the code uses."""

    path: Path | None
    mode: LoaderMode
    seed: int | None
    preparation: Preparation | None
    device: torch.device | None
    version: Any
    views: int | None
    max_memory: int | None
    ranks: tuple[int, int] | None

    @property
    def caches_random_output(self) -> bool:
        """Whether finished batches are cached even if they are random."""
        return self.views is not None or self.preparation is not None

    def finished(self, batch: Any) -> Any:
        """The batch after `prepare` and on the device, for the cases that bypass the cache."""
        batch = self.preparation(batch) if self.preparation else batch
        return to_device(batch, self.device) if self.device else batch


def checked_options(
    path: Any,
    mode: Any,
    seed: Any,
    prepare: Any,
    device: Any,
    version: Any,
    views: Any,
    max_memory: Any,
    rank: Any,
    world_size: Any,
) -> LoaderOptions:
    one_of("mode", mode, get_args(LoaderMode))
    if mode == "shuffled" and (views is not None or prepare is not None):
        name = "prepare" if views is None else "views"
        raise ValueError(
            f"{name} caches finished batches, and mode='shuffled' makes new ones in every epoch. "
            f"Leave out {name}, or use mode='reordered'."
        )
    folder = None if path is None else local_path(path).absolute()
    if folder:
        check_destination(folder, overwrite=True)
    has_views = views is not None
    return LoaderOptions(
        folder,
        mode,
        None if seed is None else whole_number("seed", seed, minimum=0),
        None if prepare is None else Preparation(prepare, expects_randomness=has_views),
        None if device is None else choose_device(device),
        version,
        whole_number("views", views) if has_views else None,
        None if max_memory is None else byte_count("max_memory", max_memory),
        checked_ranks(rank, world_size),
    )
