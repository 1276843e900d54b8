"""A DataLoader with its cache: of batches if only the shuffle varies, and else of samples."""

# ruff: noqa: SLF001  (one takes over another's cache)

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any

from fmgd_torch.fixed_loader.cached_source import CachedSource, Context, warn_of_freezing
from fmgd_torch.fixed_loader.info import CacheReport
from fmgd_torch.fixed_loader.sample_loader import SampleLoader
from fmgd_torch.fixed_loader.sources import DataLoaderSource
from fmgd_torch.loading import samplers
from fmgd_torch.loading.workers import worker_options
from fmgd_torch.transforms.records import sample_key
from fmgd_torch.utils.checks import whole_number
from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.utils.seeding import derive_seed, draw_seed
from fmgd_torch.warnings import CacheWarning, CoverageWarning


class CachedLoader(CachedSource):
    """
    Args:
        previous: From before the sampler or `collate_fn` was replaced. What still holds of its
            cache is taken over.
    """

    source: DataLoaderSource

    def __init__(
        self, source: DataLoaderSource, context: Context, previous: CachedSource | None = None
    ) -> None:
        super().__init__(source, context)
        self.sampling = source.sampling
        self._samples: SampleLoader | None = None
        self._earlier_samples: SampleLoader | None = None
        self._last_order: tuple[int, Sequence[int]] = -1, ()
        if isinstance(previous, CachedLoader):
            self._take_over(previous)

    @property
    def fixes_order(self) -> bool:
        varies = self.sampling.behaviour != "repeats"
        return self._options.mode == "fixed" and varies and not self.redraws

    @property
    def redraws(self) -> bool:
        """Whether each epoch has batches of its own."""
        redraws = self.sampling.behaviour == "redraws" and not self._options.freezes
        return redraws or self._options.mode == "shuffled"

    def count(self, epoch: int) -> int | None:
        is_frozen_draw = self.sampling.behaviour == "redraws" and self._options.freezes
        return self.source.count(self._view(epoch)) if is_frozen_draw else self.sampling.count

    def order(self, count: int, epoch: int) -> Sequence[int]:
        if epoch == 0 or self._options.mode != "reordered" or self.redraws:
            return range(count)
        order = self.sampling.order(epoch)
        return super().order(count, epoch) if order is None else order.tolist()

    def members(self, epoch: int) -> Iterator[Any]:
        """The members of that epoch's batches, unless it `runs_sampler`."""
        if self.redraws:
            return iter(self.sampling.draw(epoch))
        members = self.source.members(self._view(epoch))
        return map(members.__getitem__, self.order(len(members), epoch))

    def loss_weight(self, epoch: int, step: int, equal_samples: bool) -> float:
        sampling, count = self.sampling, self.count(epoch) or 0
        if whole_number("step", step, minimum=0) >= count:
            raise ValueError(f"step={step} is past the end of an epoch of {count} batches.")
        if self._last_order[0] != epoch:
            self._last_order = epoch, self.order(count, epoch)
        number = self._last_order[1][step]
        if sampling.sharding is not None:
            return sampling.sharding.loss_weight(
                epoch if self.redraws else 0, number, equal_samples
            )
        if not sampling.is_sharded or equal_samples:
            raise TypeError(
                "loss_weight must know every rank's batches. Give the DataLoader shuffle=True or "
                "a FixedPartitionSampler."
            )
        return 1.0  # Such samplers pad the ranks' shards to one size.

    def settings(self) -> dict[str, Any]:
        sampling, world_size = self.sampling, current_ranks()[1]
        if sampling.sharding is not None:
            return {"partition": sampling.sharding.settings()}
        settings = {
            "size": sampling.size,
            "world_size": world_size,
            "batch_size": sampling.batch_size,
        }
        is_listed = world_size == 1 and (sampling.behaviour != "redraws" or self._options.freezes)
        return settings | ({"batches": sampling.digest} if is_listed else {})

    def draw_bases(self) -> None:
        """Now, so that a state saved before the first pass holds them too."""
        if not self._options.freezes:
            self._transform_base()
            if self.runs_sampler:
                self._sampler_base()

    def _batches(self, epoch: int, first_step: int) -> Iterator[Any]:
        source, options = self.source, self._options
        source.maker.options = worker_options(source.loader)
        self.sampling.refuse_sharding_twice()
        drawn = self._drawn(epoch)
        self._warn_of_limits()
        if options.freezes or not (self.redraws or source.is_random):
            yield from super()._batches(epoch, first_step)
            return
        self._loops = {}
        if drawn is None:
            members = self.sampling.fixed
            numbered: Any = ((n, members[n]) for n in self.order(len(members), epoch))
        else:
            numbered = enumerate(drawn)
        base, pin = self._transform_base(), source.loader.pin_memory is True
        requests = (
            (members, source.seed_of(base, epoch, number))
            for number, members in islice(numbered, first_step, None)
        )
        yield from self._sample_loader().batches(requests, options.device, pin)

    def report(self) -> CacheReport:
        if self._samples is None:
            return super().report()
        cut, samples = self.source.cut, self._samples
        if self._is_changing or not samples.caches:
            in_memory = "the samples are in memory already" if cut.has_samples else cut.reason
            reason = self._changes[-1] if self._is_changing else in_memory
            return CacheReport("nothing", f"everything, because {reason}")
        reasons = [cut.reason] if cut.varies != "nothing" else []
        if self.redraws:
            is_asked = self._options.mode == "shuffled"
            reasons.append("mode='shuffled'" if is_asked else "the sampler draws other samples")
        rerun = f"{'the sampler, ' * self.redraws}{cut.rerun}, because {' and '.join(reasons)}"
        size = samples.cached_samples, "samples", samples.nbytes
        return CacheReport(f"samples, after {cut.cached}", rerun, *size, self._options.path)

    @property
    def runs_sampler(self) -> bool:
        return self.redraws and not self.sampling.is_known

    def _drawn(self, epoch: int) -> Iterator[Any] | None:
        """This epoch's own batches, or None if the fixed ones stand for them."""
        sampling = self.sampling
        if self.runs_sampler:
            return sampling.run(derive_seed(self._sampler_base(), epoch))
        if self.redraws:
            return self.members(epoch)
        if sampling.is_known or self._options.freezes:
            return None
        return sampling.run_unless_alike(derive_seed(self._context.seed, epoch))

    def _sampler_base(self) -> int:
        generator = samplers.own_generator(self.sampling.sampler)
        return self._context.draws.base("sampler", generator, self.sampling.draw_base)

    def _transform_base(self) -> int:
        if self.source.cut.varies == "nothing":
            return self._context.seed
        generator = self.source.loader.generator
        return self._context.draws.base("transform", generator, partial(draw_seed, generator))

    def _sample_loader(self) -> SampleLoader:
        if self._samples is None:
            source, options = self.source, self._options
            self._samples = SampleLoader(
                source.maker,
                source.cut,
                max_memory=0 if self._is_changing else options.max_memory,
                path=None if self._is_changing else options.path,
                version=options.version,
                keys=self._keys() if source.cut.has_samples else None,
                previous=self._earlier_samples,
            )
            self._earlier_samples = None
        return self._samples

    def _keys(self) -> list[Any] | None:
        """The samples that this rank will read, unless that may be any."""
        if self.redraws:
            return None
        fixed = self.sampling.fixed
        keys = set(map(sample_key, chain.from_iterable(fixed) if self.sampling.batched else fixed))
        if all(type(key) is int for key in keys):
            return None if keys == set(range(self.sampling.size)) else sorted(keys)
        return sorted(keys - {None}, key=repr)

    def _views(self) -> int:
        views = self._options.views or 1
        return views if views == 1 or self._options.preparation or self.source.is_random else 1

    def _watched(self) -> Any:
        # Such a dataset makes each epoch's view itself.
        makes_views = self._options.views and hasattr(self.source.maker.dataset, "set_epoch")
        return None if makes_views else self.source.maker

    def _invalidate(self) -> None:
        super()._invalidate()
        self.source.forget_cut()
        earlier = self._samples or self._earlier_samples
        self._samples, self._earlier_samples = None, earlier
        if earlier and earlier.would_cache_alike(self.source.maker, self.source.cut):
            self._changes = []  # Only steps that are rerun have changed.

    def _take_over(self, previous: "CachedLoader") -> None:
        self._earlier_samples = previous._samples or previous._earlier_samples
        old, new = previous.source, self.source
        is_same = (
            old.maker.dataset is new.maker.dataset and old.maker.collate_fn is new.maker.collate_fn
        )
        is_same &= (old.seed, old.rank, previous._options) == (new.seed, new.rank, self._options)
        if (
            previous._loops
            and is_same
            and not self.redraws
            and old.sampling.digest == new.sampling.digest
        ):
            self._loops, self._watcher = dict(previous._loops), previous._watcher

    def _warn_of_limits(self) -> None:
        cut, context, options = self.source.cut, self._context, self._options
        if options.views is None and options.preparation and self.source.is_random:
            cause = cut.reason if cut.varies != "nothing" else "the sampler draws other samples"
            warn_of_freezing(context, f"The source varies from epoch to epoch ({cause})")
        elif not options.freezes and cut.varies == "dataset":
            context.warn_once(
                "uncached",
                f"FixedLoader caches nothing, because {cut.reason}. To cache the loading, leave "
                "all that is random to the dataset's transform. Or pass views= to cache that many "
                "versions of each batch.",
                CacheWarning,
            )
        if (
            self.sampling.behaviour == "shuffles"
            and not self.redraws
            and (lost := self.sampling.dropped)
        ):
            remedy = "" if options.freezes else ", or FixedLoader mode='shuffled'"
            context.warn_once(
                "dropped",
                f"drop_last hides the same {lost} of {self.sampling.size} samples in every epoch, "
                f"because the batches are fixed. Give the DataLoader drop_last=False{remedy}.",
                CoverageWarning,
            )
