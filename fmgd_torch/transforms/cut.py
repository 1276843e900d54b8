"""The cut: the last point up to which a loader's work is deterministic."""

from dataclasses import dataclass, field
from typing import Any, Literal

from fmgd_torch.transforms.steps import (
    cuttable_steps,
    with_transforms,
)
from fmgd_torch.utils.generators import Randomness

# `Holding` says what a cache of samples would contain: "work" is computed data, "slices" are views
# of data that the dataset already holds, "windows" are such views that overlap, and "names" are
# only file names.
Holding = Literal["work", "slices", "windows", "names"]
NEEDS_GRADIENTS = "the samples require gradients"


@dataclass(frozen=True)
class Cut:
    """The boundary between the work that is cached and the work that is rerun in each epoch.

    Attributes:
        varies: The first stage that is random. It is "dataset" for any dataset whose split cannot
            be made or verified.
        reason: What is random, or why the dataset cannot be split.
        cached, rerun: The names of the steps before and after the cut, when samples are cached.
        has_samples: Whether single samples can be cached.
        starts, lengths: The arguments that make a `SplitDataset` split at this cut.
        holding: What the cached samples would be. Only "work" is worth caching.
        is_of_rows: Whether this is the cut of `huggingface.by_rows(maker)`, and not of the maker.
        used: The sources of randomness that the trials saw in use.
        is_repeatable: Whether the same seeds make the same samples again.
        repeats_in_workers: Whether samples that cannot be seeded are alike in each new worker.
    """

    varies: Literal["nothing", "collate_fn", "transform", "dataset"]
    reason: str
    cached: str = "nothing"
    rerun: str = "loading, collate_fn"
    has_samples: bool = False
    starts: dict[str, int] = field(default_factory=dict)
    lengths: dict[str, int] = field(default_factory=dict)
    holding: Holding = "work"
    is_of_rows: bool = False
    used: frozenset[Randomness] = frozenset()
    is_repeatable: bool = True
    repeats_in_workers: bool = False


NOTHING_RANDOM = Cut("nothing", "nothing is random")


def cached_part(dataset: Any, cut: Cut) -> Any:
    """Return the dataset without its rerun steps, so that they do not affect its fingerprint."""

    def shortened(name: str, transform: Any) -> Any:
        return cuttable_steps(transform)[: cut.starts[name]] if name in cut.starts else transform

    return with_transforms(dataset, shortened)
