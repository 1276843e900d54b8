"""Random generators that a dataset owns, in a DataLoader's workers.

torch seeds only the global generators in a worker. Any other generator starts from the same state
in each epoch's new workers. Reshuffling hides that, but with fixed batches each sample gets the
same random numbers in every epoch.
"""

from collections.abc import Iterator
from types import FunctionType
from typing import Any

from torch.utils.data import DataLoader, Dataset, get_worker_info

from fmgd_torch.utils.generators import Generators
from fmgd_torch.warnings import StaleWarning, warn


def warn_if_draws_repeat(loader: DataLoader[Any]) -> None:
    """Warn if the workers would repeat their draws, given that the order of batches is fixed."""
    if not loader.num_workers or loader.persistent_workers or loader.worker_init_fn is not None:
        return
    if len(Generators(loader.collate_fn, *_used_in_reading(loader.dataset))):
        warn(
            "The dataset, its transform or collate_fn has a random generator of its own, and each "
            "epoch's workers start it from the same state. In fixed batches, every sample then "
            "gets the same augmentation in every epoch. Give the DataLoader "
            "persistent_workers=True, or wrap it in FixedLoader.",
            StaleWarning,
        )


def seed_own_generators(collate_fn: Any, worker_id: int) -> None:
    """With its first argument bound, a `worker_init_fn` that prevents the repeated draws."""
    worker: Any = get_worker_info()
    Generators(collate_fn, *_used_in_reading(worker.dataset)).reseed_own(worker.seed)


def _used_in_reading(dataset: Any) -> Iterator[Any]:
    """A dataset's methods and the attributes that they name, without those only `__init__` uses."""
    methods = [
        member
        for kind in type(dataset).__mro__
        for name, member in vars(kind).items()
        if isinstance(member, FunctionType) and name != "__init__"
    ]
    yield from methods
    names = {name for method in methods for name in method.__code__.co_names}
    for name, value in getattr(dataset, "__dict__", {}).items():
        if isinstance(value, Dataset):
            yield from _used_in_reading(value)
        elif isinstance(value, list) and value and isinstance(value[0], Dataset):
            for part in value:
                yield from _used_in_reading(part)
        elif name in names or callable(value):
            yield value
