"""Replicated training runs on the paper's regressions, which the studies share."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from fmgd_torch.comparing.methods import LABELS, MODES, listed
from fmgd_torch.datasets.even_batches import even_partition
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.theory import LeastSquares
from fmgd_torch.glm.theory.optimum import find_optimum
from fmgd_torch.paper.decay import scheduler_maker
from fmgd_torch.paper.decay_settings import DecaySettings
from fmgd_torch.paper.studies.data import generate
from fmgd_torch.paper.studies.engine import chunks, schedule_rates, train
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.partition import Partition
from fmgd_torch.sampler import FixedPartitionSampler
from fmgd_torch.schedulers import PolynomialDecay
from fmgd_torch.utils.devices import choose_device
from fmgd_torch.utils.seeding import derive_seed

# A run has diverged if its estimate gets this far from the true θ. For comparison, training starts
# at most √p away from the true θ, where p is the number of features.
_DIVERGED = 1e6


class RunSpec(NamedTuple):
    """Training at the learning rate lr·t^(−power), or under the schedule of `decay` if given."""

    family: str
    method: str
    lr: float
    power: float = 0.0
    variance_reduction: bool = False
    optimizer: str = "sgd"
    decay: DecaySettings | None = None


@dataclass(frozen=True)
class Errors:
    """Distances of an estimate, each replications × epochs, and NaN where training diverged.

    Attributes:
        numerical: From the whole-sample estimator.
        estimation: From the true θ.
        whole_sample: Of the whole-sample estimator from the true θ, the same in every epoch.
    """

    numerical: Tensor
    estimation: Tensor
    whole_sample: Tensor
    num_features: int

    @property
    def diverged(self) -> int:
        """The number of replications that diverged."""
        return int(self.estimation[:, -1].isnan().sum())

    @property
    def log_mse(self) -> Tensor:
        """Each replication's final ln MSE, where the mean is over coordinates."""
        return (self.estimation[:, -1] ** 2 / self.num_features).log()

    @property
    def whole_sample_log_mse(self) -> Tensor:
        return (self.whole_sample[:, -1] ** 2 / self.num_features).log()

    @property
    def mse_ratios(self) -> Tensor:
        """Replications × epochs, with the mean and standard error of the ratio of the two MSEs.

        The ratio is this estimate's MSE over the whole-sample estimator's, by the delta method.
        """
        kept = self.estimation[:, -1].isfinite()
        ours, whole = self.estimation[kept].square(), self.whole_sample[kept].square()
        ratio = ours.mean(0) / whole.mean(0)
        return ratio + (ours - ratio * whole) / whole.mean(0)


