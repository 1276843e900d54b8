"""The settings of `fmgd compare`. Each is a flag, and a key in a config file."""

from dataclasses import dataclass
from typing import Literal

from fmgd_torch.paper.decay_settings import DecaySettings
from fmgd_torch.utils.checks import quoted, real_number, whole_number


@dataclass(frozen=True)
class DemoConfig(DecaySettings):
    family: Literal["linear", "logistic", "poisson"] = "linear"
    """The regression model."""
    epochs: int = 20
    """Epochs for each method."""
    batch_size: int = 100
    """Samples in a batch, of 5,000. If the last would be under half full, all are made even."""
    lr: float = 0.1
    """The first epoch's learning rate."""
    power: float = 0.6
    """The power of the polynomial schedule. Zero keeps the learning rate constant."""
    replications: int = 3
    """Repeats with new batches."""
    seed: int = 0
    """Decides the data and the batches."""
    device: str = "cpu"
    """A model this small is fastest on the CPU."""
    methods: tuple[Literal["fmgd", "sfmgd", "smgd", "reordered"], ...] = ("fmgd", "sfmgd", "smgd")
    """The methods to train. reordered visits FMGD's batches in a new order each epoch."""
    margin: float = 0.0005
    """The largest difference in loss that does not matter to you. The default is a tenth of the
    p / 2N = 0.005 that sampling error costs even the exact fit."""
    eval_every: int | None = None
    """Also measure every so many steps, off the clock, for steps.csv and the figure."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.schedule != "polynomial" and self.power != DemoConfig.power:
            raise ValueError(
                f"power={quoted(self.power)} has no effect on the {self.schedule} schedule. Leave "
                "it out, or choose --schedule polynomial."
            )
        for name in ("epochs", "batch_size", "replications"):
            whole_number(name, getattr(self, name))
        for name in ("power", "margin"):
            real_number(name, getattr(self, name), allow_zero=True)
        real_number("lr", self.lr)
        whole_number("replications * epochs", self.replications * self.epochs)
        whole_number("seed", self.seed, minimum=0)
        if self.eval_every is not None:
            whole_number("eval_every", self.eval_every)
