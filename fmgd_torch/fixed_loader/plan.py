"""What is cached: the table in docs/fixed-loader.md, as a pure function of a source's facts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from fmgd_torch.fixed_loader.advice import how_to_cache_loading
from fmgd_torch.fixed_loader.options import LoaderOptions
from fmgd_torch.transforms.cut import NEEDS_GRADIENTS, NOTHING_RANDOM, Cut
from fmgd_torch.warnings import CacheWarning, StaleWarning

_REDRAWS = "the sampler draws other samples"
_NOTHING_SAVED = {
    "slices": "the samples are in memory already",
    "windows": "the samples are overlapping views of data that is in memory already",
    "names": "the dataset gives only file names, which are loaded after its first random step",
}


@dataclass(frozen=True)
class SourceFacts:
    """All that is known of a source and bears on what can be cached.

    Attributes:
        kind: "dataset" is a DataLoader on a map-style dataset, "sequence" is a list of batches or
            a pack, and "stream" is any other iterable.
        name: The source's class, for warnings.
        keeps_changing: What has changed, if the source changed in each of the last two epochs.
        cut: Where a dataset's deterministic work ends.
        redraws: Whether the sampler picks other samples in each epoch.
        in_memory: Whether a dataset's samples are just rows of tensors.
        stacks: Whether `collate_fn` is the default one, which only stacks the samples.
        is_distrusted: Whether a check has shown that what was cached is random.
        makes_views: Whether a dataset's `set_epoch` is what makes its views differ.
        can_restart: False for a stream that is an iterator.
        varies: Whether a stream has given other batches on being read again.
        shortage: Why a stream does not fit in memory, if it does not.
    """

    kind: Literal["dataset", "sequence", "stream"]
    name: str = ""
    keeps_changing: str = ""
    cut: Cut = NOTHING_RANDOM
    redraws: bool = False
    in_memory: bool = False
    stacks: bool = False
    is_distrusted: bool = False
    makes_views: bool = False
    can_restart: bool = True
    varies: bool = False
    shortage: str = ""

    @property
    def is_random(self) -> bool:
        return self.redraws or self.cut.varies != "nothing"


@dataclass(frozen=True)
class CachePlan:
    """The answer to what is cached.

    Attributes:
        unit: What the cache holds. Each unit has its class in `caches/`.
        views: How many versions of each batch there are. Epoch e gets version e % views.
        cut: Where the dataset is split, if batches are finished from samples in every epoch.
        reason: Why whole batches are not cached.
        is_fresh: Whether every epoch makes its batches with random draws of its own.
    """

    unit: Literal["batches", "samples", "method", "stream", "nothing"]
    views: int = 1
    cut: Cut | None = None
    reason: str = ""
    is_fresh: bool = False


def choose_plan(facts: SourceFacts, options: LoaderOptions) -> CachePlan:
    """Cache at the last point up to which the work is deterministic."""
    if facts.kind == "stream":
        return _plan_for_stream(facts, options)
    if options.cache_method and facts.kind == "dataset":
        return _plan_for_method(facts, options)
    if not options.caches_random_output:
        if facts.is_random or options.mode == "shuffled":
            return _plan_for_fresh_batches(facts, options)
        if facts.cut.holding == "windows" and facts.stacks:
            return CachePlan("nothing", reason=_NOTHING_SAVED["windows"], is_fresh=True)
    # A view is one cached version of every batch. The versions can differ only if the source is
    # random, if the dataset changes with `set_epoch`, or if there is a `prepare`, which may be
    # random. Otherwise they would all be the same, so only one is cached.
    views = (
        (options.views or 1) if facts.is_random or facts.makes_views or options.preparation else 1
    )
    return CachePlan(
        "nothing" if facts.keeps_changing else "batches", views, None, facts.keeps_changing
    )


def _plan_for_method(facts: SourceFacts, options: LoaderOptions) -> CachePlan:
    obstacle = facts.cut.reason if facts.is_distrusted else facts.keeps_changing
    obstacle = obstacle or ("max_memory is 0" if options.max_memory == 0 else "")
    return CachePlan("nothing" if obstacle else "method", reason=obstacle, is_fresh=True)


def _plan_for_stream(facts: SourceFacts, options: LoaderOptions) -> CachePlan:
    if not options.caches_random_output:
        if facts.shortage:
            return CachePlan("nothing", reason="the source does not fit in memory")
        if facts.varies or facts.keeps_changing:
            return CachePlan("nothing", reason="the source varies")
    return CachePlan("stream", (options.views or 1) if facts.can_restart else 1)


def _plan_for_fresh_batches(facts: SourceFacts, options: LoaderOptions) -> CachePlan:
    cut, on_disk = facts.cut, options.path is not None and not facts.keeps_changing
    holding = "slices" if facts.in_memory else cut.holding
    if not cut.has_samples or holding != "work":
        obstacle = _NOTHING_SAVED[holding] if cut.has_samples else cut.reason
        return CachePlan("nothing", reason=facts.keeps_changing or obstacle, is_fresh=True)
    if facts.keeps_changing or (options.max_memory == 0 and not on_disk):
        # Nothing is cached, but the plan still includes `cut`, which splits the dataset's work into
        # a deterministic and a random part. The samples then go through the same steps as cached
        # ones would, so they get the same random numbers with and without a cache.
        obstacle = facts.keeps_changing or "max_memory is 0"
        return CachePlan("nothing", cut=cut, reason=obstacle, is_fresh=True)
    reasons = [cut.reason] if cut.varies != "nothing" else []
    if options.mode == "shuffled" or facts.redraws:
        reasons.append("mode='shuffled'" if options.mode == "shuffled" else _REDRAWS)
    return CachePlan("samples", cut=cut, reason=" and ".join(reasons), is_fresh=True)


def plan_warnings(
    facts: SourceFacts, options: LoaderOptions
) -> Iterator[tuple[str, str, type[Warning]]]:
    """What the user must be told of the plan, as arguments for `WarnOnce`."""
    if message := _why_uncached(facts, options):
        yield "uncached", message, CacheWarning
    if (
        facts.cut.repeats_in_workers
        and options.mode == "fixed"
        and not (facts.redraws or options.views)
    ):
        message = (
            "The dataset draws from a generator that we cannot seed, such as one in C code, or "
            "counts its calls. Each epoch's workers start from the same state, so in fixed batches "
            "every sample gets the same draw in every epoch. Give the DataLoader "
            "persistent_workers=True, or a worker_init_fn that seeds that generator from "
            "get_worker_info().seed."
        )
        yield "repeats", message, StaleWarning
    if facts.shortage:
        yield "full", f"Nothing is cached. {facts.shortage}", CacheWarning
    if options.preparation and options.views is None and (facts.varies or facts.is_random):
        culprit = facts.cut.reason if facts.cut.varies != "nothing" else _REDRAWS
        cause = (
            "gives other batches each time"
            if facts.varies
            else f"varies from epoch to epoch ({culprit})"
        )
        message = (
            f"The source {cause}, and caching what prepare makes of it freezes one version for "
            "every epoch. Pass views=1 if you mean that, or a larger number to cache several "
            "versions."
        )
        yield "frozen", message, StaleWarning


def remedy_for_random_source(facts: SourceFacts, options: LoaderOptions) -> str:
    """How to cache a source whose deterministic work cannot be told apart from the rest."""
    views = "views= to cache that many versions of each batch."
    if facts.kind != "dataset":
        return f"Pass {views}"
    # `views` is not suggested if the samples need gradients, which cached batches would lose, or
    # with mode="shuffled" or `cache_method`, which cannot be combined with it.
    forbids_views = (
        facts.cut.reason == NEEDS_GRADIENTS or options.mode == "shuffled" or options.cache_method
    )
    return how_to_cache_loading(options) + ("" if forbids_views else f" Or pass {views}")


def _why_uncached(facts: SourceFacts, options: LoaderOptions) -> str | None:
    plan = choose_plan(facts, options)
    if facts.keeps_changing and plan.unit == "nothing":
        for_a_dataset = f" {how_to_cache_loading(options)}" if facts.kind == "dataset" else ""
        return (
            f"The source changes from epoch to epoch ({facts.keeps_changing}), so nothing is "
            "cached while it does. If you can, leave the source as it is, and apply the change to "
            f"each batch in your training loop.{for_a_dataset}"
        )
    if plan.unit == "nothing" and not options.cache_method:
        if facts.cut.varies == "dataset" or plan.reason == _NOTHING_SAVED["names"]:
            remedy = remedy_for_random_source(facts, options)
            return f"FixedLoader caches nothing, because {plan.reason}. {remedy}"
        if options.path and plan.reason in _NOTHING_SAVED.values():
            return (
                f"FixedLoader writes no pack, because {plan.reason}, and reading one would be "
                "slower. Leave out the path."
            )
    if facts.varies and not options.caches_random_output:
        return (
            f"This {facts.name} gives other batches in each epoch, and can only be read as a "
            "stream, so nothing is cached. Pass views=1 to cache one epoch and repeat it, or wrap "
            "a DataLoader on a map-style dataset."
        )
    return None
