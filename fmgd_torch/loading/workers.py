"""Running work on a dataset where a DataLoader would run it: in its workers, if it has any."""

import multiprocessing
import os
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader, Dataset, get_worker_info

_OPTIONS = (
    *("num_workers", "timeout", "worker_init_fn", "multiprocessing_context"),
    *("prefetch_factor", "persistent_workers"),
)


def worker_options(loader: DataLoader[Any]) -> dict[str, Any]:
    """How the loader runs its workers. `in_order` is left out, as results must come in order."""
    return {name: getattr(loader, name) for name in _OPTIONS}


def starts_workers_quickly(options: Mapping[str, Any]) -> bool:
    """Whether the workers are forked, and so need not import and unpickle the dataset."""
    context = options.get("multiprocessing_context")
    method = (context or multiprocessing).get_start_method(allow_none=True)
    return (method or multiprocessing.get_all_start_methods()[0]) == "fork"


class WorkerPool:
    """Calls `work(request)` for each request, and gives the results in order.

    Args:
        dataset: What `worker_init_fn` and the work see as `get_worker_info().dataset`.
        work: Spawned workers get it in one pickle with `dataset`, so it may refer to that.
        options: A DataLoader's `worker_options`. Without workers, all runs in this process.
    """

    def __init__(
        self, dataset: Any, work: Callable[[Any], Any], options: Mapping[str, Any]
    ) -> None:
        self._dataset, self._work, self._options = dataset, work, dict(options)
        # The DataLoader is kept here between passes, so that its persistent workers stay alive.
        self._idle: DataLoader[Any] | None = None

    def map(self, requests: Iterable[Any], seed: int = 0) -> Iterator[Any]:
        """`seed` is for the workers' own generators. This process's are not drawn from."""
        if not self._options.get("num_workers"):
            return map(self._work, requests)
        return self._in_workers(requests, seed)

    def _in_workers(self, requests: Iterable[Any], seed: int) -> Iterator[Any]:
        loader, self._idle = self._new_loader() if self._idle is None else self._idle, None
        assert isinstance(loader.batch_sampler, _Requests)
        assert loader.generator
        loader.generator.manual_seed(seed)
        loader.batch_sampler.next_pass = requests
        last = []
        for number, result in enumerate(loader, 1):
            if number == loader.batch_sampler.total:
                # The last result is held back until the DataLoader has finished its pass, because
                # the caller may never resume this generator after that result.
                last.append(result)
            else:
                yield result
        # The workers are kept for reuse only after a complete pass, since whatever interrupts a
        # pass, such as Ctrl-C, may have killed them too.
        self._idle = loader
        yield from last

    def _new_loader(self) -> DataLoader[Any]:
        start = partial(_start_worker, self._options.get("worker_init_fn"))
        options: dict[str, Any] = self._options | {"worker_init_fn": start}
        return DataLoader(
            _Work(self._dataset, self._work),
            batch_sampler=_Requests(),
            collate_fn=unchanged,
            generator=torch.Generator(),
            **options,
        )


def call_in_worker(
    dataset: Any, work: Callable[[], Any], options: Mapping[str, Any], seed: int = 0
) -> Any:
    """`work()`, in one worker if `options` has any.

    A dataset may open a file on its first use, which workers would then inherit and share.
    """
    one = {"num_workers": min(options.get("num_workers", 0), 1), "persistent_workers": False}
    if not one["num_workers"]:
        return work()
    (result,) = WorkerPool(dataset, partial(_call, work), {**options, **one}).map([None], seed)
    return pickle.loads(result)


def unchanged(batch: Any) -> Any:
    return batch


def _call(work: Callable[[], Any], request: None) -> bytes:
    """A pickle needs no shared memory, of which there may be just enough for the stock loader."""
    return pickle.dumps(work(), pickle.HIGHEST_PROTOCOL)


class _Requests(Iterable[Any]):
    """The workers' batch sampler. It holds no position, because workers run ahead of training."""

    next_pass: Iterable[Any] = ()
    # `total` is the number of requests in this pass. It is None until all have been sent.
    total: int | None = None

    def __iter__(self) -> Iterator[Any]:
        # A DataLoader with workers calls `iter` on its batch sampler twice when it starts, and
        # never uses the first iterator. Because this method is a generator, the next line runs only
        # at the first `next`, so the unused iterator does not take the requests away.
        requests, self.next_pass, self.total = self.next_pass, (), None
        sent = 0
        for request in requests:
            sent += 1
            yield request
        self.total = sent


class _Work(Dataset[Any]):
    """A dataset whose "batch of indices" is a request, and whose samples are the work's result."""

    def __init__(self, dataset: Any, work: Callable[[Any], Any]) -> None:
        self.dataset, self.__getitems__ = dataset, work


def _start_worker(worker_init_fn: Callable[[int], None] | None, worker_id: int) -> None:
    info: Any = get_worker_info()
    # The user's code expects `get_worker_info().dataset` to be its own dataset, not the `_Work`
    # around it. `WorkerInfo` refuses ordinary assignment, so `object.__setattr__` is used.
    object.__setattr__(info, "dataset", info.dataset.dataset)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if worker_init_fn:
        worker_init_fn(worker_id)


def _exit_with_parent() -> None:
    """torch's workers notice a killed parent too, but then wait for ever to send a large result."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
