"""No cache: the source does all its work in every epoch."""

from collections.abc import Iterator

from fmgd_torch.fixed_loader.caches.cache import Cache
from fmgd_torch.fixed_loader.info import CacheReport
from fmgd_torch.fixed_loader.plan import CachePlan
from fmgd_torch.fixed_loader.source import Source
from fmgd_torch.fixed_loader.stores.registry import Stores
from fmgd_torch.loading.batches import Batch
from fmgd_torch.utils.switches import DISABLE_CACHE


class NoCache(Cache):
    """Holds nothing, and frees what an earlier plan held."""

    def __init__(self, source: Source, plan: CachePlan, stores: Stores) -> None:
        self._source, self._plan = source, plan
        stores.drop("contents")

    def epoch(self, epoch: int, start: int) -> Iterator[Batch]:
        return self._source.uncached(self._plan, epoch, start)

    def report(self) -> CacheReport:
        return CacheReport("nothing", f"everything, because {self._plan.reason}")


class DisabledCache(Cache):
    """Used where the environment has turned caching off. Nothing is tried, split or seeded."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def epoch(self, epoch: int, start: int) -> Iterator[Batch]:
        batches, source = self._source.as_stock(epoch, start), self._source
        return map(source.prepared_unseeded, batches) if source.options.preparation else batches

    def report(self) -> CacheReport:
        return CacheReport("nothing", f"everything, because {DISABLE_CACHE} is set")
