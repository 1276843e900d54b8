"""Finding out whether making a batch uses a model's weights.

A `collate_fn` may hold the model that is being trained, and use only its tokenizer. Training then
changes the weights but not the batches, so those weights must not be watched.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import nn
from torch.overrides import TorchFunctionMode

from fmgd_torch.batch.tree import tensors_in


def uses_weights(modules: Sequence[nn.Module], work: Callable[[], Any]) -> bool:
    """Run `work`, and return whether it gave torch any parameter or buffer of these modules."""
    with _Watch(modules) as watch:
        work()
    return watch.has_seen_one


class _Watch(TorchFunctionMode):
    """Sees the arguments of every torch function that this thread calls."""

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        self._ids = {id(x) for one in modules for x in (*one.parameters(), *one.buffers())}
        self.has_seen_one = False

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        self.has_seen_one |= not self._ids.isdisjoint(map(id, tensors_in((args, kwargs))))
        return func(*args, **kwargs or {})
