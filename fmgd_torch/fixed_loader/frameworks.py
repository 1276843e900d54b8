"""What happens to a pipeline when a framework takes its loader over."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from torch.utils.data import BatchSampler, DistributedSampler

from fmgd_torch.fixed_loader.pipeline import Pipeline
from fmgd_torch.fixed_loader.sampler_views import shards_itself, without_views
from fmgd_torch.fixed_loader.states import load_state, save_state
from fmgd_torch.integrations import accelerate, torchdata
from fmgd_torch.loading.samplers import nested_samplers
from fmgd_torch.loading.wrappers import is_data_loader
from fmgd_torch.warnings import ShardingWarning, warn

# Where frameworks' samplers hold the ones that they were made from.
_PARTS = ("batch_sampler", "_batch_sampler", "sampler", "dataset", "_sampler")


def rebuilt(pipeline: Pipeline, arguments: Mapping[str, Any]) -> Pipeline:
    """The pipeline for a copy of the source, with the sampler that is among these arguments."""
    source = pipeline.loader
    sampler, batch_sampler = arguments.get("sampler"), arguments.get("batch_sampler")
    if not is_data_loader(source) or (sampler is None and batch_sampler is None):
        return pipeline
    if isinstance(inner := vars(source).get("loader"), Pipeline):  # A FixedLoader itself.
        return Pipeline(type(source)(inner, **arguments), pipeline.options)
    new = _of_originals(sampler if batch_sampler is None else batch_sampler, pipeline)
    changes = {"_iterator": None, "sampler": new}
    if batch_sampler is not None:
        changes["batch_sampler"] = new
        changes["sampler"] = new.sampler if type(new) is BatchSampler else source.sampler
    elif source.batch_sampler is not None:
        changes["batch_sampler"] = BatchSampler(new, source.batch_size, source.drop_last)
    twin = copy.copy(source)
    vars(twin).update(changes)  # DataLoader refuses them as attributes.
    child, kind = Pipeline(twin, pipeline.options), tuple(map(type, nested_samplers(new)))
    child.previous = pipeline.children.get(kind, pipeline).latest_cache
    pipeline.children[kind] = child
    pipeline.may_shard = child.may_shard = False
    return child


def _of_originals(sampler: Any, pipeline: Pipeline) -> Any:
    """The sampler, with the source's own in place of the views that it was made from."""
    if (original := without_views(sampler)) is not sampler:
        return list(sampler) if pipeline.shards_as_declared else original
    if sampler is not pipeline.loader.dataset:
        members = getattr(sampler, "__dict__", {})
        for name in members.keys() & _PARTS:
            members[name] = _of_originals(members[name], pipeline)
    return sampler


def prepare_for_accelerate(pipeline: Pipeline, call: accelerate.PrepareCall) -> None:
    source = pipeline.loader
    if not is_data_loader(source):  # Accelerate leaves such a one alone, or has prepared it.
        return
    samplers = nested_samplers(source.batch_sampler) + nested_samplers(source.sampler)
    is_sharded = shards_itself(pipeline) or any(isinstance(x, DistributedSampler) for x in samplers)
    if is_sharded and call.processes > 1:
        pipeline.options = replace(pipeline.options, device=pipeline.options.device or call.device)
        pipeline.set_source(source)
        return
    if pipeline.gave_sharded_length:
        warn(
            "len(loader) was taken before accelerator.prepare(), and counted only this process's "
            f"batches. A learning-rate schedule sized by it is {call.processes} times too short. "
            "Write FixedLoader(loader, rank=0, world_size=1), which leaves the sharding to "
            "Accelerate.",
            ShardingWarning,
        )
    pipeline.previous, pipeline.may_shard = pipeline.latest_cache, False
    pipeline.set_source(call.prepare(source))


def take_over_state(pipeline: Pipeline) -> None:
    """Accelerate saves and loads the loader that it has prepared, which is not the running one."""
    if accelerate.is_stateful(pipeline.loader):
        pipeline.loader.state_dict = partial(save_state, pipeline)
        pipeline.loader.load_state_dict = partial(load_state, pipeline)
    inner = pipeline.inner
    if torchdata.is_restored(inner) and "next_batch" in inner.next_iter_state:
        state, inner.next_iter_state = inner.next_iter_state, None  # It was loaded before wrapping.
        load_state(pipeline, state)


class PreparingCollate:
    """`collate_fn`, then `prepare` and `device`, for whoever builds a loader from ours."""

    def __init__(self, collate_fn: Callable[[Any], Any], pipeline: Pipeline) -> None:
        vars(self).update(_collate_fn=collate_fn, _options=pipeline.options)

    def __call__(self, samples: Any) -> Any:
        batch = self._collate_fn(samples)
        return self._options.finished(batch) if self._options else batch

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._collate_fn, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._collate_fn, name, value)

    def stop_preparing(self) -> None:
        """The loader's new `collate_fn` may call this one, and `prepare` must not run twice."""
        vars(self)["_options"] = None
