"""Which batch each step of an epoch gets, whatever is cached."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from fmgd_torch.chosen_partition import any_order
from fmgd_torch.fixed_loader.context import Context
from fmgd_torch.loading.batches import BatchIndices
from fmgd_torch.loading.samplers import own_generator
from fmgd_torch.loading.sampling import Sampling
from fmgd_torch.utils.checks import length_of, whole_number
from fmgd_torch.utils.seeding import derive_seed
from fmgd_torch.warnings import CoverageWarning


class BatchSchedule:
    """The order of batches that come ready-made, and so are known only by their numbers."""

    def __init__(self, loader: Any, context: Context) -> None:
        self._loader, self._context, self._options = loader, context, context.options

    @property
    def fixes_order(self) -> bool:
        """Whether every epoch begins with the same batches, where the source's would not."""
        return False

    def count(self, epoch: int) -> int | None:
        return length_of(self._loader)

    def is_reordered(self, epoch: int) -> bool:
        """The first epoch takes the batches as they come, so that training starts at once."""
        return epoch > 0 and self._options.mode == "reordered"

    def order(self, count: int, epoch: int) -> Sequence[int]:
        """The number of the batch that each step of this epoch visits."""
        if not self.is_reordered(epoch):
            return range(count)
        moving = count - 1 if self._context.keeps_last and count else count
        order = any_order(moving, "reordered", self._context.seed, epoch)
        return [*order.tolist(), *range(moving, count)]

    def indices(self, epoch: int) -> Iterator[BatchIndices] | None:
        """Each step's indices, or None if they cannot be known before the epoch runs."""
        return None

    def loss_weight(self, epoch: int, step: int, equal_samples: bool) -> float:
        raise TypeError(
            "loss_weight must know every rank's batches. Wrap a DataLoader that has "
            "shuffle=True or a FixedPartitionSampler."
        )

    def settings(self) -> dict[str, Any]:
        """What a saved state must share with this schedule. It is the same on every rank."""
        world_size = self._context.process_group[1]
        return {"world_size": world_size} if world_size > 1 else {"num_batches": self.count(0)}


