"""The scheduler that `--schedule` and its settings describe."""

from collections.abc import Callable
from functools import partial

from torch.optim import Optimizer

from fmgd_torch.paper.decay_settings import DecaySettings
from fmgd_torch.schedulers import EpochDecay, ExponentialDecay, PolynomialDecay, StagewiseDecay

_SCHEDULERS: dict[str, Callable[..., EpochDecay]] = {
    "polynomial": PolynomialDecay,
    "exponential": ExponentialDecay,
    "stagewise": StagewiseDecay,
}


def scheduler_maker(settings: DecaySettings, power: float) -> Callable[[Optimizer], EpochDecay]:
    return partial(_SCHEDULERS[settings.schedule], **settings.decay_options(power))
