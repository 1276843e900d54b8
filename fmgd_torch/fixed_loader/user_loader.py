"""The loader that the user gave, and the DataLoader inside it if it is a wrapper."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

from fmgd_torch.batch.move import to_device
from fmgd_torch.fixed_loader import frameworks
from fmgd_torch.fixed_loader.draws import Draws, take_base_seed
from fmgd_torch.fixed_loader.options import LoaderOptions
from fmgd_torch.loading.batches import Batch
from fmgd_torch.loading.loader import ResumableLoader
from fmgd_torch.loading.samplers import nested_samplers
from fmgd_torch.loading.sampling import has_plain_sampler
from fmgd_torch.loading.wrappers import find_wrapper, is_indexed, iterates_as_torch

# A user's wrapper around a DataLoader may iterate that DataLoader several times in one epoch. Each
# of those passes needs an epoch number of its own, from which its order and its random numbers are
# derived. Pass n of epoch e gets e + n times this constant, which is large so that the result is
# not the number of a real epoch.
_EPOCHS_BETWEEN_CYCLES = 1_000_003


class UserLoader:
    """Says which part of the user's loader is cached, and runs the rest around the cache.

    Attributes:
        outer: The loader, as the user gave it or as a framework has changed it.
        wrapper: What runs outside the cache in every epoch, if anything does.
        only_moves: Whether that wrapper is known to do nothing to a batch but move it.
    """

    def __init__(self, loader: Any, options: LoaderOptions, draws: Draws) -> None:
        self.outer, self._options, found = loader, options, find_wrapper(loader)
        self.only_moves = bool(found and found.is_direct and frameworks.only_moves_batches(loader))
        # Normally the DataLoader inside a wrapper is cached, and the wrapper runs on the cached
        # batches in every epoch. But `prepare` and `views` must apply to the batches that the user
        # sees, which are the wrapper's output. So with either option, `self.wrapper` is None and
        # the whole wrapper is cached as a stream, unless all it does is move batches to a device.
        self.wrapper = found if self.only_moves or not options.caches_random_output else None
        self._found, self._draws, self._has_taken_seed = found, draws, False

    @property
    def inner(self) -> Any:
        """The part whose work is cached."""
        return self.wrapper.inner if self.wrapper else self.outer

    @property
    def hidden(self) -> Any:
        """The DataLoader inside a wrapper that is read as a stream, or None."""
        return self._found.inner if self._found and not self.wrapper else None

    @property
    def is_indexed(self) -> bool:
        """Whether we can make the inner loader's batches from their indices."""
        is_subclass = self.wrapper is not None and self.wrapper.is_subclass
        return (is_subclass or iterates_as_torch(self.inner)) and is_indexed(self.inner)

    @property
    def is_plain(self) -> bool:
        """Whether it is a DataLoader with no sampler of its own, which we can shard."""
        if self._found is not None or not self.is_indexed:
            return False
        return has_plain_sampler(self.outer.batch_sampler, len(self.outer.dataset))

    def parts(self) -> list[Any]:
        """What a script may replace between epochs. The source must then be built anew."""
        inner = self.inner
        if not self.is_indexed:
            return [inner]
        samplers = nested_samplers(
            inner.sampler if inner.batch_sampler is None else inner.batch_sampler
        )
        sizes = [(getattr(x, "batch_size", None), getattr(x, "drop_last", None)) for x in samplers]
        return [inner, inner.dataset, len(inner.dataset), inner.collate_fn, *samplers, *sizes]

    def take_base_seed(self) -> None:
        """Draw as `iter` of an indexed DataLoader does, which we never call."""
        inner = self.inner
        if self.is_indexed and not isinstance(inner, ResumableLoader):
            if not (inner.persistent_workers and self._has_taken_seed):
                self._draws.base_seed = take_base_seed(inner)
            self._has_taken_seed = True

    def run(
        self, inner_pass: Callable[[int, int], Iterator[Batch]], epoch: int, start: int
    ) -> Iterator[Batch]:
        """The wrapper's batches, while `inner_pass(epoch, start)` replaces its DataLoader."""
        wrapper, device = self.wrapper, self._options.device
        assert wrapper
        # To resume an epoch at step `start`, the batches before that step must be skipped. If the
        # wrapper yields exactly one batch for each batch of its DataLoader, `inner_pass` can simply
        # begin at `start`. Any other wrapper may drop or add batches, so it is run from the
        # beginning, and the first `start` batches of its output are discarded.
        is_one_to_one = self.only_moves and not frameworks.reads_for_all_ranks(self.outer)
        inner_start = start if is_one_to_one else 0

        def cycle(number: int) -> Iterator[Batch]:
            if start == 0 and wrapper.starts_each_pass:
                self.take_base_seed()
            return inner_pass(epoch + number * _EPOCHS_BETWEEN_CYCLES, inner_start)

        for batch in islice(wrapper.run(cycle), start - inner_start, None):
            yield to_device(batch, device) if device else batch
        # A wrapper that never iterated its DataLoader gets its data in some other way, so it is
        # treated as a stream from now on.
        if not wrapper.was_used and self._options.mode != "shuffled":
            self.wrapper = self._found = None


def require_batches(loader: Any) -> None:
    if isinstance(loader, str | bytes | Mapping) or not isinstance(loader, Iterable):
        raise TypeError(
            f"FixedLoader takes a DataLoader or another iterable of batches, not a "
            f"{type(loader).__name__}. Put a dataset in a DataLoader first, and open a pack with "
            "PackedShardDataset."
        )