class IndexSchedule(BatchSchedule):
    """The batches of a DataLoader on a map-style dataset, which are known by their indices."""

    def __init__(self, loader: Any, context: Context, sampling: Sampling) -> None:
        super().__init__(loader, context)
        self.sampling = sampling
        self._views: dict[int, Sequence[BatchIndices]] = {}
        self._drawn_early: dict[int, Sequence[BatchIndices]] = {}
        self._last_order: tuple[int, Sequence[int]] = -1, ()

    @property
    def sampler_redraws(self) -> bool:
        return self.sampling.behaviour == "redraws"

    @property
    def has_new_batches(self) -> bool:
        """Whether each epoch groups the samples anew, so that there are no fixed batches."""
        redraws = self.sampler_redraws and not self._options.caches_random_output
        return redraws or self._options.mode == "shuffled"

    @property
    def runs_sampler(self) -> bool:
        """Whether each epoch's batches come from running the user's own sampler."""
        return self.has_new_batches and not self.sampling.is_known

    @property
    def fixes_order(self) -> bool:
        varies = self.sampling.behaviour != "repeats"
        return self._options.mode == "fixed" and varies and not self.has_new_batches

    def fixed_indices(self, view: int) -> Sequence[BatchIndices]:
        """The fixed batches. A sampler that redraws gives each view other ones."""
        if view == 0 or not self.sampler_redraws:
            return self.sampling.fixed
        if view not in self._views:
            self._views[view] = self.sampling.draw(view)
        return self._views[view]

    def count(self, epoch: int) -> int | None:
        if self.sampler_redraws and self._options.caches_random_output:
            return len(self.fixed_indices(epoch % (self._options.views or 1)))
        return self.sampling.count

    def order(self, count: int, epoch: int) -> Sequence[int]:
        if self.has_new_batches or not self.is_reordered(epoch):
            return range(count)
        order = self.sampling.order(epoch)
        return super().order(count, epoch) if order is None else order.tolist()

    def indices(self, epoch: int) -> Iterator[BatchIndices] | None:
        return None if self.runs_sampler else (indices for _, indices in self.steps(epoch, 0))

    def steps(self, epoch: int, start: int) -> Iterator[tuple[int, BatchIndices]]:
        """The number and the indices of each step's batch, from step `start` on."""
        steps: Iterator[tuple[int, BatchIndices]]
        if epoch in self._drawn_early:
            steps = enumerate(self._drawn_early.pop(epoch))
        elif self.runs_sampler:
            steps = enumerate(self.sampling.run(derive_seed(self.sampler_base(), epoch)))
        elif self.has_new_batches:
            steps = enumerate(self.sampling.draw(epoch))
        else:
            fixed = self.fixed_indices(epoch % (self._options.views or 1))
            steps = ((number, fixed[number]) for number in self.order(len(fixed), epoch))
        return islice(steps, start, None)

    def check_sampler(self, epoch: int) -> None:
        """Before each epoch, see whether the fixed batches still stand for the user's sampler."""
        sampling, options = self.sampling, self._options
        if not (sampling.is_known or self.has_new_batches or options.caches_random_output):
            batches = sampling.run_unless_alike(derive_seed(self._context.seed, epoch))
            # `batches` is None unless the sampler has stopped giving the samples of the fixed
            # batches. From then on, each epoch uses the sampler's own batches. `steps` takes this
            # epoch's from `_drawn_early`, because running the sampler a second time could advance
            # its state by another epoch.
            self._drawn_early = {} if batches is None else {epoch: batches}
        if sampling.behaviour == "shuffles" and not self.has_new_batches and sampling.dropped:
            can_shuffle = not options.caches_random_output
            alternative = " Or give FixedLoader mode='shuffled'." if can_shuffle else ""
            self._context.warn_once(
                "dropped",
                f"drop_last hides the same {sampling.dropped} of {sampling.size} samples in every "
                "epoch, because the batches are fixed. Set drop_last=False on the DataLoader, or "
                f"on its batch sampler if you gave it one.{alternative}",
                CoverageWarning,
            )

    def sampler_base(self) -> int:
        """The seed from which each epoch's run of the user's sampler gets its own."""
        generator = own_generator(self.sampling.sampler)
        return self._context.draws.bases("sampler", generator, lambda: [self.sampling.draw_base()])[
            0
        ]

    def loss_weight(self, epoch: int, step: int, equal_samples: bool) -> float:
        sampling, count = self.sampling, self.count(epoch) or 0
        if whole_number("step", step, minimum=0) >= count:
            raise ValueError(f"step={step} is past the end of an epoch of {count} batches.")
        if self._last_order[0] != epoch:
            self._last_order = epoch, self.order(count, epoch)
        if sampling.sharding is not None:
            number, drawn_in = self._last_order[1][step], epoch if self.has_new_batches else 0
            return sampling.sharding.loss_weight(drawn_in, number, equal_samples)
        if not sampling.is_sharded or equal_samples:
            raise TypeError(
                "loss_weight must know every rank's batches. Give the DataLoader shuffle=True or "
                "a FixedPartitionSampler."
            )
        # Other distributed samplers pad all ranks' shards to one size, so the ranks weigh the same.
        return 1.0

    def settings(self) -> dict[str, Any]:
        sampling, world_size = self.sampling, self._context.process_group[1]
        if sampling.sharding is not None:
            return {"partition": sampling.sharding.settings()}
        sizes = {"size": sampling.size, "world_size": world_size, "batch_size": sampling.batch_size}
        is_fixed = not self.sampler_redraws or self._options.caches_random_output
        return sizes | ({"batches": sampling.digest} if is_fixed and world_size == 1 else {})
