"""Looking inside a wrapper, such as Accelerate's or timm's, for the DataLoader that it holds.

The wrapper goes on doing its own work in every epoch. While it runs, and only then, it finds a
proxy in that DataLoader's place, which yields the cached batches.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, repeat
from typing import Any

from torch.utils.data import DataLoader, Dataset, IterableDataset

from fmgd_torch.integrations import stands_for
from fmgd_torch.loading.loader import ResumableLoader
from fmgd_torch.loading.repeating import repeated_loader
from fmgd_torch.utils.background import Turns
from fmgd_torch.utils.checks import length_of

_DEPTH = 3


class Wrapper:
    """An object that holds one DataLoader, or a subclass of DataLoader with its own `__iter__`.

    Attributes:
        outer: What the user iterates.
        is_direct: Whether it holds the DataLoader itself, and not through another object.
        was_used: Whether it has ever iterated the proxy.
        starts_each_pass: Whether it calls `iter` on its DataLoader in every epoch.
    """

    starts_each_pass = True

    def __init__(self, outer: Any, holder: Any, name: str | None) -> None:
        """`holder.name` is the DataLoader. Without a name, it is `holder`'s own base class."""
        self.outer, self._holder, self._name, self._turns = outer, holder, name, Turns()
        self.is_direct, self.was_used = holder is outer, False

    @property
    def is_subclass(self) -> bool:
        return self._name is None

    @property
    def inner(self) -> Any:
        if self._name is None:
            return self._holder
        inner = vars(self._holder)[self._name]
        return inner.loader if isinstance(inner, _LoaderProxy) else inner

    def run(self, passes: Callable[[int], Iterator[Any]]) -> Iterator[Any]:
        """The wrapper's batches. `passes(n)` stands for its n-th pass over the DataLoader."""
        return self._turns.steps(self._run(passes))

    def _run(self, passes: Callable[[int], Iterator[Any]]) -> Generator[Any, None, None]:
        proxy, end = _LoaderProxy(self.inner, passes), object()
        swaps = self._swaps(proxy)
        with self._swapped(swaps):
            batches = iter(self.outer)
        while True:
            with self._swapped(swaps):
                batch = next(batches, end)
            self.was_used |= proxy.count > 0
            if batch is end:
                return
            yield batch

    def _swaps(self, proxy: "_LoaderProxy") -> dict[str, Any]:
        """The holder's attributes that make it read from `proxy`."""
        if self._name:
            return {self._name: proxy}
        return {"_get_iterator": proxy.__iter__, "persistent_workers": False}

    @contextmanager
    def _swapped(self, swaps: dict[str, Any]) -> Iterator[None]:
        attributes = vars(self._holder)
        before = {name: attributes[name] for name in swaps if name in attributes}
        attributes.update(swaps)
        try:
            yield
        finally:
            for name in swaps:
                del attributes[name]
            attributes.update(before)


class _RepeatingWrapper(Wrapper):
    """A loader that reads one endless iterator, as `repeating.py` describes."""

    starts_each_pass = False

    def __init__(self, outer: Any, holder: Any, iterator_name: str, one_epoch: Any) -> None:
        super().__init__(outer, holder, iterator_name)
        self._iterator_name, self._one_epoch = iterator_name, one_epoch

    @property
    def inner(self) -> Any:
        return self._one_epoch

    def _swaps(self, proxy: "_LoaderProxy") -> dict[str, Any]:
        return {self._iterator_name: chain.from_iterable(repeat(proxy))}


class _LoaderProxy:
    """Looks like the DataLoader, but each pass over it comes from `passes`."""

    def __init__(self, loader: Any, passes: Callable[[int], Iterator[Any]]) -> None:
        self.loader, self._passes, self.count = loader, passes, 0

    def __iter__(self) -> Iterator[Any]:
        self.count += 1
        return self._passes(self.count - 1)

    def __len__(self) -> int:
        return len(self.loader)

    def __getattr__(self, name: str) -> Any:
        if name in ("loader", "state_dict"):
            # `state_dict` is not forwarded, because the real DataLoader is not being iterated and
            # so has no position to save. `loader` gets here only if `__init__` has not run, as
            # during copying, and reading `self.loader` below would then recurse without end.
            raise AttributeError(name)
        return getattr(self.loader, name)


def is_data_loader(value: Any) -> bool:
    """Whether `value` is a DataLoader by its true class, since some wrappers fool `isinstance`."""
    return issubclass(type(value), DataLoader)


def iterates_as_torch(loader: Any) -> bool:
    """Whether its batches are what its samplers, dataset and `collate_fn` make."""
    if not is_data_loader(loader):
        return False
    if isinstance(loader, ResumableLoader):
        # This library has two such loaders. `PackedLoader` gives the batches that its sampler,
        # dataset and `collate_fn` would make, whereas `FixedLoader` gives cached ones. They are
        # told apart by `__iter__`, which only `PackedLoader` overrides.
        return type(loader).__iter__ is not ResumableLoader.__iter__
    return stands_for(loader, DataLoader) or all(
        getattr(type(loader), method) is getattr(DataLoader, method)
        for method in ("__iter__", "_get_iterator")
    )


def is_indexed(loader: Any) -> bool:
    """Whether it is a DataLoader on a map-style dataset that has a length."""
    dataset = loader.dataset if is_data_loader(loader) else None
    return not isinstance(dataset, IterableDataset) and bool(length_of(dataset))


def find_wrapper(outer: Any) -> Wrapper | None:
    """None unless it holds just one DataLoader, or is a subclass that iterates in its own way."""
    holder = outer
    for _ in range(_DEPTH):
        if is_data_loader(holder):
            is_subclass = type(holder)._get_iterator is DataLoader._get_iterator  # noqa: SLF001
            is_subclass &= not (iterates_as_torch(holder) or isinstance(holder, ResumableLoader))
            if not (is_subclass and is_indexed(holder)):
                return None
            if repeated := repeated_loader(holder):
                return _RepeatingWrapper(outer, holder, *repeated)
            return Wrapper(outer, holder, None)
        # An iterable dataset or an iterator that holds a DataLoader is not treated as a wrapper,
        # since another DataLoader's workers may be the ones that read it.
        if isinstance(holder, Dataset | Iterator):
            return None
        held = {name: part for name, part in _parts(holder).items() if _holds_a_loader(part)}
        if len(held) != 1:
            return None
        ((name, part),) = held.items()
        if iterates_as_torch(part):
            return Wrapper(outer, holder, name)
        holder = part
    return None


def _parts(value: Any) -> dict[str, Any]:
    attributes = getattr(value, "__dict__", {})
    return {name: part for name, part in attributes.items() if isinstance(part, Iterable)}


def _holds_a_loader(value: Any) -> bool:
    if isinstance(value, Dataset | Iterator):
        return False
    return is_data_loader(value) or any(map(is_data_loader, _parts(value).values()))
