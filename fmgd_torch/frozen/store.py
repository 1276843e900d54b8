"""The cached results of a model's frozen parts, within one memory budget."""

import gc
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from fmgd_torch.frozen.hashing import digests
from fmgd_torch.frozen.splitting import Split
from fmgd_torch.utils.devices import cache_pool
from fmgd_torch.utils.memory import MemoryBudget
from fmgd_torch.warnings import CacheWarning, warn

# If the memory is full and no stored result has been reused, the inputs may never repeat, and
# caching should stop. But no input repeats before the second epoch, and an epoch may have more
# batches than fit in the cache. So caching stops only after this many misses for each stored
# result.
_PATIENCE = 4
_BYTES_OF_TENSOR_OBJECT = 500
_REMEMBERED_INPUTS = 50_000

_stores: WeakSet["ResultStore"] = WeakSet()


@dataclass(eq=False)
class FrozenPart:
    """One captured graph, and its frozen part's results by the digest of their inputs."""

    split: Split
    weight_ids: set[int]
    results: dict[bytes, Any] = field(default_factory=dict)
    weights_digest: bytes = b""
    nbytes: int = 0
    hits: int = 0
    misses: int = 0
    invalidations: int = 0
    has_given_up: bool = False


class ResultStore:
    """The results of all the frozen parts of one model.

    Attributes:
        has_missed_a_repeat: Whether an input has come again, and its result was no longer there.
    """

    def __init__(self, max_memory: int | None) -> None:
        self.max_memory = max_memory
        self.parts: list[FrozenPart] = []
        self.is_full = self.has_missed_a_repeat = self._has_warned = False
        self._missed: set[tuple[str | None, bytes]] = set()
        self._budget: MemoryBudget | None = None
        _stores.add(self)

    def run(self, part: FrozenPart, args: tuple[Any, ...]) -> Any:
        split = part.split
        # Dynamo in torch 2.6 does not recapture when a layer is unfrozen, so that is checked here.
        is_unfrozen = any(args[i].requires_grad for i in split.weights)
        if split.cut is None or part.has_given_up or is_unfrozen:
            return split.rest(*split.frozen(*args), *args)
        with torch._C.DisableTorchFunctionSubclass():  # noqa: SLF001
            key, weights = digests(
                [args[i] for i in split.inputs], [args[i] for i in split.weights]
            )
        if weights != part.weights_digest:
            part.invalidations += bool(part.weights_digest)
            part.weights_digest = weights
            self.clear(part)
        if key in part.results:
            part.hits += 1
            results = _copy(part.results[key])
        else:
            part.misses += 1
            self._note_miss(split.cut, key)
            results = split.frozen(*args)
            self._add(part, key, results)
        return split.rest(*results, *args)

    def clear(self, part: FrozenPart) -> None:
        if part.results:
            part.results, part.nbytes = {}, 0
            self._budget, self.is_full = None, False

    def _note_miss(self, cut: str | None, key: bytes) -> None:
        self.has_missed_a_repeat |= (cut, key) in self._missed
        if len(self._missed) < _REMEMBERED_INPUTS:
            self._missed.add((cut, key))

    def _add(self, part: FrozenPart, key: bytes, results: Any) -> None:
        tensors = [leaf for leaf in tree_leaves(results) if isinstance(leaf, Tensor)]
        nbytes = sum(tensor.nbytes + _BYTES_OF_TENSOR_OBJECT for tensor in tensors)
        device = max(tensors, key=Tensor.numel).device if tensors else torch.device("cpu")
        if self._budget is None or self._budget.device != device:
            self._budget = MemoryBudget(self.max_memory, device)
            self._budget.take(sum(other.nbytes for other in self.parts))
        self.is_full = not self._budget.take(nbytes)
        if not self.is_full:
            with cache_pool(device):
                part.results[key] = _copy(results)
            part.nbytes += nbytes
        elif not part.hits:
            self._give_up_in_time(part)

    def _give_up_in_time(self, part: FrozenPart) -> None:
        longest = max(len(other.results) for other in self.parts)
        # If other graphs filled the memory first, as the training graph may before the validation
        # graph runs, `part` could not store any result. It then has no hits even if its inputs do
        # repeat, so that is no reason to give up on it.
        if longest and not part.results:
            return
        # `longest` is 0 if not even one result fits in memory. It is raised to 1, so that `part`
        # does not give up in its very first call. That call runs while Dynamo captures the graph,
        # when warnings are silenced, so the user would not see the one below.
        if part.misses <= _PATIENCE * max(longest, 1):
            return
        part.has_given_up = True
        self.clear(part)
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"cache_frozen has stopped caching {part.split.cut}: its memory is full, and "
                f"no result was reused in {part.misses} calls. Wrap a loader that shuffles in "
                "FixedLoader, and give it views= if it augments. If the batches do repeat, give "
                "cache_frozen a larger max_memory.",
                CacheWarning,
            )


def free_dropped_models() -> None:
    """Free the cached models that are no longer in use, and their results.

    A cached model is part of a reference cycle, so only a full garbage collection frees it. Python
    starts those rarely, because it counts objects and not the bytes of their tensors.
    """
    if any(store.parts for store in _stores):
        gc.collect()


def _copy(results: Any) -> Any:
    """Clone the results, because later layers may change their input in place.

    Unlike a view, a clone also does not keep a larger base tensor alive.
    """
    return tree_map_only(Tensor, Tensor.clone, results)
