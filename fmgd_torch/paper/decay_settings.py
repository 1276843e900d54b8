"""The flags that choose a regression's schedule. `--help` is quick, as nothing here needs torch."""

from dataclasses import dataclass
from typing import Literal

from fmgd_torch.utils.checks import real_number, whole_number

# This dict maps each setting to the schedules that use it.
_READ_BY = {
    "decay_rate": ("exponential", "stagewise"),
    "decay_epochs": ("exponential",),
    "stage_epochs": ("stagewise",),
}


@dataclass(frozen=True)
class DecaySettings:
    schedule: Literal["polynomial", "exponential", "stagewise"] = "polynomial"
    """How the learning rate decays. In epoch t, polynomial is lr * t^-power, and exponential is
    lr * decay_rate^((t - 1) / decay_epochs). In stage k, stagewise is lr / k, or with a
    --decay-rate, lr * decay_rate^(k - 1)."""
    decay_rate: float | None = None
    """Between 0 and 1. For exponential it is 0.9 unless you give it."""
    decay_epochs: float = 1
    """The epochs over which exponential multiplies the learning rate by --decay-rate."""
    stage_epochs: int = 5
    """The epochs in each stage of stagewise."""

    def __post_init__(self) -> None:
        real_number("decay_epochs", self.decay_epochs)
        whole_number("stage_epochs", self.stage_epochs)
        if self.decay_rate is not None and real_number("decay_rate", self.decay_rate) >= 1:
            raise ValueError(f"decay_rate must be below 1 to decay, not {self.decay_rate}.")
        for name, schedules in _READ_BY.items():
            value = getattr(self, name)
            if self.schedule not in schedules and value != getattr(DecaySettings, name):
                raise ValueError(
                    f"{name}={value} has no effect on the {self.schedule} schedule. Leave it out, "
                    f"or add --schedule {' or '.join(schedules)}."
                )

    def decay_options(self, power: float) -> dict[str, float | None]:
        """The keyword arguments of this schedule's scheduler."""
        if self.schedule == "exponential":
            return {"rate": self.decay_rate or 0.9, "decay_epochs": self.decay_epochs}
        if self.schedule == "stagewise":
            return {"stage_epochs": self.stage_epochs, "rate": self.decay_rate}
        return {"power": power}
