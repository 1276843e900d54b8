"""Replicated training runs on the paper's regressions, which the studies share."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from fmgd_torch.comparing.methods import LABELS, MODES
from fmgd_torch.devices import choose_device
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.theory.optimum import find_optimum
from fmgd_torch.paper.studies.data import generate
from fmgd_torch.paper.studies.engine import chunks, schedule_rates, train
from fmgd_torch.paper.studies.settings import StudySettings
from fmgd_torch.partition import Partition, derive_seed
from fmgd_torch.schedulers import PolynomialDecay


class RunSpec(NamedTuple):
    """Training at the rate lr·t^(−power), which power 0 keeps constant."""

    family: str
    method: str
    lr: float
    power: float = 0.0
    variance_reduction: bool = False


@dataclass(frozen=True)
class Errors:
    """Distances of an estimate, each replications × epochs.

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
    def log_mse(self) -> Tensor:
        """Each replication's final ln MSE, where the mean is over coordinates."""
        return (self.estimation[:, -1] ** 2 / self.num_features).log()

    @property
    def whole_sample_log_mse(self) -> Tensor:
        return (self.whole_sample[:, -1] ** 2 / self.num_features).log()

    @property
    def mse_ratio(self) -> Tensor:
        """The MSE over the whole-sample estimator's, for each epoch."""
        return self.estimation.square().mean(0) / self.whole_sample.square().mean(0)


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

    def errors(self, run: RunSpec, *, average: bool = False) -> Errors:
        """The errors of each epoch's last iterate, or of its mean iterate."""
        if run not in self._distances:
            self._simulate(run.family)
        numerical, estimation, whole_sample = self._distances[run][:, :, int(average)].unbind(-1)
        return Errors(numerical, estimation, whole_sample, self.settings.num_features)

    def draw(self, family: str, replication: int) -> tuple[Tensor, Tensor, Tensor]:
        """A replication's x, y and true θ."""
        x, y, theta = generate(
            family,
            num_samples=self.settings.num_samples,
            num_features=self.settings.num_features,
            seed=derive_seed(self.settings.seed, replication, 0),
        )
        return x.to(self.device), y.to(self.device), theta.to(self.device)

    def partition(self, method: str, replication: int) -> Partition:
        return Partition(
            self.settings.num_samples,
            self.settings.batch_size,
            mode=MODES[method],
            seed=derive_seed(self.settings.seed, replication, 1),
        )

    def _simulate(self, family: str) -> None:
        settings = self.settings
        # The runs of a group differ only in their rates, so they share every gathered batch.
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
                    for run, piece in zip(
                        runs, torch.stack(epochs, 2).cpu().unbind(1), strict=True
                    ):
                        refuse_divergence(run, piece)
                        pieces[run].append(piece)
        self._distances |= {run: torch.cat(parts) for run, parts in pieces.items()}

    def _draw_chunk(self, family: str, chunk: range) -> list[Tensor]:
        """x, y, the true θ and the whole-sample estimator, each with replications first."""
        draws = [self.draw(family, replication) for replication in chunk]
        fitted = [(x, y, theta, find_optimum(FAMILIES[family], x, y)) for x, y, theta in draws]
        return [torch.stack(column) for column in zip(*fitted, strict=True)]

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
        family, method, _, _, variance_reduction = runs[0]
        partitions = [self.partition(method, replication) for replication in chunk]
        rates = torch.stack([polynomial(run.lr, run.power, self.settings.epochs) for run in runs])
        theta, optimum = theta[:, None, None], optimum[:, None, None]
        for epoch in train(
            FAMILIES[family], x, y, partitions, rates, variance_reduction=variance_reduction
        ):
            estimates = torch.stack(epoch, 2)
            gaps = estimates - optimum, estimates - theta, (optimum - theta).expand_as(estimates)
            yield torch.stack([gap.norm(dim=-1) for gap in gaps], -1)


def polynomial(lr: float, power: float, epochs: int) -> Tensor:
    return schedule_rates(lr, epochs, partial(PolynomialDecay, power=power))


def refuse_divergence(run: RunSpec, distances: Tensor) -> None:
    if not distances.max() < 1e6:  # Also true of NaN. Training starts at most √p from θ.
        raise ValueError(
            f"{LABELS[run.method]} diverged on the {run.family} model from the rate {run.lr:g}. "
            "Lower that rate, or raise batch_size."
        )
