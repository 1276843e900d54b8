"""What a user's loader holds, found by reading clones of it before any timing starts."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from torch.utils.data import IterableDataset
from tqdm.auto import tqdm

from fmgd_torch.batch.digest import digest
from fmgd_torch.batch.size import bytes_by_device, count_samples
from fmgd_torch.batch.tree import copied
from fmgd_torch.comparing.cloning import clone_loader
from fmgd_torch.comparing.identity import describe_batch
from fmgd_torch.comparing.named_loaders import set_epoch, spread_over
from fmgd_torch.comparing.random_streams import with_own_rng
from fmgd_torch.fixed_loader.loader import FixedLoader, pipeline_of
from fmgd_torch.loading.wrappers import iterates_as_torch
from fmgd_torch.utils.memory import CPU
from fmgd_torch.utils.seeding import seeded


class Survey(NamedTuple):
    """An epoch's size in steps, samples and bytes, and batches spread evenly over it."""

    steps: int
    samples: int
    nbytes: int
    measured: list[Any]


def survey(loader: Any, wanted: int | None, progress: bool) -> Survey:
    """Read one epoch, and keep batches that hold about `wanted` samples, or all if None.

    The read also warms the disk cache, so that the first method is not timed on a cold one.
    """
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


def have_same_batches(one: Any, other: Any, seeds: Sequence[int]) -> bool:
    """Whether two loaders, each under its seed, put the same samples together in any order.

    They are compared by their indices, or else by the values of their first batches.
    """
    is_indexed = (
        pipeline_of(one).user.is_indexed if type(one) is FixedLoader else iterates_as_torch(one)
    )
    if not is_indexed or one.batch_sampler is None or isinstance(one.dataset, IterableDataset):
        starts = [islice(_read(*each), 3) for each in zip((one, other), seeds, strict=True)]
        return list(map(digest, starts[0])) == list(map(digest, starts[1]))
    for loader in (one, other):
        set_epoch(loader, 0)
    with seeded(seeds[1], CPU):
        first = digest(next(iter(other.batch_sampler)))
    with seeded(seeds[0], CPU):
        return first in map(digest, one.batch_sampler)


def _read(original: Any, seed: int = 0) -> Iterator[Any]:
    """Read an epoch from a clone, without changing `original` or writing a FixedLoader's pack."""
    loader, empty = clone_loader(original), True
    set_epoch(loader, 0)
    with seeded(seed, CPU):
        batches = (
            pipeline_of(loader).uncached_batches() if isinstance(loader, FixedLoader) else loader
        )
    for batch in with_own_rng(batches, seed):
        empty = False
        yield batch
    if empty:
        raise ValueError(
            f"This {type(loader).__name__} yields no batches. Check its data, batch size and "
            "drop_last, and that it starts afresh each time it is iterated."
        )
