"""What `loader.sampler` and `loader.batch_sampler` are, for the loops that reach for them."""

from collections.abc import Iterator
from typing import Any

from fmgd_torch.fixed_loader.epochs import Epochs
from fmgd_torch.fixed_loader.stock import Stock


class SamplerView:
    """The source's sampler, except that `set_epoch` moves the `FixedLoader`."""

    def __init__(self, epochs: Epochs, original: Any) -> None:
        self._epochs, self._original = epochs, original

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._original, name)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        source = self._epochs.source
        if isinstance(source, Stock) and source.sharding:
            return sum(stop - start for start, stop in source.sharding.spans(0, 0))
        return len(self._original)

    def __iter__(self) -> Iterator[Any]:
        if not isinstance(self._epochs.source, Stock):
            return iter(self._original)
        batches = BatchSamplerView(self._epochs, None).members()
        if self._epochs.source.loader.batch_sampler is None:
            return batches
        return (index for batch in batches for index in batch)

    def set_epoch(self, epoch: int, start_batch: int = 0) -> None:
        self._epochs.position.set_epoch(epoch, start_batch)


class BatchSamplerView(SamplerView):
    """The kept batches' indices, in the running epoch's order."""

    def __len__(self) -> int:
        return len(self._epochs)

    def __iter__(self) -> Iterator[Any]:
        # Whoever iterates this builds a DataLoader of their own, as Accelerate does to skip ahead.
        if not isinstance(self._epochs.source, Stock) or self._epochs.preparation:
            raise TypeError(
                "This FixedLoader's batches cannot be made again from their indices. To skip some, "
                "call loader.set_epoch(epoch, start_batch). Under transformers.Trainer, override "
                "get_resumed_dataloader, as examples/with_trainer.py does."
            )
        return self.members()

    @property
    def sampler(self) -> SamplerView:
        return SamplerView(self._epochs, getattr(self._original, "sampler", None))

    def members(self) -> Iterator[Any]:
        source = self._epochs.source
        assert isinstance(source, Stock)
        return map(source.members, self.batch_order(self._epochs.position.running_epoch))

    def batch_order(self, epoch: int) -> list[int]:
        return self._epochs.order(epoch).tolist()

    def state_dict(self) -> dict[str, Any]:
        return self._epochs.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._epochs.load_state_dict(state_dict)

    def loss_weight(self, step: int, *, equal_samples: bool = False) -> float:
        """As `FixedPartitionSampler.loss_weight`."""
        source, batch = self._epochs.source, self._epochs.batch_at(step)
        if isinstance(source, Stock) and source.sharding:
            return source.sharding.loss_weight(0, batch, equal_samples)
        if not hasattr(self._original, "loss_weight"):
            raise TypeError(
                "loss_weight must know every rank's batches. Give the DataLoader shuffle=True or "
                "a FixedPartitionSampler."
            )
        return self._original.loss_weight(batch, equal_samples=equal_samples)  # A pack's loader.
