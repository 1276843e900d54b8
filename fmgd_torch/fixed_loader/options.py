"""`FixedLoader`'s arguments, checked."""

from dataclasses import dataclass
from difflib import get_close_matches
from inspect import signature
from pathlib import Path
from typing import Any, Literal, get_args

import torch
from torch.utils.data import DataLoader

from fmgd_torch.batch.move import to_device
from fmgd_torch.fixed_loader.preparing import Preparation
from fmgd_torch.packs.writing.staging import check_destination, local_path
from fmgd_torch.sharding import checked_ranks
from fmgd_torch.utils.checks import one_of, whole_number
from fmgd_torch.utils.devices import choose_device
from fmgd_torch.utils.memory import byte_count
from fmgd_torch.utils.switches import caching_is_disabled

LoaderMode = Literal["fixed", "reordered", "shuffled"]


@dataclass(frozen=True)
class LoaderOptions:
    """The arguments of `FixedLoader`, in the types that the rest of the code uses.

    Attributes:
        is_disabled: Whether the environment has turned caching off.
    """

    path: Path | None
    mode: LoaderMode
    seed: int | None
    preparation: Preparation | None
    device: torch.device | None
    version: Any
    views: int | None
    max_memory: int | None
    ranks: tuple[int, int] | None
    is_disabled: bool = False
    cache_method: str | None = None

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
    cache_method: Any,
) -> LoaderOptions:
    one_of("mode", mode, get_args(LoaderMode))
    if mode == "shuffled" and (views is not None or prepare is not None):
        name = "prepare" if views is None else "views"
        raise ValueError(
            f"{name} caches finished batches, and mode='shuffled' makes new ones in every epoch. "
            f"Leave out {name}, or use mode='reordered'."
        )
    if cache_method is not None:
        _check_cache_method(cache_method, {"path": path, "views": views, "prepare": prepare})
    is_disabled, has_views = caching_is_disabled(), views is not None
    views = whole_number("views", views) if has_views else None
    folder = None if path is None or is_disabled else local_path(path).absolute()
    if folder:
        check_destination(folder, overwrite=True)
    return LoaderOptions(
        folder,
        mode,
        None if seed is None else whole_number("seed", seed, minimum=0),
        None
        if prepare is None
        else Preparation(prepare, expects_randomness=has_views, is_cached=not is_disabled),
        None if device is None else choose_device(device),
        version,
        None if is_disabled else views,
        None if max_memory is None else byte_count("max_memory", max_memory),
        checked_ranks(rank, world_size),
        is_disabled,
        cache_method,
    )


def explain_unknown_argument(name: str) -> str:
    ours = list(signature(checked_options).parameters)
    if name in signature(DataLoader.__init__).parameters:
        remedy = "Give it to the DataLoader that FixedLoader wraps."
    elif close := get_close_matches(name, ours, n=1):
        remedy = f"Did you mean {close[0]}?"
    else:
        remedy = f"Its options are {', '.join(ours)}."
    return f"FixedLoader has no argument {name!r}. {remedy}"


def refuse_changed_option(name: str, value: Any) -> None:
    """An assignment goes to the wrapped loader, where one of our options would have no effect.

    Scripts and frameworks also note things on a loader, so common names such as `device` pass.
    """
    is_mode = name == "mode" and isinstance(value, str) and value in get_args(LoaderMode)
    if is_mode or name in ("views", "max_memory", "cache_method", "prepare"):
        raise AttributeError(
            f"{name} cannot be set on a FixedLoader that has been made. Make a new one with "
            f"FixedLoader(loader, {name}=...)."
        )


def _check_cache_method(name: Any, others: dict[str, Any]) -> None:
    if not isinstance(name, str):
        raise TypeError(
            f"cache_method must be the name of the dataset's method, such as 'load_image', not a "
            f"{type(name).__name__}."
        )
    for option, value in others.items():
        if value is not None:
            raise ValueError(
                f"cache_method keeps a method's results in memory and makes the batches anew in "
                f"each epoch, so it cannot be used with {option}. Leave out one of the two."
            )
