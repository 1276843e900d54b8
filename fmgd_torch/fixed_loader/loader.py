"""One line that makes any DataLoader do its work once."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal

import torch

from fmgd_torch.checks import whole_number
from fmgd_torch.devices import choose_device
from fmgd_torch.files import StrPath
from fmgd_torch.fixed_loader.epochs import Epochs
from fmgd_torch.fixed_loader.preparing import Preparation
from fmgd_torch.fixed_loader.samplers import BatchSamplerView, SamplerView
from fmgd_torch.fixed_loader.sources import require_batches
from fmgd_torch.integrations.frameworks import lightning_position
from fmgd_torch.packs.writing.staging import check_destination, local_path


# Not a DataLoader: frameworks would rebuild it from its dataset, and silently lose `prepare`.
class FixedLoader:
    """Keeps a loader's batches during the first pass, and replays them in every later one.

    A `shuffle=True` DataLoader gets the batches of `FixedPartitionSampler` for `seed`. Any other
    sampler is asked once. Every batch handed out is a copy, and is the caller's to change.
    Attributes such as `dataset` and `batch_size` are the source's.

    Args:
        loader: A DataLoader, a pack, or any iterable of batches.
        path: Keep the batches in a pack here, not in memory. The next run reuses it if it is
            fresh, and continues it if it was interrupted.
        mode: `"fixed"` replays the batches in their first order, `"reordered"` in a new one.
        seed: Decides the batches of a shuffling loader, and the orders.
        prepare: Called once on each of the source's batches, without gradients. What it returns
            is kept.
        device: Where batches are delivered. In memory, they are kept there.
        version: Anything that JSON can hold. A pack kept under another version is rebuilt, and
            that of a stream is reused only if it has one.

    >>> from torch.utils.data import DataLoader
    >>> loader = FixedLoader(DataLoader(range(6), batch_size=3, shuffle=True))
    >>> [batch.tolist() for batch in loader] == [batch.tolist() for batch in loader]
    True
    """

    def __init__(
        self,
        loader: Iterable[Any],
        path: StrPath | None = None,
        *,
        mode: Literal["fixed", "reordered"] = "fixed",
        seed: int = 0,
        prepare: Callable[[Any], Any] | None = None,
        device: str | torch.device | None = None,
        version: Any = None,
    ) -> None:
        require_batches(loader)
        if mode not in ("fixed", "reordered"):
            raise ValueError(
                f"mode must be 'fixed' or 'reordered', not {mode!r}. Kept batches cannot be drawn "
                "anew; for that, use the loader as it is."
            )
        folder = None if path is None else local_path(path).absolute()
        if folder:
            check_destination(folder, overwrite=True)
        self._epochs = Epochs(
            loader,
            folder,
            mode,
            whole_number("seed", seed, minimum=0),
            None if prepare is None else Preparation(prepare),
            None if device is None else choose_device(device),
            version,
        )
        self._epochs.source  # noqa: B018 - leaves this rank's note for the others early.

    def __iter__(self) -> Iterator[Any]:
        position = self._epochs.position
        # Lightning reads ahead in a loader that has no length, so a saved position is too far on.
        if self._epochs.steps is None and not position.has_run and (at := lightning_position(self)):
            position.set_epoch(*at)
        yield from position.run(self._epochs.batches)

    def __len__(self) -> int:
        return len(self._epochs)

    def __bool__(self) -> bool:
        return self._epochs.steps != 0

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._epochs.loader, name)

    @property
    def sampler(self) -> Any:
        """The source's sampler, whose `set_epoch` is now this loader's."""
        return SamplerView(self._epochs, getattr(self._epochs.loader, "sampler", None))

    @property
    def batch_sampler(self) -> Any:
        """Has `loss_weight`, as `FixedPartitionSampler` does."""
        return BatchSamplerView(self._epochs, getattr(self._epochs.loader, "batch_sampler", None))

    def set_epoch(self, epoch: int, start_batch: int = 0) -> None:
        """As `FixedPartitionSampler.set_epoch`."""
        self._epochs.position.set_epoch(epoch, start_batch)

    def batch_order(self, epoch: int) -> list[int]:
        """Which kept batch each step of `epoch` visits, for `FMGD.step(batch_index=)`."""
        return self._epochs.order(epoch).tolist()

    def state_dict(self) -> dict[str, Any]:
        """The settings and the position, but no batches. Exact with any number of workers."""
        return self._epochs.state_dict()

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Continue where the state was saved. Batches that are not in a pack are made again."""
        self._epochs.load_state_dict(state_dict)


def unkept_batches(loader: FixedLoader) -> Iterator[Any]:
    """What the first pass would keep, with nothing kept. For the library's own use."""
    epochs = loader._epochs  # noqa: SLF001
    batches = epochs.source.read(0)
    return map(epochs.preparation, batches) if epochs.preparation else batches
