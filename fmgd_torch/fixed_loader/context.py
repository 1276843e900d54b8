"""What a pipeline resolves once for each build, and passes down to its source and caches."""

from dataclasses import dataclass

import torch

from fmgd_torch.fixed_loader.draws import Draws
from fmgd_torch.fixed_loader.options import LoaderOptions
from fmgd_torch.warnings import WarnOnce


@dataclass(frozen=True)
class Context:
    """The settings of one build.

    Attributes:
        options: The user's, with this rank's own path and the device that the cache delivers to.
        rank: This process's place among those that divide the data, or 0 if that is not known.
        process_group: This process's rank in `torch.distributed`, and the number of processes.
        is_wrapped: Whether a wrapper runs around the cache.
        input_device: Where a framework would have put the batches that `prepare` gets.
        keeps_last: Whether the last batch must stay last in every order.
    """

    options: LoaderOptions
    seed: int
    rank: int
    process_group: tuple[int, int]
    is_wrapped: bool
    input_device: torch.device | None
    keeps_last: bool
    draws: Draws
    warn_once: WarnOnce
