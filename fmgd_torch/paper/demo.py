"""`compare` on the paper's generated regression, which needs no data."""

from functools import partial
from operator import itemgetter
from pathlib import Path

from torch import Tensor, nn
from torch.utils.data import TensorDataset

from fmgd_torch.comparing.compare import compare
from fmgd_torch.comparing.results import Comparison
from fmgd_torch.glm.families import FAMILIES
from fmgd_torch.paper.demo_config import DemoConfig
from fmgd_torch.paper.studies.data import generate
from fmgd_torch.schedulers import PolynomialDecay


class _Rows(TensorDataset):
    def __getitems__(self, indices: list[int]) -> list[tuple[Tensor, ...]]:
        """A whole batch in one indexing, for `itemgetter(0)` to unwrap."""
        return [self[indices]]


def run_demo(out: Path, config: DemoConfig, *, progress: bool) -> Comparison:
    x, y, _ = generate(config.family, seed=config.seed)

    def make_model() -> nn.Module:
        model = nn.Linear(x.shape[1], 1, bias=False)
        nn.init.zeros_(model.weight)
        return model

    def negative_log_likelihood(eta: Tensor, response: Tensor) -> Tensor:
        return FAMILIES[config.family].loss(eta[:, 0], response).mean()

    return compare(
        make_model,
        _Rows(x.float(), y.float()),
        negative_log_likelihood,
        collate_fn=itemgetter(0),
        epochs=config.epochs,
        batch_size=config.batch_size,
        lr=config.lr,
        make_scheduler=partial(PolynomialDecay, power=config.power),
        replications=config.replications,
        seed=config.seed,
        device=config.device,
        out=out,
        progress=progress,
        metadata={"family": config.family, "power": config.power},
    )
