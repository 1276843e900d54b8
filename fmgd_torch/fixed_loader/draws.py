"""The bases of a loader's random draws, which come from the script's own generators."""

from collections.abc import Callable, Mapping

import torch

from fmgd_torch.utils.ranks import current_ranks
from fmgd_torch.utils.seeding import derive_seed


class Draws:
    """The numbers from which each batch's seed is derived, with its rank, epoch and place.

    Each base is drawn once, when it is first needed, and is saved in the loader's state.
    """

    def __init__(self) -> None:
        self._bases: dict[str, list[int]] = {}  # Each base is kept with the script's seed.
        self._loaded: dict[str, list[int]] = {}

    def base(self, name: str, generator: torch.Generator | None, draw: Callable[[], int]) -> int:
        if name not in self._bases:
            seed = script_seed(generator)
            base, saved_seed = self._loaded.get(name) or (draw(), seed)
            # All ranks may load rank 0's state. Those that the script seeds apart must stay apart.
            if saved_seed != seed and current_ranks()[1] > 1:
                base = derive_seed(base, seed)
            self._bases[name] = [base, seed]
        return self._bases[name][0]

    def state_dict(self) -> dict[str, list[int]]:
        return {name: list(pair) for name, pair in (self._loaded | self._bases).items()}

    def load_state_dict(self, state: Mapping[str, list[int]]) -> None:
        self._bases, self._loaded = {}, dict(state)


def script_seed(generator: torch.Generator | None) -> int:
    return (generator or torch.default_generator).initial_seed()
