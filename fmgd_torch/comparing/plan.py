"""A call of `compare`, once its arguments are checked."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from fmgd_torch.comparing.evaluation import Labels, evaluate
from fmgd_torch.comparing.hardware import describe_hardware
from fmgd_torch.comparing.measures import Criterion
from fmgd_torch.comparing.measuring import Measurer
from fmgd_torch.comparing.named_loaders import NamedLoaders
from fmgd_torch.comparing.records import Row
from fmgd_torch.comparing.training import Recipe, Trainer
from fmgd_torch.utils.seeding import derive_seed, seeded


@dataclass(frozen=True)
class Plan:
    """What the runs of a comparison share.

    Attributes:
        settings: Everything that determines the curves, in JSON-serializable types.
    """

    make_model: Callable[[], nn.Module]
    recipe: Recipe
    loaders: NamedLoaders
    measurer: Measurer
    criterion: Criterion
    settings: dict[str, Any]
    out: Path | None
    callback: Callable[[Row], object] | None
    progress: bool

    @property
    def hardware(self) -> dict[str, Any]:
        return describe_hardware(self.recipe.device, self.recipe.autocast_dtype)

    def build_model(self, replication: int) -> nn.Module:
        with seeded(derive_seed(self.settings["seeds"][replication]), self.recipe.device):
            model = self.make_model()
            if any(map(nn.parameter.is_lazy, model.parameters())):
                # A lazy layer creates its weights only when it sees a batch, so one batch is run.
                evaluate(model.to(self.recipe.device), self.recipe, [self.loaders.first_batch()])
            return model

    def measure_untrained(self, model: nn.Module, seed: int = 0) -> tuple[Row, Labels]:
        """Measure a copy of the untrained model, and return the measures and validation labels.

        Measures that are not finite are dropped, because JSON cannot hold them.
        """
        with seeded(seed, self.recipe.device):
            spare = Trainer(copy.deepcopy(model), self.recipe)
        generators = self.measurer.generators(spare.model)
        measures, labels = self.measurer.measure(spare, generators, averaged=False, seed=seed)
        finite = {name: x for name, x in measures.items() if x is not None and math.isfinite(x)}
        return finite, labels
