"""Libraries that build a loader from another's attributes, as Lightning, ignite and Opacus do."""

from collections.abc import Callable, Mapping
from typing import Any

from torch.utils.data import BatchSampler

from fmgd_torch.fixed_loader.options import LoaderOptions
from fmgd_torch.fixed_loader.pipeline import Pipeline
from fmgd_torch.fixed_loader.sampler_proxies import original_of
from fmgd_torch.loading.batches import Batch
from fmgd_torch.loading.cloning import with_attributes
from fmgd_torch.loading.samplers import nested_samplers
from fmgd_torch.loading.wrappers import is_data_loader

# A framework's sampler holds the sampler that it wraps in one of these attributes.
_PARTS = ("batch_sampler", "_batch_sampler", "sampler", "dataset", "_sampler")


def rebuilt(pipeline: Pipeline, arguments: Mapping[str, Any]) -> Pipeline:
    """The pipeline for a copy of the source, with the sampler that is among these arguments."""
    source = pipeline.loader
    sampler, batch_sampler = arguments.get("sampler"), arguments.get("batch_sampler")
    if not is_data_loader(source) or (sampler is None and batch_sampler is None):
        return pipeline
    if isinstance(inner := vars(source).get("loader"), Pipeline):  # The source is a FixedLoader.
        return Pipeline(type(source)(inner, **arguments), pipeline.options)
    new = _without_proxies(sampler if batch_sampler is None else batch_sampler, pipeline)
    changes = {"_iterator": None, "sampler": new}
    if batch_sampler is not None:
        changes["batch_sampler"] = new
        changes["sampler"] = new.sampler if type(new) is BatchSampler else source.sampler
    elif source.batch_sampler is not None:
        changes["batch_sampler"] = BatchSampler(new, source.batch_size, source.drop_last)
    kind = tuple(map(type, nested_samplers(new)))
    copy = pipeline.copy_for(with_attributes(source, changes), kind)
    pipeline.hand_over_sharding()
    copy.hand_over_sharding()
    return copy


def _without_proxies(sampler: Any, pipeline: Pipeline) -> Any:
    """The framework's sampler, with the source's own samplers in place of our proxies."""
    if (original := original_of(sampler)) is not sampler:
        return list(sampler) if pipeline.shards_as_declared else original
    if sampler is not pipeline.loader.dataset:
        attributes = getattr(sampler, "__dict__", {})
        for name in attributes.keys() & _PARTS:
            attributes[name] = _without_proxies(attributes[name], pipeline)
    return sampler


class PreparingCollate:
    """`collate_fn`, then `prepare` and `device`, for whoever builds a plain loader from ours."""

    def __init__(self, collate_fn: Callable[[Any], Batch], options: LoaderOptions) -> None:
        vars(self).update(_collate_fn=collate_fn, _options=options)

    def __call__(self, samples: Any) -> Batch:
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
