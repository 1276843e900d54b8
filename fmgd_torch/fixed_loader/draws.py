"""The base seeds ("bases") of a loader's random draws, taken from the script's own generators."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from fmgd_torch.utils.generators import Generators, Randomness
from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.utils.seeding import Seeds, derive_seed, draw_seed


class Draws:
    """The numbers from which each batch's seeds are derived, with its rank, epoch and place.

    The bases are drawn once, when they are first needed, and are saved in the loader's state. An
    entry there is the first base, the script's seed, and any further bases. Release 0.3.0 saved
    only the first two.

    Attributes:
        base_seed: What was last taken from torch's generator in the stock loader's place.
    """

    def __init__(self) -> None:
        self.base_seed = 0
        self._bases: dict[str, list[int]] = {}
        self._loaded: dict[str, list[int]] = {}

    def bases(
        self, name: str, generator: torch.Generator | None, draw: Callable[[], Sequence[int]]
    ) -> list[int]:
        if name not in self._bases:
            seed = script_seed(generator)
            if name in self._loaded:
                first, saved_seed, *others = self._loaded[name]
            else:
                saved_seed, (first, *others) = seed, draw()
            # All ranks may load rank 0's checkpoint, and would then share its base seeds and draw
            # the same random numbers. So a rank whose script seed differs from the saved one mixes
            # its own seed into each base seed.
            if saved_seed != seed and current_ranks()[1] > 1:
                first, *others = (derive_seed(base, seed) for base in (first, *others))
            self._bases[name] = [first, seed, *others]
        first, _, *others = self._bases[name]
        return [first, *others]

    def state_dict(self) -> dict[str, list[int]]:
        return {name: list(entry) for name, entry in (self._loaded | self._bases).items()}

    def load_state_dict(self, state: Mapping[str, list[int]]) -> None:
        self._bases, self._loaded = {}, dict(state)


def script_seed(generator: torch.Generator | None) -> int:
    return (generator or torch.default_generator).initial_seed()


def draw_bases(loader: DataLoader[Any], used: Collection[Randomness]) -> list[int]:
    """Draw a base for each generator from wherever the stock loader's draws would come.

    The order is that of `Seeds`. A generator that the dataset has not `used` is left where it was.
    """
    generators = Generators(loader.dataset, loader.collate_fn)
    if not loader.num_workers:
        seeds = generators.draw_seeds(used)
        return [seeds.torch, seeds.python, seeds.numpy, *seeds.own]
    # In a DataLoader's workers, the global generators of torch, Python and NumPy are all seeded
    # from one number that the main process draws from torch. So these three share one base seed
    # here. A generator that the dataset holds itself is copied to the workers unchanged, so its
    # base seed is drawn from that generator. The exception is a loader with a `worker_init_fn`,
    # which may reseed such generators. They then get no base seed of their own, and are seeded from
    # torch's.
    base = draw_seed(loader.generator)
    moved: list[Randomness] = ["own"] if "own" in used else []
    own = () if loader.worker_init_fn else generators.draw_seeds(moved).own
    return [base, base, base, *own]


def seeds_at(bases: Sequence[int], *place: int) -> Seeds:
    """Return the seeds for a place, such as a rank, an epoch and a batch."""
    seed = derive_seed(bases[0], *place)
    if len(bases) == 1:
        return Seeds.of(seed)
    # Calling `derive_seed` for every base seed would be slow. So `place` is hashed only once more,
    # and each remaining seed is its base seed XORed with a part of that hash.
    for_python, for_others = np.random.SeedSequence(1, spawn_key=place).generate_state(2).tolist()
    own = tuple(base ^ for_others for base in bases[3:])
    return Seeds(seed, bases[1] ^ for_python, bases[2] ^ for_others, own)


def take_base_seed(loader: Any) -> int:
    """Take from torch's generator the one number that `iter(loader)` takes for its workers."""
    return int(torch.empty((), dtype=torch.int64).random_(generator=loader.generator))