class Simulations:
    """The errors of some runs. Those of one family are simulated together, when first asked for.

    Replication r has the same data and the same batches in every run, so comparisons are paired.
    """

    def __init__(self, settings: StudySettings, runs: Iterable[RunSpec], *, progress: bool) -> None:
        self.settings = settings
        self.progress = progress
        self.device = choose_device(settings.device, float64=True)
        self._runs = list(dict.fromkeys(runs))
        self._distances: dict[RunSpec, Tensor] = {}

    def errors(self, run: RunSpec, *, average: bool = False, may_diverge: bool = False) -> Errors:
        """The errors of each epoch's last iterate, or of its mean iterate.

        Args:
            may_diverge: Whether to accept a run of which no replication is left.
        """
        if run not in self._distances:
            self._simulate(run.family)
        numerical, estimation, whole_sample = self._distances[run][:, :, int(average)].unbind(-1)
        if not may_diverge and estimation.isnan().all():
            raise ValueError(divergence_message(run))
        return Errors(numerical, estimation, whole_sample, self.settings.num_features)

    def divergence_note(self, runs: Iterable[RunSpec]) -> str | None:
        """A sentence on the replications that the means of these runs leave out, if any."""
        most: dict[str, int] = defaultdict(int)
        for run in filter(self._distances.__contains__, runs):
            name = f"{LABELS[run.method]} on the {run.family} model"
            most[name] = max(most[name], self.errors(run, may_diverge=True).diverged)
        counts = [f"{count} for {name}" for name, count in most.items() if count]
        if not counts:
            return None
        return (
            "The results are those of the replications that did not diverge. Of "
            f"{self.settings.replications}, the most that did at one setting is {listed(counts)}."
        )

    def draw(self, family: str, replication: int) -> tuple[Tensor, Tensor, Tensor]:
        """A replication's x, y and true θ, on the CPU.

        The theory works on them there: it takes many tiny steps, each of which a GPU would delay.
        """
        return generate(
            family,
            num_samples=self.settings.num_samples,
            num_features=self.settings.num_features,
            seed=derive_seed(self.settings.seed, replication, 0),
        )

    def partition(self, method: str, replication: int) -> Partition:
        return even_partition(
            self.settings.num_samples,
            self.settings.batch_size,
            mode=MODES[method],
            seed=derive_seed(self.settings.seed, replication, 1),
        )

    def sampler(self, method: str) -> FixedPartitionSampler:
        """The first replication's batches, in the form that the theory takes."""
        partition = self.partition(method, 0)
        return FixedPartitionSampler(
            partition.size,
            partition.batch_size,
            num_batches=partition.num_batches,
            mode=partition.mode,
            seed=partition.seed,
        )

    def least_squares(self) -> LeastSquares:
        """The theory of the first replication's linear regression."""
        x, y, _ = self.draw("linear", 0)
        return LeastSquares(x, y, self.sampler("fmgd"))

    def _simulate(self, family: str) -> None:
        settings = self.settings
        # Runs that differ only in their learning rates and optimizers see the same batches. They
        # are grouped and trained together, so that each batch is gathered from the data only once.
        groups: dict[tuple[str, bool], list[RunSpec]] = defaultdict(list)
        for run in self._runs:
            if run.family == family:
                groups[run.method, run.variance_reduction].append(run)
        pieces: dict[RunSpec, list[Tensor]] = defaultdict(list)
        values_each = 2 * settings.num_samples * settings.num_features
        total = settings.replications * len(groups) * settings.epochs
        with tqdm(desc=family, total=total, unit="epoch", disable=not self.progress) as bar:
            for chunk in chunks(settings.replications, values_each, self.device):
                data = self._draw_chunk(family, chunk)
                for runs in groups.values():
                    epochs = []
                    for distances in self._train(runs, chunk, *data):
                        epochs.append(distances)
                        bar.update(len(chunk))
                    distances = torch.stack(epochs, 2).cpu()
                    bounded = distances.flatten(2).amax(2) < _DIVERGED
                    distances[..., :2][~bounded] = torch.nan
                    for run, piece in zip(runs, distances.unbind(1), strict=True):
                        pieces[run].append(piece)
        self._distances |= {run: torch.cat(parts) for run, parts in pieces.items()}

    def _draw_chunk(self, family: str, chunk: range) -> list[Tensor]:
        """x, y, the true θ and the whole-sample estimator, each with replications first."""
        draws = [self.draw(family, replication) for replication in chunk]
        fitted = [(x, y, theta, find_optimum(FAMILIES[family], x, y)) for x, y, theta in draws]
        return [torch.stack(column).to(self.device) for column in zip(*fitted, strict=True)]

    def _train(
        self,
        runs: list[RunSpec],
        chunk: range,
        x: Tensor,
        y: Tensor,
        theta: Tensor,
        optimum: Tensor,
    ) -> Iterator[Tensor]:
        """For each epoch: replications × runs × (last, average) × the distances of `Errors`."""
        first = runs[0]
        partitions = [self.partition(first.method, replication) for replication in chunk]
        rates = torch.stack([_rates(run, self.settings.epochs) for run in runs])
        theta, optimum = theta[:, None, None], optimum[:, None, None]
        for epoch in train(
            FAMILIES[first.family],
            x,
            y,
            partitions,
            rates,
            variance_reduction=first.variance_reduction,
            optimizers=[run.optimizer for run in runs],
        ):
            estimates = torch.stack(epoch, 2)
            gaps = estimates - optimum, estimates - theta, (optimum - theta).expand_as(estimates)
            yield torch.stack([gap.norm(dim=-1) for gap in gaps], -1)


def polynomial(lr: float, power: float, epochs: int) -> Tensor:
    return schedule_rates(lr, epochs, partial(PolynomialDecay, power=power))


def _rates(run: RunSpec, epochs: int) -> Tensor:
    if run.decay is None:
        return polynomial(run.lr, run.power, epochs)
    return schedule_rates(run.lr, epochs, scheduler_maker(run.decay, run.power))


def refuse_divergence(run: RunSpec, distances: Tensor) -> None:
    # The test is negated so that NaN also counts as divergence.
    if not distances.max() < _DIVERGED:
        raise ValueError(divergence_message(run))


def divergence_message(run: RunSpec) -> str:
    return (
        f"{LABELS[run.method]} diverged on the {run.family} model from the learning rate "
        f"{run.lr:g}. Lower that learning rate, or raise batch_size."
    )
