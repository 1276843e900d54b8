"""What `loader.sampler` and `loader.batch_sampler` are, for the loops that reach for them."""

from collections.abc import Iterator
from functools import cache
from itertools import chain
from typing import Any

from torch.utils.data import DistributedSampler

from fmgd_torch.fixed_loader.cached_loader import CachedLoader
from fmgd_torch.fixed_loader.pipeline import Pipeline
from fmgd_torch.fixed_loader.states import load_state, save_state
from fmgd_torch.integrations import lightning
from fmgd_torch.loading.samplers import nested_samplers
from fmgd_torch.loading.wrappers import is_data_loader
from fmgd_torch.sampler import IndexSampler


class SamplerView:
    """The source's sampler, but it yields the fixed order, and `set_epoch` moves the loader too."""

    __slots__ = ("_original", "_pipeline")
    _original: Any
    _pipeline: Pipeline

    @classmethod
    def of(cls, pipeline: Pipeline, original: Any) -> Any:
        view: Any = object.__new__(_class_for(cls, type(original)))  # type: ignore[arg-type]
        object.__setattr__(view, "_pipeline", pipeline)
        object.__setattr__(view, "_original", original)
        return view

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """Lightning and Fabric leave a loader's sampler alone only if it is a distributed one."""
        pipeline = self._pipeline
        is_final = lightning.is_about_to_shard() and (
            shards_itself(pipeline) or not is_data_loader(pipeline.loader)
        )
        return DistributedSampler if is_final else type(self._original)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._original, name, without_views(value))

    def __eq__(self, other: object) -> bool:
        return self._original is without_views(other)

    def __hash__(self) -> int:
        return id(self._original)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return repr(self._original)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return without_views, (self._original,)

    def __len__(self) -> int:
        pipeline = self._pipeline
        is_shard = pipeline.shards_as_declared or pipeline.automatic_sharding()
        return sum(1 for _ in self) if is_shard else len(self._original)

    def __iter__(self) -> Iterator[Any]:
        cached = self._pipeline.cached
        if not isinstance(cached, CachedLoader) or cached.runs_sampler:
            return iter(self._original)
        batches = cached.members(self._pipeline.position.running_epoch)
        is_flat = cached.sampling.batched and not issubclass(type(self), BatchSamplerView)
        return chain.from_iterable(batches) if is_flat else batches

    def set_epoch(self, epoch: int, start_batch: int = 0) -> None:
        self._pipeline.set_epoch(epoch, start_batch, self._original)


class BatchSamplerView(SamplerView):
    """Has what a `FixedPartitionSampler` has, too."""

    __slots__ = ()

    def __len__(self) -> int:
        return self._pipeline.require_length()

    @property
    def sampler(self) -> Any:
        return SamplerView.of(self._pipeline, getattr(self._original, "sampler", None))

    def batch_order(self, epoch: int) -> list[int]:
        return self._pipeline.batch_order(epoch)

    def state_dict(self) -> dict[str, Any]:
        return save_state(self._pipeline)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        load_state(self._pipeline, state_dict)

    def loss_weight(self, step: int, *, equal_samples: bool = False) -> float:
        """As `FixedPartitionSampler.loss_weight`."""
        cached, epoch = self._pipeline.cached, self._pipeline.position.running_epoch
        if not isinstance(cached, CachedLoader):
            raise TypeError(
                "loss_weight must know every rank's batches. Wrap a DataLoader that has "
                "shuffle=True or a FixedPartitionSampler."
            )
        return cached.loss_weight(epoch, step, equal_samples)


def shards_itself(pipeline: Pipeline) -> bool:
    """Whether each rank gets its own part already, by declaration or from the source's sampler."""
    nested = nested_samplers(getattr(pipeline.loader, "batch_sampler", None))
    return pipeline.shards_as_declared or any(isinstance(one, IndexSampler) for one in nested)


def without_views(value: Any) -> Any:
    return value._original if issubclass(type(value), SamplerView) else value  # noqa: SLF001


@cache
def _class_for(view: type, original: type) -> type:
    """Lightning builds a new batch sampler by calling the old one's class."""

    def build(cls: type, *arguments: Any, **options: Any) -> Any:
        return original(*arguments, **options)

    return type(view.__name__, (view,), {"__slots__": (), "__new__": build})
