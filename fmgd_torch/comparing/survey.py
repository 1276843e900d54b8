"""What a user's loader holds, found by reading clones of it off the clock."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from torch.utils.data import BatchSampler, IterableDataset
from tqdm.auto import tqdm

from fmgd_torch.batch.digest import digest
from fmgd_torch.batch.size import bytes_by_device, count_samples
from fmgd_torch.batch.tree import copied
from fmgd_torch.comparing.cloning import clone_loader
from fmgd_torch.comparing.identity import describe_batch
from fmgd_torch.comparing.named_loaders import set_epoch, spread_over
from fmgd_torch.comparing.random_streams import with_own_rng
from fmgd_torch.fixed_loader.loader import FixedLoader, pipeline_of
from fmgd_torch.memory import CPU
from fmgd_torch.seeding import seeded


class Survey(NamedTuple):
    """The size of an epoch, and batches from all over it."""

    steps: int
    samples: int
    nbytes: int
    measured: list[Any]


def survey(loader: Any, wanted: int | None, progress: bool) -> Survey:
    """Read an epoch and hold about `wanted` samples. That also warms the disk's cache for all."""
    held: list[tuple[Any, int]] = []
    steps = samples = nbytes = held_samples = 0
    stride = 1
    title = "Reading the loader once"
    for batch in tqdm(_read(loader), title, unit="batch", disable=not progress, leave=False):
        size = count_samples(batch)
        if steps % stride == 0:
            held.append((copied(batch), size))
            held_samples += size
        if wanted and held_samples > 2 * wanted and len(held) > 32:
            held, stride = held[::2], 2 * stride
            held_samples = sum(size for _, size in held)
        steps, samples, nbytes = steps + 1, samples + size, nbytes + bytes_by_device(batch).total()
    count = -(-wanted * steps // samples) if wanted and samples > wanted else steps
    return Survey(steps, samples, nbytes, [held[m][0] for m in spread_over(len(held), count)])


def first_batch(loader: Any) -> Any:
    return copied(next(_read(loader)))


def describe_loader(loader: Any) -> str:
    mode = f" {pipeline_of(loader).mode}" if type(loader) is FixedLoader else ""
    return f"{type(loader).__name__}{mode} {describe_batch(lambda: first_batch(loader))}"


def repeats_itself(loader: Any) -> bool:
    """Whether two epochs begin alike: by their indices, or by their values if it has none."""
    loader = clone_loader(loader)
    indexed = isinstance(getattr(loader, "batch_sampler", None), BatchSampler)
    indexed = indexed and not isinstance(loader.dataset, IterableDataset)
    starts = []
    for epoch in (0, 1):
        set_epoch(loader, epoch)
        first = islice(with_own_rng(loader.batch_sampler if indexed else loader, epoch), 3)
        starts.append(list(map(digest, first)))
    return starts[0] == starts[1]


def _read(original: Any) -> Iterator[Any]:
    """An epoch that leaves no trace, not even the start of a FixedLoader's pack."""
    loader, empty = clone_loader(original), True
    set_epoch(loader, 0)
    with seeded(0, CPU):
        batches = (
            pipeline_of(loader).uncached_batches() if isinstance(loader, FixedLoader) else loader
        )
    for batch in with_own_rng(batches, 0):
        empty = False
        yield batch
    if empty:
        raise ValueError(
            f"This {type(loader).__name__} yields no batches. Check its data, batch size and "
            "drop_last, and that it starts afresh each time it is iterated."
        )
