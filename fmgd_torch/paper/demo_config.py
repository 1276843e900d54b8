"""The settings of `fmgd compare`. Each is a flag, and a key in a config file."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class DemoConfig:
    family: Literal["linear", "logistic", "poisson"] = "linear"
    """The regression model."""
    epochs: int = 20
    """Epochs for each method."""
    batch_size: int = 100
    """Samples in a batch, of 5,000."""
    lr: float = 0.1
    """The first epoch's learning rate."""
    power: float = 0.6
    """Epoch t runs at lr * t^-power. Zero keeps the rate constant."""
    replications: int = 3
    """Repeats with new batches."""
    seed: int = 0
    """Decides the data and the batches."""
    device: str = "cpu"
    """A model this small is fastest on the CPU."""
