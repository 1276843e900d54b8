"""One line that makes a DataLoader do its deterministic work once."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch.utils.data import DataLoader

from fmgd_torch.fixed_loader.frameworks import accelerate, lightning, rebuilding, torchdata
from fmgd_torch.fixed_loader.options import (
    LoaderMode,
    checked_options,
    explain_unknown_argument,
    refuse_changed_option,
)
from fmgd_torch.fixed_loader.pipeline import Pipeline
from fmgd_torch.fixed_loader.sampler_proxies import (
    BatchSamplerProxy,
    SamplerProxy,
    original_of,
    set_epoch,
)
from fmgd_torch.fixed_loader.state import load_state, save_state
from fmgd_torch.fixed_loader.user_loader import require_batches
from fmgd_torch.loading.batches import Batch
from fmgd_torch.loading.loader import ResumableLoader
from fmgd_torch.loading.wrappers import is_data_loader
from fmgd_torch.position import Position
from fmgd_torch.utils.checks import length_of
from fmgd_torch.utils.files import StrPath

# This maps each public attribute of a DataLoader to the default that a FixedLoader reports if its
# source lacks that attribute.
_ATTRIBUTES = {
    name: None if name in ("dataset", "sampler", "batch_sampler", "batch_size") else value
    for name, value in vars(DataLoader([], None)).items()  # type: ignore[arg-type]
    if not name.startswith("_")
} | {"multiprocessing_context": None}


class FixedLoader(ResumableLoader):
    """Wraps a loader, fixes which samples share a batch, and caches its deterministic work.

    Whatever is random, such as augmentation or a weighted sampler, is still drawn anew in each
    epoch. Every batch is a copy, and is yours to change. Attributes such as `dataset` and
    `batch_size` are read from the source, and are written to it.

    Args:
        loader: A DataLoader, a pack, or any iterable of batches.
        path: Cache in a pack here, not in memory. The next run reuses it if it is up to date, and
            continues it if it was interrupted.
        mode: `"fixed"` repeats the batches in one order, and `"reordered"` in a new order each
            epoch. `"shuffled"` makes new batches each epoch, from cached samples.
        seed: Decides the batches of a shuffling loader, and the orders. None follows the script's
            seed: that of the loader's `generator`, or else torch's.
        prepare: Called once on each batch, without gradients. What it returns is cached.
        device: Where batches are delivered. Batches that are cached in memory are held there.
        version: Anything that JSON can hold. A pack of another version is rebuilt, and that of a
            stream is reused only if it has one.
        views: Cache this many epochs of finished batches, random draws included, and repeat them
            in turn.
        max_memory: Bytes for each rank, or text such as "8GB". What does not fit is loaded in
            each epoch. By default, what is safely free.
        rank: This process's place among those that divide the data.
        world_size: Their number. `batch_size` stays that of one rank. With `rank=0` and
            `world_size=1`, FixedLoader does no sharding.
        cache_method: For a `__getitem__` that cannot be split, the name of the dataset's
            deterministic method that takes an index or a path. Only its results are cached.
        **rebuilt: Only for frameworks, which make a copy of a loader with another sampler.

    >>> from torch.utils.data import DataLoader
    >>> loader = FixedLoader(DataLoader(range(6), batch_size=3, shuffle=True))
    >>> [batch.tolist() for batch in loader] == [batch.tolist() for batch in loader]
    True
    """

    def __init__(
        self,
        loader: Iterable[Any],
        path: StrPath | None = None,
        *,
        mode: LoaderMode = "fixed",
        seed: int | None = 0,
        prepare: Callable[[Any], Any] | None = None,
        device: str | torch.device | None = None,
        version: Any = None,
        views: int | None = None,
        max_memory: int | str | None = None,
        rank: int | None = None,
        world_size: int | None = None,
        cache_method: str | None = None,
        **rebuilt: Any,
    ) -> None:
        if rebuilt and "batch_sampler" not in rebuilt:
            raise TypeError(explain_unknown_argument(next(iter(rebuilt))))
        pipeline: Any = rebuilt.pop("fmgd_pipeline", loader)
        if not isinstance(pipeline, Pipeline):
            require_batches(loader)
            options = checked_options(
                path,
                mode,
                seed,
                prepare,
                device,
                version,
                views,
                max_memory,
                rank,
                world_size,
                cache_method,
            )
            pipeline = Pipeline(loader, options)
        if rebuilt:
            pipeline = rebuilding.rebuilt(pipeline, rebuilt)
        # Frameworks copy a loader by passing its attributes back to `__init__`. Lightning passes
        # `loader` and ignite passes `fmgd_pipeline`, so the pipeline is stored under both names.
        self.__setstate__({"loader": pipeline, "fmgd_pipeline": pipeline})
        self._take_over_state()
        pipeline.automatic_sharding()

    def __len__(self) -> int:
        return pipeline_of(self).require_length()

    def __bool__(self) -> bool:
        return length_of(pipeline_of(self).loader) != 0

    def __getattr__(self, name: str) -> Any:
        if name == lightning.SAVED_DATASET:
            return self.dataset
        if name.startswith("__") or "loader" not in vars(self):
            raise AttributeError(name)
        return getattr(pipeline_of(self).loader, name)

    def __setattr__(self, name: str, value: Any) -> None:
        is_own = name.startswith("_") or (hasattr(type(self), name) and name not in _ATTRIBUTES)
        source = pipeline_of(self).loader if "loader" in vars(self) else None
        if not is_own and not hasattr(source, name):
            refuse_changed_option(name, value)
        if is_own or not hasattr(source, "__dict__"):
            vars(self)[name] = value
            return
        if name == "collate_fn" and (given := vars(self).pop("_collate_fn", None)):
            given.stop_preparing()
        setattr(source, name, original_of(value))
        self._show_attributes()

    def __getstate__(self) -> dict[str, Any]:
        left_out = {*_ATTRIBUTES, "_collate_fn"}
        return {k: v for k, v in vars(self).items() if k not in left_out and not k.startswith("__")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._show_attributes()

    def set_epoch(self, epoch: int, start_batch: int = 0) -> None:
        """As `FixedPartitionSampler.set_epoch`. The source, or its sampler, is told too."""
        set_epoch(pipeline_of(self), epoch, start_batch, pipeline_of(self).loader)

    def batch_order(self, epoch: int) -> list[int]:
        """Which fixed batch each step of `epoch` visits, for `FMGD.step(batch_index=)`."""
        return pipeline_of(self).batch_order(epoch)

    def state_dict(self) -> dict[str, Any]:
        """The settings, the position and the base of the random draws, but no batches."""
        return save_state(pipeline_of(self))

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue where the state was saved. What is not in a pack is cached again."""
        load_state(pipeline_of(self), state_dict)

    @property
    def _is_accelerate_prepared(self) -> bool:
        """Accelerate reads this before it prepares a loader: see `frameworks/accelerate.py`."""
        pipeline = pipeline_of(self)
        if not vars(self).get("_was_prepared") and accelerate.prepare_if_asked(pipeline):
            self._was_prepared = True
            self._take_over_state()
            self._show_attributes()
        return bool(vars(self).get("_was_prepared") or accelerate.is_prepared(pipeline.loader))

    def _take_over_state(self) -> None:
        accelerate.redirect_state(self, pipeline_of(self).loader)
        torchdata.take_loaded_state(self, pipeline_of(self).user.inner)

    def _on_iter(self) -> None:
        pipeline_of(self).on_iter()

    def _position(self) -> Position:
        return pipeline_of(self).position

    def _batches(self, epoch: int, first_step: int) -> Iterator[Batch]:
        return pipeline_of(self).batches(epoch, first_step)

    def _attribute(self, name: str) -> Any:
        pipeline = pipeline_of(self)
        source, options = pipeline.loader, pipeline.options
        value: Any = getattr(source, name, _ATTRIBUTES[name])
        if name == "sampler":
            return SamplerProxy.of(pipeline, value)
        if name == "batch_sampler" and (value is not None or not is_data_loader(source)):
            return BatchSamplerProxy.of(pipeline, value)
        if name == "collate_fn" and (options.preparation or options.device):
            return vars(self).setdefault("_collate_fn", rebuilding.PreparingCollate(value, options))
        return value

    def _show_attributes(self) -> None:
        """Copy the attributes into `__dict__`, where Lightning, Fabric and ignite look for them."""
        names = _ATTRIBUTES.keys() - {"multiprocessing_context"}
        vars(self).update({name: self._attribute(name) for name in names})


def pipeline_of(loader: FixedLoader) -> Pipeline:
    """The loader's state. This is a function so that it adds no name to the public class.

    `vars(loader)["loader"]` is the pipeline, because Lightning passes that entry back to
    `__init__`. A script that reads `loader.loader` gets the property below, which is the user's
    own DataLoader.
    """
    return vars(loader)["loader"]


def _forwarded(name: str) -> property:
    """A property that reads one of a DataLoader's attributes from the source."""

    def read(loader: FixedLoader) -> Any:
        skipping = accelerate.loader_for_skipping(loader, pipeline_of(loader))
        return loader._attribute(name) if skipping is None else getattr(skipping, name)  # noqa: SLF001

    return property(read, doc="The source's.")


def _wrapped_loader(loader: FixedLoader) -> Any:
    """A script that reads `.loader` of a wrapper, such as timm's, means the DataLoader inside."""
    source = pipeline_of(loader).loader
    return getattr(source, "loader", source)


for _name in _ATTRIBUTES:
    setattr(FixedLoader, _name, _forwarded(_name))
FixedLoader.loader = property(_wrapped_loader, doc="The source's.")  # type: ignore[attr-defined]
