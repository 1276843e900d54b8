"""What `loader.sampler` and `loader.batch_sampler` are, for the loops that reach for them."""

from collections.abc import Iterator
from functools import cache
from itertools import chain
from typing import Any

from torch.utils.data import DistributedSampler

from fmgd_torch.fixed_loader.frameworks import lightning
from fmgd_torch.fixed_loader.pipeline import Pipeline
from fmgd_torch.fixed_loader.state import load_state, save_state
from fmgd_torch.integrations.lightning import overrule_set_epoch
from fmgd_torch.loading import samplers
from fmgd_torch.loading.wrappers import is_data_loader
from fmgd_torch.sampler import IndexSampler


class SamplerProxy:
    """The source's sampler, but it yields the fixed order, and `set_epoch` moves the loader too."""

    __slots__ = ("_original", "_pipeline")
    _original: Any
    _pipeline: Pipeline

    @classmethod
    def of(cls, pipeline: Pipeline, original: Any) -> Any:
        proxy: Any = object.__new__(_class_for(cls, type(original)))  # type: ignore[arg-type]
        object.__setattr__(proxy, "_pipeline", pipeline)
        object.__setattr__(proxy, "_original", original)
        return proxy

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Lightning and Fabric leave a loader's sampler alone only if it is a distributed one."""
        is_final = lightning.is_about_to_shard() and not _needs_sharding(self._pipeline)
        return DistributedSampler if is_final else type(self._original)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._original, name, original_of(value))

    def __eq__(self, other: object) -> bool:
        return self._original is original_of(other)

    def __hash__(self) -> int:
        return id(self._original)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return repr(self._original)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return original_of, (self._original,)

    def __len__(self) -> int:
        is_shard = self._pipeline.shards_as_declared or self._pipeline.automatic_sharding()
        return sum(1 for _ in self) if is_shard else len(self._original)

    def __iter__(self) -> Iterator[Any]:
        pipeline = self._pipeline
        if (batches := pipeline.schedule.indices(pipeline.position.running_epoch)) is None:
            return iter(self._original)
        is_batched = pipeline.user.inner.batch_sampler is not None
        is_flat = is_batched and not issubclass(type(self), BatchSamplerProxy)
        return chain.from_iterable(batches) if is_flat else batches

    def set_epoch(self, epoch: int, start_batch: int = 0) -> None:
        set_epoch(self._pipeline, epoch, start_batch, self._original)


class BatchSamplerProxy(SamplerProxy):
    """The source's batch sampler, with the methods of a `FixedPartitionSampler` added."""

    __slots__ = ()

    def __len__(self) -> int:
        return self._pipeline.require_length()

    @property
    def sampler(self) -> Any:
        return SamplerProxy.of(self._pipeline, getattr(self._original, "sampler", None))

    def batch_order(self, epoch: int) -> list[int]:
        return self._pipeline.batch_order(epoch)

    def state_dict(self) -> dict[str, Any]:
        return save_state(self._pipeline)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        load_state(self._pipeline, state_dict)

    def loss_weight(self, step: int, *, equal_samples: bool = False) -> float:
        """As `FixedPartitionSampler.loss_weight`."""
        epoch = self._pipeline.position.running_epoch
        return self._pipeline.schedule.loss_weight(epoch, step, equal_samples)


def set_epoch(pipeline: Pipeline, epoch: int, start_batch: int, asked: Any) -> None:
    """Move the loader, and tell the part of the source that the script meant.

    Scripts tell the first of the loader, its samplers and its dataset that has `set_epoch`. Our
    loader and proxies all have it, so the part that was `asked` may not be the one that needs it.
    """
    if not overrule_set_epoch(pipeline.position):
        pipeline.position.set_epoch(epoch, start_batch)
    others = [*samplers.samplers_of(pipeline.loader), getattr(pipeline.loader, "dataset", None)]
    parts = [asked] if lightning.is_setting_epoch() else [asked, *others]
    samplers.set_epoch(parts, epoch, only_first=True)


def original_of(value: Any) -> Any:
    """The sampler behind a proxy. Any other value is returned as it is."""
    return value._original if issubclass(type(value), SamplerProxy) else value  # noqa: SLF001


def _needs_sharding(pipeline: Pipeline) -> bool:
    """Whether the source is a DataLoader that would otherwise give every rank all the data."""
    has_ours = any(isinstance(x, IndexSampler) for x in samplers.samplers_of(pipeline.loader))
    return is_data_loader(pipeline.loader) and not (has_ours or pipeline.shards_as_declared)


@cache
def _class_for(proxy: type, original: type) -> type:
    """Lightning builds a new batch sampler by calling the old one's class, so that must work."""

    def build(cls: type, *arguments: Any, **options: Any) -> Any:
        return original(*arguments, **options)

    return type(proxy.__name__, (proxy,), {"__slots__": (), "__new__": build})
