"""The studies' settings. Nothing here imports torch, so that `--help` is quick."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, Self

from fmgd_torch.paper.decay_settings import DecaySettings
from fmgd_torch.utils.checks import check_limit, quoted, real_number, whole_number

Study = Literal[
    "constant-rate",
    "schedules",
    "convergence",
    "glm",
    "theory",
    "beyond",
    "sampling-cost",
    "stratified",
    "optimizers",
    "dimension",
]
_MAX_VALUES = 1000


@dataclass(frozen=True)
class StudySettings(DecaySettings):
    """The defaults are the paper's full settings."""

    replications: int = 200
    """How many data sets to draw."""
    epochs: int = 100
    """Passes over each data set."""
    num_samples: int = 5000
    """N, the samples in a data set."""
    num_features: int = 50
    """p, the number of coefficients."""
    batch_size: int = 100
    """n, the samples in a batch. If the last would be under half full, all are made even."""
    rates: tuple[float, ...] = (0.2, 0.1, 0.05, 0.01)
    """The constant learning rates to compare."""
    lr: float = 0.2
    """The first learning rate of a decaying schedule, such as lr * t^-power."""
    powers: tuple[float, ...] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
    """The powers of that schedule to compare. Only convergence takes another --schedule."""
    constant_lr: float = 0.1
    """The constant learning rate of the studies that use only one."""
    power: float = 0.6
    """The power of the studies that use only one."""
    variance_reduction_lr: float = 0.02
    """Variance reduction's learning rate in beyond. The logistic model takes five times it."""
    sizes: tuple[int, ...] = tuple(range(10_000, 100_001, 10_000))
    """The numbers of rows that sampling-cost times."""
    max_timings: int = 20
    """The most replications that sampling-cost makes."""
    seed: int = 0
    """Decides the data and the batches."""
    device: str = "auto"
    """auto, cpu, cuda or cuda:N. sampling-cost always runs on the CPU."""
    family: tuple[Literal["linear", "logistic", "poisson"], ...] = ()
    """The models for convergence, glm, beyond and optimizers. Other studies have their own."""
    optimizer_rates: tuple[float, ...] = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1)
    """The constant learning rates of optimizers. Adagrad, whose steps shrink, takes ten times."""
    dimensions: tuple[int, ...] = (10, 20, 50, 100, 200, 300)
    """The values of p in dimension. Those that reach num_samples are left out."""
    max_sweep_replications: int = 30
    """The most replications that optimizers and dimension make."""

    def __post_init__(self) -> None:
        super().__post_init__()
        counts = "replications", "epochs", "num_samples", "num_features", "batch_size"
        for name in (*counts, "max_timings", "max_sweep_replications"):
            whole_number(name, getattr(self, name))
        whole_number("replications * epochs", self.replications * self.epochs)
        whole_number("seed", self.seed, minimum=0)
        for name in ("lr", "constant_lr", "power", "variance_reduction_lr"):
            real_number(name, getattr(self, name))
        for name in ("rates", "powers", "optimizer_rates", "sizes", "dimensions"):
            values = getattr(self, name)
            check = whole_number if name in ("sizes", "dimensions") else real_number
            check_limit(f"The number of {name}", len(values), _MAX_VALUES, "List fewer.")
            if not values or len(set(values)) < len(values):
                raise ValueError(
                    f"{name} must list at least one value, each once, not {quoted(values)}."
                )
            for value in values:
                check(f"Each of {name}", value)
        largest = max(self.num_samples, *self.sizes)
        whole_number("num_samples * num_features", largest * self.num_features)
        if self.num_samples <= self.num_features or self.num_samples < self.batch_size:
            raise ValueError(
                f"num_samples={self.num_samples} must be above num_features={self.num_features} "
                f"and at least batch_size={self.batch_size}. Raise it, or lower those."
            )

    def families(self, default: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(self.family or default))

    def for_sweep(self) -> Self:
        """A sweep trains many times on each data set, so it draws fewer of them."""
        return replace(self, replications=min(self.replications, self.max_sweep_replications))
