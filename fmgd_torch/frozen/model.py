"""`cache_frozen` and `cache_info`. Dynamo is imported only when a model is given."""

# ruff: noqa: SLF001

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from torch import nn

from fmgd_torch.fixed_loader.loader import FixedLoader
from fmgd_torch.frozen.private_names import why_unsupported
from fmgd_torch.utils.memory import byte_count, size_text
from fmgd_torch.utils.switches import DISABLE_CACHE, caching_is_disabled
from fmgd_torch.warnings import CacheWarning, warn

if TYPE_CHECKING:
    from fmgd_torch.frozen.capture import CachedCall

Model = TypeVar("Model", bound=nn.Module)

_UNCALLED = (
    "model(...) has not run. Calls of model.forward(...) or of a submodule are not cached, nor "
    "are those inside torch.compile"
)


def cache_frozen(model: Model, *, max_memory: int | str | None = None) -> Model:
    """Run the frozen part of `model(...)` once for each distinct input, and reuse its result.

    The frozen part is what depends only on the inputs and on parameters with
    `requires_grad=False`, and draws nothing at random. Training gives the same losses, weights,
    buffers and random draws as without the cache, to rounding. Inputs must repeat for this to
    pay, as a `FixedLoader`'s batches do.

    Args:
        model: It is changed in place, and returned. Its copies and pickles are plain models.
        max_memory: Bytes, or text such as "8GB". By default, what is safely free.

    >>> import torch
    >>> model = cache_frozen(nn.Sequential(nn.Linear(4, 8).requires_grad_(False), nn.Linear(8, 2)))
    >>> for epoch in range(3):
    ...     output = model(torch.ones(5, 4))
    >>> print(cache_info(model))
    Cached up to layer: 0 (Linear)
    Stopped by: 1.weight is trainable
    Size: 1 batch in 660B
    Hits: 2 of 3
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"cache_frozen takes a torch.nn.Module, not a {type(model).__name__}.")
    limit = None if max_memory is None else byte_count("max_memory", max_memory)
    if caching_is_disabled():
        return model
    if reason := why_unsupported():
        warn(f"cache_frozen caches nothing of this model: {reason}.", CacheWarning)
        return model
    from fmgd_torch.frozen.capture import COMPILED, CachedCall
    from fmgd_torch.frozen.store import ResultStore, free_dropped_models

    is_wrapper = isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel)
    module = model.get_submodule("module") if is_wrapper else model
    if _is_compiled(module):
        warn(f"cache_frozen caches nothing of this model: {COMPILED}.", CacheWarning)
        return model
    calls = _calls(module)
    if (call := calls.get("")) and call.is_root and call.store.max_memory == limit:
        return model
    for call in calls.values():
        call.module._compiled_call_impl = None
    module._compiled_call_impl = CachedCall(module, ResultStore(limit))
    free_dropped_models()
    return model


@dataclass(frozen=True)
class ModelCacheInfo:
    """What `cache_frozen` has done.

    Attributes:
        cut: The last cached layer, or None if nothing is cached.
        reason: What stopped the caching there.
        batches: How many results are held.
        nbytes: The memory that they take.
        hits: How often a result was reused.
        misses: How often one was computed.
        notes: Why there was no hit, and whatever else has cost hits.
    """

    cut: str | None
    reason: str
    batches: int = 0
    nbytes: int = 0
    hits: int = 0
    misses: int = 0
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.cut is None:
            return "\n".join([f"Nothing is cached: {self.reason}", *self.notes])
        size = size_text(self.nbytes)
        lines = [
            f"Cached up to layer: {self.cut}",
            f"Stopped by: {self.reason}",
            f"Size: {self.batches} batch{'es' * (self.batches != 1)} in {size}",
            f"Hits: {self.hits} of {self.hits + self.misses}",
        ]
        return "\n".join([*lines, *self.notes])


def cache_info(cached: nn.Module | FixedLoader) -> str:
    """A few lines on what is cached, its size, and what is rerun and why.

    Args:
        cached: A `FixedLoader`, or a model that was given to `cache_frozen`.
    """
    # The attribute is checked instead of the class, because Lightning Fabric's wrapper around a
    # FixedLoader has it too.
    if pipeline := getattr(cached, "__dict__", {}).get("fmgd_pipeline"):
        return pipeline.info()
    if not isinstance(cached, nn.Module):
        raise TypeError(
            f"cache_info takes a FixedLoader or a torch.nn.Module, not a {type(cached).__name__}."
        )
    return str(model_info(cached))


def model_info(model: nn.Module) -> ModelCacheInfo:
    disabled = f"{DISABLE_CACHE} is set" if caching_is_disabled() else None
    if reason := why_unsupported():
        return ModelCacheInfo(None, disabled or reason)
    from fmgd_torch.frozen.capture import COMPILED

    calls = list(_calls(model).values())
    # A model that went through `cache_frozen` before caching was disabled still caches.
    if disabled and not calls:
        return ModelCacheInfo(None, disabled)
    parts = [part for call in calls for part in call.parts]
    failures = [call.failure for call in calls if call.failure]
    # For each module, the report describes the most used graph that holds results. That is usually
    # the training graph.
    main = [
        max(call.parts[::-1], key=lambda part: bool(part.results) * (part.hits + part.misses))
        for call in calls
        if call.parts
    ]
    if not (cuts := [part.split for part in main if part.split.cut]):
        reasons = [
            *([COMPILED] if any(map(_is_compiled, model.modules())) and not parts else []),
            *failures,
            *(part.split.reason for part in main),
            *(call.bypass for call in calls if call.bypass),
            _UNCALLED if calls else "cache_frozen was not called on this model, or it is a copy",
        ]
    notes = [f"some calls were not cached: {c.bypass}" for c in calls[:1] if cuts and c.bypass]
    if changes := sum(part.invalidations for part in parts):
        notes.append(f"times that changed weights or buffers emptied the cache: {changes}")
    if any(part.has_given_up for part in parts):
        notes.append("caching was given up, since the memory was full and no result was reused")
    elif any(call.store.is_full for call in calls):
        notes.append("the memory is full, so further batches are computed each time")
    notes = [f"Note: {note}" for note in notes]
    if any(part.misses for part in parts) and not any(part.hits for part in parts):
        notes.insert(0, _why_no_hits(calls))
    names = list(dict.fromkeys(str(split.cut) for split in cuts))
    return ModelCacheInfo(
        cut=(", ".join(names) if len(names) < 4 else f"{names[0]}, ..., {names[-1]}") or None,
        reason=(failures or [cuts[-1].reason])[0] if cuts else reasons[0],
        batches=sum(len(part.results) for part in parts),
        nbytes=sum(part.nbytes for part in parts),
        hits=sum(part.hits for part in parts),
        misses=sum(part.misses for part in parts),
        notes=tuple(notes),
    )


def _why_no_hits(calls: list["CachedCall"]) -> str:
    store = calls[0].store
    changes_course = any(call.keeps_changing_course for call in calls)
    if not (store.has_missed_a_repeat or changes_course):
        return "No batch has come twice yet. If you augment, give FixedLoader views=4."
    if not changes_course and any(part.invalidations for part in store.parts):
        return (
            "Batches have come twice, but the frozen weights were rewritten in between, as FSDP2 "
            "does and as merging LoRA does. Only layers whose weights stay untouched can be cached."
        )
    if not changes_course and (store.is_full or any(part.has_given_up for part in store.parts)):
        return "Batches have come twice, but their results did not fit in memory."
    return (
        "The forward pass keeps changing, as when a hook appends to a list, so it was captured "
        "anew and its results were lost. Register such a hook only while you need it."
    )


def _calls(model: nn.Module) -> dict[str, "CachedCall"]:
    from fmgd_torch.frozen.capture import CachedCall

    calls = {name: module._compiled_call_impl for name, module in model.named_modules()}
    return {name: call for name, call in calls.items() if isinstance(call, CachedCall)}


def _is_compiled(module: nn.Module) -> bool:
    from torch._dynamo import OptimizedModule

    from fmgd_torch.frozen.capture import CachedCall

    call = module._compiled_call_impl
    return isinstance(module, OptimizedModule) or not isinstance(call, CachedCall | None)
