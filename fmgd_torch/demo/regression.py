"""`compare` on the paper's generated regression, which needs no data."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.utils.data import TensorDataset

from fmgd_torch.comparing.checkpoints import remove_run, saved_settings
from fmgd_torch.comparing.compare import compare
from fmgd_torch.comparing.from_dataset import from_dataset
from fmgd_torch.comparing.methods import checked_methods
from fmgd_torch.comparing.processes import on_first_rank, process_group
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.datasets.even_batches import even_partition, tell_if_evened
from fmgd_torch.demo.config import DemoConfig
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.glm.theory.optimum import find_optimum
from fmgd_torch.paper.decay import scheduler_maker
from fmgd_torch.paper.studies.data import generate
from fmgd_torch.partition import Partition
from fmgd_torch.warnings import CoverageWarning, warn

_UNTIMED = "To compare time, run `fmgd catdog --from-files`, or give `compare` your DataLoader."


class _Rows(TensorDataset):
    def __getitems__(self, indices: list[int]) -> list[tuple[Tensor, ...]]:
        """A whole batch in one indexing, for `itemgetter(0)` to unwrap."""
        return [self[indices]]


def run_demo(
    out: Path, config: DemoConfig, *, progress: bool, overwrite: bool = False
) -> Comparison:
    family = FAMILIES[config.family]
    x, y, _ = generate(config.family, seed=config.seed)

    def make_model() -> nn.Module:
        model = nn.Linear(x.shape[1], 1, bias=False)
        nn.init.zeros_(model.weight)
        return model

    def negative_log_likelihood(eta: Tensor, response: Tensor) -> Tensor:
        return family.loss(eta[:, 0], response).mean()

    partition = _batches(len(x), config.batch_size, None if overwrite else out)
    loaders = from_dataset(
        _Rows(x.float(), y.float()),
        checked_methods(config.methods),
        batch_size=partition.batch_size,
        num_batches=partition.num_batches,
        seed=config.seed,
        collate_fn=itemgetter(0),
    )
    optimum = family.loss(x @ find_optimum(family, x, y), y).mean().item()
    metadata: dict[str, Any] = {"family": config.family, **config.decay_options(config.power)}
    # The default schedule is not recorded, so that runs saved without this key can still resume.
    if config.schedule != "polynomial":
        metadata["schedule"] = config.schedule
    with process_group(config.device) as device:
        if overwrite:
            on_first_rank(partial(remove_run, out))
        return compare(
            make_model,
            replace(loaders, untimed=_UNTIMED, optimum=optimum),
            negative_log_likelihood,
            collate_fn=itemgetter(0),
            epochs=config.epochs,
            lr=config.lr,
            make_scheduler=scheduler_maker(config, config.power),
            replications=config.replications,
            margin=config.margin,
            eval_every=config.eval_every,
            seed=config.seed,
            device=device,
            out=out,
            progress=progress,
            metadata=metadata,
        )


def _batches(size: int, batch_size: int, out: Path | None) -> Partition:
    """Even batches, unless the run in `out` was begun by a release that left a tiny last one."""
    partition = even_partition(size, batch_size)
    saved = (out and saved_settings(out)) or {}
    if partition.batch_size is None and saved.get("batch_size") == batch_size:
        warn(
            f"{out} was begun with a last batch of {size % batch_size}, which raises FMGD's "
            "error, and goes on so. For even batches, choose another --out.",
            CoverageWarning,
        )
        return Partition(size, batch_size)
    tell_if_evened(partition, batch_size)
    return partition
