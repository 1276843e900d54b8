"""Before each later epoch, comparing a little of the cache with what the user's own code gives."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

from fmgd_torch.batch.difference import Fields, first_difference, snapshots
from fmgd_torch.fixed_loader.stores.protocols import ReadRecords
from fmgd_torch.loading.batches import BatchMaker
from fmgd_torch.transforms.cut import Cut
from fmgd_torch.transforms.records import SplitDataset, decode, encode
from fmgd_torch.utils.generators import Generators
from fmgd_torch.utils.seeding import derive_seed

SAMPLES_AT_A_CHECK = 8
# If a cached batch or sample differs from what the source gives now, the source is asked for it
# this many more times. If those results all agree with each other, the data has changed since it
# was cached. If they do not, the source is random.
REMAKES = 3
_GOLDEN_RATIO = 0.618


@dataclass(frozen=True)
class Difference:
    """What a check has found.

    Attributes:
        place: The batch or sample and its field, in words.
        is_change: Whether the data has changed. Otherwise no cache could hold what the source
            gives, as it is random in a way that was not seen before.
    """

    place: str
    is_change: bool

    @classmethod
    def at(cls, unit: str, number: Any, field: str, is_change: bool) -> "Difference":
        return cls(f"{unit} {number!r}" + (f", in {unit}{field}," if field else ""), is_change)

    def warning(self, remedy_if_random: str) -> str:
        if self.is_change:
            return (
                f"The cached {self.place} is not what the source gives now, so the data has "
                "changed in a way that FixedLoader could not see. Earlier epochs may have had the "
                "old data. The cache is filled again, and is given up if that keeps happening."
            )
        return (
            f"The cached {self.place} is not what the source gives now: the source is random in a "
            "way that FixedLoader did not see at first. Earlier epochs may have been affected, and "
            f"nothing is cached from now on. {remedy_if_random}"
        )


def places_in_turn(size: int, turn: int, count: int = 1) -> list[int]:
    """Choose `count` places for this turn. Successive turns are far apart and cover all places."""
    stride = next(n for n in range(round(_GOLDEN_RATIO * size), 2 * size) if math.gcd(n, size) == 1)
    return [n * stride % size for n in range(turn * count, turn * count + min(count, size))]


def compare_samples(
    maker: BatchMaker,
    cut: Cut,
    read: ReadRecords,
    size: int,
    places: dict[Hashable, int],
    seed: int,
    rounding: float,
) -> Difference | None:
    """Finish the stored samples at `places`, and compare them with the dataset's under one seed."""
    generators = Generators(maker.dataset, maker.collate_fn)
    split = SplitDataset(maker.dataset, cut.starts, cut.lengths)

    def seeded(number: int, work: Callable[[], Any]) -> Fields:
        with generators.seeded(derive_seed(seed, number)):
            return snapshots(work())

    def loaded_anew(key: Any) -> Any:
        return split.finish(decode(encode(split.load([key], maker.batched)[0])))

    for number, (key, place) in enumerate(places.items()):
        if (record := read([place], size)[0]) is None:
            continue
        real = seeded(number, partial(maker.sample, key))
        ours = seeded(number, partial(split.finish, record))
        if (field := first_difference(real, ours, rounding)) is not None:
            if len(Generators(maker.dataset, maker.collate_fn)) > len(generators):
                # The dataset has just created a random generator, which was not seeded and may
                # explain the mismatch. So the comparison starts again with that generator included.
                return compare_samples(maker, cut, read, size, places, seed, rounding)
            remakes = (seeded(number, partial(loaded_anew, key)) for _ in range(REMAKES))
            is_change = all(first_difference(real, again, rounding) is None for again in remakes)
            return Difference.at("sample", key, field, is_change)
    return None
